// Go has the processor's SHA instructions, and BPF has not. So a train of large packets, which also shares
// Go's system calls, costs a third there. This decides which to hand over; datapath/trains.go takes them.
#pragma once

#include "tables.h"

#define MILLISECOND 1000000LL

#define LARGE_PACKET 768
// A large packet that follows another within TRAIN_GAP scores 1, and any other packet loses MISS.
#define TRAIN_GAP (MILLISECOND / 10)
#define MISS 4
#define TRAIN_SCORE 8
#define MAX_SCORE 16
#define TRAIN_FORGOTTEN (100 * MILLISECOND)

#define MAX_OVERTAKES 32
// Go's queues are for all tunnels, and for IKE. This is a quarter of the shortest.
#define MAX_BACKLOG 512
// Go has stalled if it frees no place in a full backlog for this long.
#define STALL (50 * MILLISECOND)
// What Go has not finished so long after a train, and after a pause in what followed, was lost on its way.
#define WRITE_OFF (500 * MILLISECOND)
#define PAUSE (10 * MILLISECOND)

enum handling { KEEP, HAND_OVER, REFUSE };

// Go keeps this ahead of the clock for as long as it runs and wants trains.
volatile u64 go_awake_until;

// A socket of Go's. The kernel takes it out when the process dies, sooner than the time above runs out.
struct {
	__uint(type, BPF_MAP_TYPE_SOCKMAP);
	__type(key, u32);
	__type(value, u64);
	__uint(max_entries, 1);
} go_alive SEC(".maps");

static __always_inline bool is_go_alive(void)
{
	u32 only = 0;
	struct bpf_sock *socket = bpf_map_lookup_elem(&go_alive, &only);
	if (!socket)
		return false;
	bpf_sk_release(socket);
	return true;
}

// since is negative if another CPU has just noted a later time.
static __always_inline long since(u64 now, u64 then) { return now - then; }

static __always_inline bool is_in_train(struct trains *trains, u32 packets, u64 now)
{
	long gap = since(now, trains->last_large);
	int score = gap > TRAIN_FORGOTTEN ? 0 : trains->score + (gap < TRAIN_GAP ? 1 : -MISS);
	score = (score < 0 ? 0 : score) + packets - 1;
	trains->score = score > MAX_SCORE ? MAX_SCORE : score;
	trains->last_large = now;
	return score >= TRAIN_SCORE;
}

// handle is asked about every packet of a child in one direction, or a segment that stands for several. It counts a refusal.
__noinline enum handling handle(struct trains *trains, u32 len, u32 packets)
{
	if (!trains)
		return KEEP;
	u32 done = READ_ONCE(trains->done), handed = READ_ONCE(trains->handed);
	int backlog = handed - done;
	bool large = len >= LARGE_PACKET;
	if (!large && trains->score > 0) // or Go would have to take the small ones between, which cost it more
		trains->score -= MISS;
	if (backlog <= 0 && !large)
		return KEEP;

	u64 now = bpf_ktime_get_ns();
	bool awake = now < go_awake_until;
	if (backlog <= 0 || (awake && since(now, trains->last_train) > WRITE_OFF && since(now, trains->last_handed) > PAUSE)) {
		if (backlog)
			__sync_val_compare_and_swap(&trains->handed, handed, done);
		trains->overtakes = backlog = 0;
	}
	bool in_train = large && is_in_train(trains, packets, now);
	bool must_follow = backlog && trains->overtakes + packets > MAX_OVERTAKES;
	if ((in_train || must_follow) && awake && trains->overtakes <= MAX_OVERTAKES && is_go_alive()) {
		if (backlog < MAX_BACKLOG) {
			trains->last_handed = now;
			if (in_train)
				trains->last_train = now;
			__sync_fetch_and_add(&trains->handed, packets);
			return HAND_OVER;
		}
		if (since(now, trains->last_handed) < STALL) {
			count_drop(DROP_BACKLOG);
			return REFUSE;
		}
	}
	// With Go asleep or stalled this passes the limit, and Go then drops those that waited.
	if (backlog && trains->overtakes <= MAX_OVERTAKES)
		trains->overtakes += packets;
	return KEEP;
}
