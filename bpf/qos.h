// Marking and policing, with the same decisions as datapath/qos.go.
#pragma once

#include "tables.h"

#define DSCP_MASK 0xfc

// within_rate charges a packet to a bearer's limit. Due is when all that it has taken would have been sent at that rate.
__noinline int within_rate(u32 index, u32 direction, u32 octets)
{
	struct bearer *bearer = find_bearer(index);
	u64 way = direction;
	barrier_var(way);
	if (!bearer || way > DOWNLINK || !bearer->rate[way])
		return true;
	u64 now = bpf_ktime_get_ns(), due = READ_ONCE(bearer->due[way]);
	if (due > now + bearer->burst) {
		count_drop(DROP_RATE);
		return false;
	}
	if (due < now)
		__sync_val_compare_and_swap(&bearer->due[way], due, now);
	__sync_fetch_and_add(&bearer->due[way], octets * 8000000ULL / bearer->rate[way]);
	return true;
}

// remark gives the packet at offset in buffer the DSCP in mark's low octet, and reports whether that has changed it.
// A mark of zero is none.
__noinline int remark(struct buffer *buffer, u32 offset, struct flow *flow, u32 mark)
{
	if (!buffer || !flow || !mark || (flow->class & DSCP_MASK) == (u8)mark)
		return false;
	flow->class = (flow->class & ~DSCP_MASK) | mark;
	u16 *words = (u16 *)(buffer->data + bounded(offset)), before = words[0];
	if (flow->version == 6) {
		words[0] = (before & bpf_htons(0xf00f)) | bpf_htons(flow->class << 4);
	} else {
		words[0] = (before & bpf_htons(0xff00)) | bpf_htons(flow->class);
		words[5] = ~fold((u64)(u16)~words[5] + (u16)~before + words[0]); // RFC 1624
	}
	return true;
}

// demote re-marks a packet that claims a higher class than its bearer's.
static __always_inline bool demote(struct buffer *buffer, u32 offset, struct flow *flow, const struct bearer *bearer)
{
	return flow->class >> 5 > (u8)bearer->mark >> 5 && remark(buffer, offset, flow, bearer->mark);
}

static __always_inline u8 gtpu_class(const struct bearer *bearer, const struct flow *flow)
{
	return (bearer->mark ? bearer->mark : flow->class) & DSCP_MASK;
}

// admit polices a packet, and counts a drop. It returns the packet's bearer, or NULL.
static __always_inline struct bearer *admit(struct bearer *connection, enum direction direction, const struct flow *flow,
					    struct child *child, u32 octets)
{
	struct bearer *bearer = choose_bearer(connection, direction, flow, &child->state.fragments);
	if (!bearer)
		count_drop(DROP_NO_BEARER);
	return bearer && within_rate(bearer->metered_by, direction, octets) ? bearer : NULL;
}
