// Package negotiate turns proposals into SA payloads, and picks from a peer's (RFC 7296 2.7, 3.3).
package negotiate
