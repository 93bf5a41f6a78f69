package gateway

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"epdg/internal/admin"
	"epdg/pgw/s2b"
)

// The results of an attach, besides the number of the notify that refused it.
const (
	resultUp        = "up"
	resultAbandoned = "abandoned"
)

func (g *Gateway) countAttach(result string, weakGroup bool) {
	g.counts.Lock()
	defer g.counts.Unlock()
	g.counts.attaches[result]++
	if weakGroup {
		g.counts.weak++
	}
}

// Status returns the gateway's counts.
func (g *Gateway) Status() admin.Status {
	ike := g.endpoint.Stats()
	status := admin.Status{
		Ready: g.AAA.Ready(), Datapath: string(g.Datapath.Mode()),
		AAAPeers: g.AAA.Peers(), PDNConnections: g.pdnConnections(), IKESAs: ike.SAs, HalfOpen: ike.HalfOpen,
		CookiesSent: ike.CookiesSent, IKEDropped: ike.Dropped, Drops: map[string]uint64{},
	}
	if status.Tunnels, status.Subscribers = g.registry.size(); g.FTT != nil {
		status.TLSConnections = g.FTT.Connections()
	}
	_, status.ChildSAs = g.Datapath.Size()
	for reason, count := range g.Datapath.Drops() {
		status.Drops[reason.String()] = count
	}
	g.counts.Lock()
	defer g.counts.Unlock()
	status.Attaches, status.WeakGroups = maps.Clone(g.counts.attaches), g.counts.weak
	return status
}

// Tunnels describes those that are up, by IMSI and APN.
func (g *Gateway) Tunnels() []admin.Tunnel {
	list := []admin.Tunnel{}
	for _, t := range g.registry.all() {
		list = append(list, t.describe())
	}
	slices.SortStableFunc(list, func(a, b admin.Tunnel) int { return cmp.Or(cmp.Compare(a.IMSI, b.IMSI), cmp.Compare(a.APN, b.APN)) })
	return list
}

func (t *tunnel) describe() admin.Tunnel {
	status := t.path.Status()
	t.mu.Lock()
	defer t.mu.Unlock()
	var anchor netip.Addr
	bearers := []admin.Bearer{}
	if t.s2b != nil {
		var all []s2b.Bearer
		anchor, all = t.s2b.Status()
		for _, b := range all {
			bearers = append(bearers, admin.Bearer{EBI: b.ID, QCI: b.QoS.Class, LocalTEID: b.LocalTEID, RemoteTEID: b.RemoteTEID})
		}
	}
	return admin.Tunnel{
		PGW: anchor, Bearers: bearers,
		IMSI: t.imsi, MSISDN: t.msisdn, IMEI: t.imei, APN: t.apn,
		User: t.user, Emergency: t.isEmergency(), UnprovedIdentity: t.claimed,
		IPv4: t.pdn.IPv4, IPv6: t.ipv6, IPv6Prefix: t.pdn.IPv6,
		Peer: t.peer, InUDP: status.Path.Local.Port() != 0 && !status.Path.Stream, InTLS: status.Path.Stream, Datapath: string(status.Mode),
		IKE: t.ike.Value().String(), ESP: t.esp.Value().String(), Since: t.since,
		Uplink: admin.Traffic(status.Uplink), Downlink: admin.Traffic(status.Downlink),
	}
}
