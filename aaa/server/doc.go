// Package server is the built-in 3GPP AAA server: SWm and Wm for gateways, Wa for access points, EAP-SIM, EAP-AKA and
// EAP-AKA' with Milenage, subscribers from a file, and sequence numbers that outlive a restart.
//
// Start at [Start] in server.go. conversation.go is one authentication, account.go a subscriber's state, and wa.go the RADIUS side.
package server
