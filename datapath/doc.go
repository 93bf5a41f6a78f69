// Package datapath keeps the table of tunnels and forwards their packets.
//
// The forwarder here is complete: every suite, in UDP or plain, over IPv4 and
// IPv6. An [Offload], such as that of package xfrm or xdp, takes over the Child SAs that it
// can and leaves single packets to the forwarder when it must. Both then work
// on one [State], so that no sequence number is sent or accepted twice.
//
// Uplink is from the handset toward the [Egress]; downlink is the way back.
//
// Start at [Datapath] in datapath.go and [Tunnel] in tunnel.go. uplink.go and downlink.go follow a packet.
package datapath
