// Package pgw says what a PDN connection is, and has the PGW stub, which gives
// addresses from pools and holds subscribers to their limits.
package pgw
