// Go has the processor's SHA instructions, and BPF has not. So a train of large packets, which also shares
// Go's system calls, costs a third there. This decides which to hand over; datapath/trains.go takes them.
#pragma once

#include "tables.h"

#define LARGE_PACKET 768
#define TRAIN_GAP_NS 100000ULL
#define TRAIN_FORGOTTEN_NS 100000000ULL
// A large packet that closely follows another scores 1, and any other loses 4.
#define TRAIN_SCORE 8
#define MAX_SCORE 16
// Packets that Go has not finished by then were lost on their way to it.
#define WRITE_OFF_NS 500000000ULL
#define MAX_OVERTAKES 32

// Go keeps this ahead of the clock for as long as it runs and wants trains.
volatile u64 go_awake_until;

static __always_inline bool is_in_train(struct trains *trains, u32 packets, u64 now)
{
	u64 gap = now - trains->last_large;
	int score = gap > TRAIN_FORGOTTEN_NS ? 0 : trains->score + (gap < TRAIN_GAP_NS ? 1 : -4);
	score = (score < 0 ? 0 : score) + packets - 1;
	trains->score = score > MAX_SCORE ? MAX_SCORE : score;
	trains->last_large = now;
	return score >= TRAIN_SCORE;
}

// hand_over is asked about every packet of a child in one direction, or a segment that stands for several.
__noinline int hand_over(struct trains *trains, u32 len, u32 packets)
{
	if (!trains)
		return false;
	u32 done = READ_ONCE(trains->done);
	bool waiting = (int)(trains->handed - done) > 0, large = len >= LARGE_PACKET;
	if (!waiting && !large)
		return false;

	u64 now = bpf_ktime_get_ns();
	bool awake = now < go_awake_until;
	if (!waiting || (awake && now - trains->last_handed > WRITE_OFF_NS)) {
		trains->handed = done;
		trains->overtakes = waiting = 0;
	}
	bool wanted = (large && is_in_train(trains, packets, now)) || (waiting && trains->overtakes + packets > MAX_OVERTAKES);
	if (wanted && awake && trains->overtakes <= MAX_OVERTAKES) {
		__sync_fetch_and_add(&trains->handed, packets);
		trains->last_handed = now;
		return true;
	}
	// With Go asleep this passes the limit, and Go then drops those that waited.
	if (waiting && trains->overtakes <= MAX_OVERTAKES)
		trains->overtakes += packets;
	return false;
}
