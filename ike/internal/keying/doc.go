// Package keying is the cryptography that sets IKE SAs up: key exchange, key derivation and signatures.
package keying
