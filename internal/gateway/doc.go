// Package gateway holds the procedures of the ePDG (TS 24.302 7.4) and of the PDG (TS 24.234 8).
// It is the one place where IKE, the AAA client, the PGW and the datapath meet.
//
// Start at attach.run in attach.go, which has the steps of an attach in wire order. tunnel.go is an established
// tunnel, release.go its one teardown, and role.go what differs between an ePDG and a PDG.
package gateway
