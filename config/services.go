package config

import (
	"fmt"
	"io"
	"net/netip"
	"time"
)

// emergencyAPN is the name that makes an APN the one for emergency calls. It is identity.EmergencyAPN, which config may not import.
const emergencyAPN = "sos"

// Secret prints as "[secret]".
type Secret string

// Format keeps the secret out of formatted text.
func (Secret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "[secret]") }

// MarshalText keeps it out of logs.
func (Secret) MarshalText() ([]byte, error) { return []byte("[secret]"), nil }

// Emergency says who may reach the emergency APN.
type Emergency struct {
	// How far emergency tunnels may pass `limits.tunnels`.
	Tunnels int `yaml:"tunnels" default:"1000" range:"0..1000000"`
	// Admit handsets that fail authentication.
	AfterFailure bool `yaml:"after_failure"`
	// Admit handsets that have no UICC.
	WithoutUICC bool `yaml:"without_uicc"`
	// The most tunnels that those two kinds may have.
	UnprovedTunnels int `yaml:"unproved_tunnels" default:"100" range:"1..100000"`
}

// ExternalAuth is an APN's second round of authentication. It has none unless there are methods.
type ExternalAuth struct {
	// For a second authentication: `[pap]`, `[chap]`, both, or `[eap]`. The first is offered first.
	Methods []Method `yaml:"methods"`
	// The servers that check it, tried in order.
	RADIUS []RADIUSServer `yaml:"radius" most:"8"`
}

// RADIUSServer is a private network's.
type RADIUSServer struct {
	// Its address and port. Default: required.
	Address netip.AddrPort `yaml:"address"`
	// Its shared secret. Default: required.
	Secret Secret `yaml:"secret"`
	// `0` for no accounting. Default: the next port.
	AccountingPort uint16 `yaml:"accounting_port"`
}

// RADIUS is our client toward those.
type RADIUS struct {
	// For each try of a request.
	Timeout time.Duration `yaml:"timeout" default:"2s" range:"10ms..10s"`
	// With each server.
	Tries int `yaml:"tries" default:"2" range:"1..10"`
	// How long a server that has been silent is asked last.
	HoldDown time.Duration `yaml:"hold_down" default:"30s" range:"1s..1h"`
	// The most that are out to one APN's servers. Each takes a descriptor.
	Requests int `yaml:"requests" default:"2048" range:"64..65536"`
	// The gateway's name there. Default: `aaa.origin_host`.
	NASIdentifier string `yaml:"nas_identifier"`
	// Address and UDP port for Disconnect-Requests; 3799 is usual. Default: off.
	Disconnect netip.AddrPort `yaml:"disconnect"`
}

// QoS is marking and policing.
type QoS struct {
	// Set DSCPs.
	Marking bool `yaml:"marking" default:"true"`
	// Hold tunnels to their rates.
	Policing bool `yaml:"policing" default:"true"`
	// How far ahead of its rate a bearer may be.
	Burst time.Duration `yaml:"burst" default:"200ms" range:"1ms..1m"`
	// Each traffic class's DSCP.
	DSCP DSCPs `yaml:"dscp"`
	// QCIs with a DSCP of their own, whatever their class.
	QCIs []QCI `yaml:"qcis"`
}

// DSCPs are those of the traffic classes. The defaults are GSMA IR.34's.
type DSCPs struct {
	// The DSCP of QCIs 1 to 3.
	Conversational int `yaml:"conversational" default:"46" range:"0..63"`
	// That of QCI 4.
	Streaming int `yaml:"streaming" default:"34" range:"0..63"`
	// That of QCI 5.
	Signalling int `yaml:"signalling" default:"26" range:"0..63"`
	// That of QCI 6.
	InteractiveHigh int `yaml:"interactive_high" default:"28" range:"0..63"`
	// That of QCI 7.
	InteractiveMedium int `yaml:"interactive_medium" default:"18" range:"0..63"`
	// That of QCI 8.
	InteractiveLow int `yaml:"interactive_low" default:"10" range:"0..63"`
	// That of the rest.
	Background int `yaml:"background" default:"0" range:"0..63"`
}

// QCI gives one a DSCP of its own.
type QCI struct {
	// The QCI. Default: required.
	QCI int `yaml:"qci" range:"1..254"`
	// Its DSCP. Default: required.
	DSCP int `yaml:"dscp" range:"0..63"`
}

// DSCPOf returns a QCI's. Their traffic classes are those of TS 23.401 annex E.
func (q QoS) DSCPOf(qci uint8) uint8 {
	for _, listed := range q.QCIs {
		if listed.QCI == int(qci) {
			return uint8(listed.DSCP)
		}
	}
	d := q.DSCP
	byQCI := [...]int{d.Background, d.Conversational, d.Conversational, d.Conversational, d.Streaming, d.Signalling, d.InteractiveHigh, d.InteractiveMedium, d.InteractiveLow}
	if int(qci) < len(byQCI) {
		return uint8(byQCI[qci])
	}
	return uint8(d.Background)
}
