// What every source here needs.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/pkt_cls.h>
#include <linux/udp.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;

#define AF_INET 2
#define AF_INET6 10

#define READ_ONCE(x) (*(const volatile typeof(x) *)&(x))

enum direction { UPLINK, DOWNLINK };

// Larger packets are left to Go.
#define MAX_PACKET 2047

// bounded tells the verifier what the code already knows: n is at most MAX_PACKET.
static __always_inline u64 bounded(u64 n)
{
	barrier_var(n);
	return n & MAX_PACKET;
}

static __always_inline u16 load_be16(const u8 *at) { return bpf_ntohs(*(const u16 *)at); }
static __always_inline u32 load_be32(const u8 *at) { return bpf_ntohl(*(const u32 *)at); }
static __always_inline u64 load_be64(const u8 *at) { return bpf_be64_to_cpu(*(const u64 *)at); }

// A packet is copied here, worked on, and copied back. That costs little beside
// the cryptography, and a packet that is given up on stays whole for Go.
struct buffer {
	// The slack takes the hash's padding, and lets any two bounded offsets be added.
	u8 data[2 * (MAX_PACKET + 1) + 128] __attribute__((aligned(8)));
	u64 spare[12];
};

// The state of SHA-1 or SHA-256.
struct digest {
	u32 h[8];
};
