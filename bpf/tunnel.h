// What the programs of both offloads decide about a tunnel's packets, whoever does the ESP.
#pragma once

#include "gtpu.h"
#include "mss.h"
#include "qos.h"

// A tunnel's Child SAs past this many are tried by Go.
#define MAX_CHAIN 16

// Set by Go before loading.
const volatile u32 mtu;                            // Go tells the sender of a longer packet
const volatile u32 tunnel_ifindex;                 // zero with GTP-U
const volatile u32 steer_to_ifindex, seal_ifindex; // the veth pair

static __always_inline bool uses_gtp(void) { return !tunnel_ifindex; }

// On the veth pair the source MAC address is free. A finished frame names its way out there; steer leaves it zero.
static __always_inline u32 *exit_ifindex(struct ethhdr *eth) { return (u32 *)eth->h_source; }

static __always_inline __be16 ethertype(u8 ip_version)
{
	return ip_version == 4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
}

static __always_inline bool is_handsets(const struct child *child, u8 version, const struct address *address)
{
	u64 key = address_key(version, address);
	return key != IPV4_KEY && key == (version == 4 ? child->ipv4_key : child->ipv6_key);
}

static __always_inline bool carries(const struct child *child, const struct flow *flow, const struct end *handset,
				    const struct end *network)
{
	return selectors_match(&child->handset, flow, handset) && selectors_match(&child->network, flow, network);
}

// may_come_from makes the checks on an opened packet, and counts a drop.
static __always_inline bool may_come_from(const struct child *child, const struct flow *flow)
{
	if (!is_handsets(child, flow->version, &flow->source.address))
		count_drop(DROP_SOURCE_ADDRESS);
	else if (!carries(child, flow, &flow->source, &flow->destination))
		count_drop(DROP_SELECTOR);
	else
		return true;
	return false;
}

static __always_inline bool is_over_mtu(const struct flow *flow)
{
	return flow->length > (flow->version == 4 || mtu > IPV6_MIN_MTU ? mtu : IPV6_MIN_MTU);
}

// pick_child returns the first slot of a tunnel's chain that carries flow, SLOT_NONE or SLOT_GO.
__noinline u32 pick_child(u32 slot, const struct flow *flow)
{
	for (int i = 0; flow && i < MAX_CHAIN; i++) {
		struct child *child = bpf_map_lookup_elem(&children, &slot);
		if (!child)
			return slot;
		if (!is_handsets(child, flow->version, &flow->destination.address))
			break;
		if (carries(child, flow, &flow->destination, &flow->source))
			return slot;
		slot = READ_ONCE(child->next);
	}
	return SLOT_GO;
}

static __always_inline u32 pdu_len(const struct arrival *in) { return GTPU_HEADER_LEN + (in->words[0] & 0xffff); }

// bearer_of takes a G-PDU from its own PGW. Echoes, error indications and unknown TEIDs need answers, and are Go's.
static __always_inline struct bearer *bearer_of(struct arrival *in)
{
	if ((in->words[0] >> 16 & 0xf0ff) != (GTPU_VERSION_1 << 8 | GTPU_PDU) || pdu_len(in) > in->payload_len)
		return NULL;
	u32 *found = bpf_map_lookup_elem(&by_teid, &in->words[1]);
	struct bearer *bearer = find_bearer(found ? READ_ONCE(*found) : SLOT_GO);
	in->path.remote_port = bpf_htons(GTPU_PORT); // a PGW may send from any
	return bearer && same_path(&in->path, &bearer->path) ? bearer : NULL;
}

static __always_inline u32 first_child_of(const struct bearer *bearer)
{
	struct bearer *connection = find_bearer(bearer->connection);
	return connection ? READ_ONCE(connection->first_child) : SLOT_GO;
}

// find_connection fails if the child's bearers are for Go to choose from. With local breakout it may have none.
static __always_inline bool find_connection(const struct child *child, struct bearer **connection)
{
	u32 index = READ_ONCE(child->connection);
	*connection = find_bearer(index);
	return *connection || (index == SLOT_NONE && !uses_gtp());
}

enum policing { CONFORMS, DROPPED, FOR_GO };

// police_downlink takes a bearer only if a PGW has chosen one.
static __always_inline enum policing police_downlink(struct child *child, const struct bearer *bearer, const struct flow *flow, u32 octets)
{
	struct bearer *connection;
	if (bearer)
		return within_rate(bearer->metered_by, DOWNLINK, octets) ? CONFORMS : DROPPED;
	if (!find_connection(child, &connection))
		return FOR_GO;
	return !connection || admit(connection, DOWNLINK, flow, child, octets) ? CONFORMS : DROPPED;
}
