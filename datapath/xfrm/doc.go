// Package xfrm has the kernel's own IPsec do the ESP of Child SAs, and tc programs the rest. bpf/xfrm.c has the picture.
//
// Start at [Open] in xfrm.go. child.go turns a Child SA into states and policies.
package xfrm
