// Package suite says which algorithms an IKE endpoint offers and accepts.
// Proposals are written in strongSwan's syntax, such as "aes128-sha256-modp2048".
package suite
