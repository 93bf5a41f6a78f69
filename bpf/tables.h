// The maps. datapath/internal/tables/layout.go mirrors their values, and a test holds the two together.
// Most outlive the process: if an entry changes its sense but not its layout, raise "meaning" in ledger.go there.
#pragma once

#include "bearers.h"
#include "flow.h"
#include "outer.h"
#include "replay.h"

struct traffic {
	u64 packets, octets;
};

// See trains.h.
struct trains {
	u64 last_large, last_handed, last_train;
	u32 handed, done; // counts of packets, which wrap
	u32 overtakes;    // since Go last had none
	int score;
};

// What changes with each packet, whether a program or Go handles it.
struct state {
	u64 sequence;
	struct window window;
	struct traffic uplink, downlink;
	struct trains trains[2]; // by direction; the downlink's count in the child that is tried first
	struct fragments fragments;
	u32 mark; // of its downlink; see remark
};

// The hash's state after each of HMAC's two key blocks. Go works them out.
struct hmac_key {
	struct digest inner, outer;
	u32 sha256; // or else SHA-1
};

// A Child SA, both directions.
struct child {
	struct state state;
	u64 ipv4_key, ipv6_key; // the handset's addresses; see address_key
	struct selectors handset, network;
	union outer_path paths[2]; // Go fills the idle one, then turns current_path
	u64 iv_salt[2];                           // for XDP
	struct hmac_key uplink_mac, downlink_mac; // likewise
	u64 ceiling;                              // likewise: the highest sequence number to send
	u32 uplink_spi, downlink_spi;
	u32 current_path;
	u32 next; // the slot to try when the selectors do not match a downlink packet
	u32 connection; // its tunnel's default bearer
	u32 esn;
	u32 overhead, block; // for XFRM: what ESP adds but for padding, and what it pads to
	u32 paused;          // likewise: its states are being replaced
	u8 fingerprint[16];  // for the next process
};

// Go maps this array into its own memory. It is an array, not a hash, because
// the kernel hands a hash's freed element to a new key while programs still
// read it. Go lets a freed slot rest instead.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, u32);
	__type(value, struct child);
	__uint(max_entries, 1); // Go sets all the sizes
} children SEC(".maps");

// The slot of each inbound SPI.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, 1);
} by_spi SEC(".maps");

// The first slot to try for each address_key.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, u64);
	__type(value, u32);
	__uint(max_entries, 1);
} by_address SEC(".maps");

// The bearer of each of our TEIDs.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, 1);
} by_teid SEC(".maps");

// The gateway's own UDP endpoints, as paths with no remote end.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__type(key, union outer_path);
	__type(value, u32);
	__uint(max_entries, 1);
} endpoints SEC(".maps");

// The values of datapath.Drop.
enum drop {
	DROP_MALFORMED,
	DROP_UNKNOWN_SPI,
	DROP_REPLAY,
	DROP_INTEGRITY,
	DROP_DUMMY,
	DROP_INNER_MALFORMED,
	DROP_SOURCE_ADDRESS,
	DROP_SELECTOR,
	DROP_NO_TUNNEL,
	DROP_SEQUENCE_EXHAUSTED,
	DROP_SEND_FAILED,
	DROP_NOT_TUNNELLED,
	DROP_NO_BEARER,
	DROP_RATE,
	DROP_BACKLOG,
	DROP_REASONS,
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, enum drop);
	__type(value, u64);
	__uint(max_entries, DROP_REASONS);
} drops SEC(".maps");

static __always_inline void count_drop(enum drop reason)
{
	u64 *count = bpf_map_lookup_elem(&drops, &reason);
	if (count)
		++*count;
}

static __always_inline int drop(enum drop reason)
{
	count_drop(reason);
	return XDP_DROP;
}

// Working space, since BPF's stack is 512 octets.
struct scratch {
	struct buffer buffer;
	struct flow flow;
	struct arrival arrival;
	union outer_path path;
	struct bpf_fib_lookup route;
	struct outer_headers outer;
	u64 iv[2];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, u32);
	__type(value, struct scratch);
	__uint(max_entries, 1);
} scratches SEC(".maps");

static __always_inline struct scratch *get_scratch(void)
{
	u32 only = 0;
	return bpf_map_lookup_elem(&scratches, &only);
}

static __always_inline const union outer_path *current_path(const struct child *child)
{
	return &child->paths[READ_ONCE(child->current_path) & 1];
}

static __always_inline void count_traffic(struct traffic *traffic, u32 octets)
{
	__sync_fetch_and_add(&traffic->packets, 1);
	__sync_fetch_and_add(&traffic->octets, octets);
}
