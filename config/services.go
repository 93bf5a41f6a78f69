package config

import (
	"fmt"
	"io"
	"net/netip"
	"time"
)

// EmergencyAPN is the name that makes an APN the one for emergency calls.
const EmergencyAPN = "sos"

// Secret prints as "[secret]".
type Secret string

// Format keeps the secret out of formatted text.
func (Secret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "[secret]") }

// MarshalText keeps it out of logs.
func (Secret) MarshalText() ([]byte, error) { return []byte("[secret]"), nil }

// FirewallTraversal is IKE and ESP in TLS.
type FirewallTraversal struct {
	Enabled             bool          `yaml:"enabled"`
	Port                uint16        `yaml:"port"`
	Keepalive           time.Duration `yaml:"keepalive"`
	Connections         int           `yaml:"connections"`
	UnclaimedPerAddress int           `yaml:"unclaimed_per_address"`
}

// Emergency says who may reach the emergency APN.
type Emergency struct {
	Tunnels         int  `yaml:"tunnels"`
	UnprovedTunnels int  `yaml:"unproved_tunnels"`
	AfterFailure    bool `yaml:"after_failure"`
	WithoutUICC     bool `yaml:"without_uicc"`
}

// ExternalAuth is an APN's second round of authentication. It has none unless there are methods.
type ExternalAuth struct {
	Methods []Method       `yaml:"methods"`
	RADIUS  []RADIUSServer `yaml:"radius"`
}

// RADIUSServer is a private network's.
type RADIUSServer struct {
	Address        netip.AddrPort `yaml:"address"`
	Secret         Secret         `yaml:"secret"`
	AccountingPort uint16         `yaml:"accounting_port"`
}

// RADIUS is our client toward those.
type RADIUS struct {
	Timeout       time.Duration  `yaml:"timeout"`
	NASIdentifier string         `yaml:"nas_identifier"`
	Disconnect    netip.AddrPort `yaml:"disconnect"`
}

// QoS is marking and policing.
type QoS struct {
	Marking  bool          `yaml:"marking"`
	Policing bool          `yaml:"policing"`
	Burst    time.Duration `yaml:"burst"`
	DSCP     DSCPs         `yaml:"dscp"`
	QCIs     []QCI         `yaml:"qcis"`
}

// DSCPs are those of the traffic classes.
type DSCPs struct {
	Conversational    int `yaml:"conversational"`
	Streaming         int `yaml:"streaming"`
	Signalling        int `yaml:"signalling"`
	InteractiveHigh   int `yaml:"interactive_high"`
	InteractiveMedium int `yaml:"interactive_medium"`
	InteractiveLow    int `yaml:"interactive_low"`
	Background        int `yaml:"background"`
}

// QCI gives one a DSCP of its own.
type QCI struct {
	QCI  int `yaml:"qci"`
	DSCP int `yaml:"dscp"`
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
