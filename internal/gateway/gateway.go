// Package gateway holds the procedures of the ePDG (TS 24.302 7.4) and of the PDG (TS 24.234 8).
// It is the one place where IKE, the AAA client, the PGW and the datapath meet.
package gateway

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"epdg/aaa"
	"epdg/aaa/radius"
	"epdg/config"
	"epdg/datapath"
	"epdg/ike"
	"epdg/ike/payload"
	"epdg/ike/suite"
	"epdg/internal/admin"
	"epdg/internal/ftt"
	"epdg/internal/swu"
	"epdg/pgw"
	"epdg/pgw/s2b"
)

// Options are the gateway's settings and the parts that it works with.
type Options struct {
	Config     *config.Config
	Identity   string
	Policy     suite.Policy
	Credential *ike.Credential // nil if there is no certificate

	Send func(ike.Path, []byte)
	// OnlyUDP says that the datapath takes no plain ESP.
	OnlyUDP bool
	AAA     *aaa.Client
	// Either the stub gives PDN connections, or PGWs do over S2b.
	Stub     *pgw.Stub
	S2b      *s2b.Client
	RADIUS   *radius.Client // with the stub
	FTT      *ftt.Server    // nil if firewall traversal is off
	Datapath *datapath.Datapath
	Log      *slog.Logger
}

// Gateway serves handsets. It is safe for concurrent use.
type Gateway struct {
	Options
	role       role
	endpoint   *ike.Endpoint
	apns       map[string]config.APN
	defaultAPN string
	pcscf      swu.PCSCFNumbers
	registry   registry
	// strangers limits the log lines that anyone on the internet can cause.
	strangers *rate.Limiter

	counts struct {
		sync.Mutex
		attaches map[string]uint64 // by result
		weak     uint64
	}
}

// New starts a gateway. Give it datagrams with [Gateway.Deliver].
func New(options Options) *Gateway {
	c := options.Config
	g := &Gateway{
		Options: options, role: roles[c.Role], apns: map[string]config.APN{},
		pcscf:     swu.PCSCFNumbers{IPv4: attributeTypes(c.SWu.PCSCFAttributes.IPv4), IPv6: attributeTypes(c.SWu.PCSCFAttributes.IPv6)},
		registry:  newRegistry(c),
		strangers: rate.NewLimiter(rate.Every(100*time.Millisecond), 100),
	}
	g.counts.attaches = map[string]uint64{}
	for _, apn := range c.APNs {
		if g.apns[apn.Name] = apn; apn.Default {
			g.defaultAPN = apn.Name
		}
	}
	g.endpoint = ike.NewEndpoint(ike.Options{
		Send: options.Send, Policy: options.Policy, Addresses: c.SWu.Addresses, ForceUDP: options.OnlyUDP, Announce: g.announcements(),
		Authenticate: g.attach, Refused: g.logRefusedOffer,
		CookieThreshold: c.Limits.CookieThreshold, HalfOpen: c.Limits.HalfOpen, HalfOpenPerAddress: c.Limits.HalfOpenPerAddress,
		HandshakeTimeout: c.SWu.HandshakeTimeout, RequestTimeout: c.SWu.RequestTimeout, Liveness: c.SWu.Liveness,
		IKELifetime: c.SWu.IKELifetime, ChildLifetime: c.SWu.ChildLifetime, ChildPackets: c.SWu.ChildPackets,
		Children: c.Limits.ChildSAsPerIKESA, FragmentSize: c.SWu.FragmentSize,
	})
	return g
}

// announcements say in IKE_SA_INIT what the APNs offer.
func (g *Gateway) announcements() (notifies payload.Notifies) {
	if slices.ContainsFunc(g.Config.APNs, func(apn config.APN) bool { return apn.ExternalAuth.Methods != nil }) {
		notifies = append(notifies, payload.Notify{Type: payload.MultipleAuthSupported})
	}
	if slices.ContainsFunc(g.Config.APNs, config.APN.IsEmergency) {
		notifies = append(notifies, payload.Notify{Type: payload.EmergencySupport})
	}
	return g.role.statuses(notifies...)
}

func attributeTypes(numbers []uint16) (types []payload.AttributeType) {
	for _, number := range numbers {
		types = append(types, payload.AttributeType(number))
	}
	return types
}

// Deliver takes an IKE message from the network. It neither blocks nor keeps it.
func (g *Gateway) Deliver(path ike.Path, message []byte) { g.endpoint.Deliver(path, message) }

var errDisconnected = errors.New("the operator disconnected it")

// Disconnect ends a subscriber's tunnels to an APN, or with no APN all of them (TS 24.302 7.4.3.1).
// It spares those for an emergency (TS 24.234 8.3.2.3).
func (g *Gateway) Disconnect(imsi, apn string) (count admin.Disconnected) {
	for _, t := range g.registry.find(imsi, apn) {
		if t.isEmergency() {
			count.Spared++
		} else {
			t.conn.Close(errDisconnected)
			count.Tunnels++
		}
	}
	return count
}

// Close ends every tunnel, and tries to tell the handsets until ctx ends.
func (g *Gateway) Close(ctx context.Context) { g.endpoint.Close(ctx) }
