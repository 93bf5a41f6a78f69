// Package tap is how IKE, Diameter and GTP show one subscriber's messages to whoever traces them.
package tap

import (
	"net/netip"
	"time"
)

// Protocol is one of the control plane.
type Protocol string

// The protocols.
const (
	IKE      Protocol = "IKE"
	Diameter Protocol = "Diameter"
	GTP      Protocol = "GTP"
)

// Message is one that was sent or received.
type Message struct {
	Time          time.Time
	Protocol      Protocol
	Sent          bool
	Local, Remote netip.AddrPort
	// Name and Details hold no secret, and quote whatever text a peer has chosen.
	Name    string
	Details []string
	// EAP is the packet that it carries, if any.
	EAP []byte
	// Octets returns the message, for IKE without its encryption. It is nil for an IKE retransmission.
	// Both this and EAP may hold keys and passwords.
	Octets func() []byte
}

// Listener is called from any goroutine. It must not block, nor keep a message's EAP or Octets.
type Listener interface {
	// Listening reports whether it is worth making a [Message].
	Listening() bool
	Hear(Message)
}

// Open reports whether l, which may be nil, is listening.
func Open(l Listener) bool { return l != nil && l.Listening() }
