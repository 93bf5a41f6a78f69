// Package tables is what the two offloads share: the maps of bpf/tables.h, a tunnel's part of them, the veth pair,
// and the way that all these pass from one process to the next.
//
// Start at [Tables] in tables.go. layout.go mirrors the C structs, and claim.go and adopt.go take over from a predecessor.
package tables
