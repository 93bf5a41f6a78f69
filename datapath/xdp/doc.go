// Package xdp offloads ESP to the XDP programs of bpf/xdp.c. It takes the Child
// SAs that use AES-CBC with HMAC-SHA-1 or HMAC-SHA-256, which is what handsets
// use. It needs Linux 6.10 with BTF.
package xdp
