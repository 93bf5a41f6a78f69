// Package wire is the codec of IKEv2 messages (RFC 7296 3, RFC 7383 2.5). What
// it parses refers to the input's memory.
package wire
