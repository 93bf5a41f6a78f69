package pgw

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"
)

// APN is one PDN that a [Stub] serves. One of its pools may be zero.
type APN struct {
	Name               string
	IPv4Pool, IPv6Pool netip.Prefix
	DNS, PCSCF         []netip.Addr
	ConnectionsPerUE   int // 1 by default
	// Emergency takes its connections out of a subscriber's limit for all PDNs.
	Emergency bool
}

type pdn struct {
	APN
	ipv4, ipv6 *pool
}

// Stub is a PGW's control plane in small. It is safe for concurrent use, and its limits hold under any race.
type Stub struct {
	perUE int
	pdns  map[string]*pdn

	mu     sync.Mutex
	byIMSI map[string][]*Connection
	total  int
}

// NewStub returns a stub that allows each subscriber perUE connections, and never more than [MaxConnectionsPerUE].
func NewStub(apns []APN, perUE int) *Stub {
	s := &Stub{perUE: min(perUE, MaxConnectionsPerUE), pdns: map[string]*pdn{}, byIMSI: map[string][]*Connection{}}
	for _, apn := range apns {
		apn.ConnectionsPerUE = cmp.Or(apn.ConnectionsPerUE, 1)
		s.pdns[apn.Name] = &pdn{apn, newPool(apn.IPv4Pool), newPool(apn.IPv6Pool)}
	}
	return s
}

// Connect grants what it can of the families asked for, and fails if that is neither.
func (s *Stub) Connect(r Request) (*Connection, error) {
	p := s.pdns[r.APN]
	if p == nil {
		return nil, ErrUnknownAPN
	}
	ipv4, ipv6 := r.IPv4 && p.ipv4 != nil, r.IPv6 && p.ipv6 != nil
	if !ipv4 && !ipv6 {
		return nil, ErrFamily
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.checkLimitsLocked(r.IMSI, p); err != nil {
		return nil, err
	}
	c := &Connection{IMSI: r.IMSI, APN: r.APN, OnlyFamily: ipv4 != r.IPv4 || ipv6 != r.IPv6, DNS: p.DNS, PCSCF: p.PCSCF}
	r.IPv4, r.IPv6 = ipv4, ipv6
	_, ipv6, wanted := r.Choose()
	if ipv6 {
		if prefix := p.ipv6.take(wanted.IPv6.Addr()); prefix.IsValid() {
			c.IPv6 = netip.PrefixFrom(prefix, 64)
		}
	}
	if ipv4 && (!r.OneFamily || !c.IPv6.IsValid()) {
		c.IPv4 = p.ipv4.take(wanted.IPv4)
	}
	if c.Addresses == (Addresses{}) {
		return nil, ErrPoolEmpty
	}
	s.byIMSI[r.IMSI] = append(s.byIMSI[r.IMSI], c)
	s.total++
	return c, nil
}

func (s *Stub) checkLimitsLocked(imsi string, p *pdn) error {
	toAPN, ordinary := 0, 0
	for _, c := range s.byIMSI[imsi] {
		if c.APN == p.Name {
			toAPN++
		}
		if !s.pdns[c.APN].Emergency {
			ordinary++
		}
	}
	switch {
	case imsi == "" && p.Emergency:
	case toAPN >= p.ConnectionsPerUE:
		return ErrAPNFull
	case ordinary >= s.perUE && !p.Emergency:
		return ErrUEFull
	}
	return nil
}

// Disconnect frees what a connection holds. A second call does nothing.
func (s *Stub) Disconnect(c *Connection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	held := s.byIMSI[c.IMSI]
	i := slices.Index(held, c)
	if i < 0 {
		return
	}
	if s.byIMSI[c.IMSI] = slices.Delete(held, i, i+1); len(held) == 1 {
		delete(s.byIMSI, c.IMSI)
	}
	s.total--
	if c.IPv4.IsValid() {
		s.pdns[c.APN].ipv4.free(c.IPv4)
	}
	if c.IPv6.IsValid() {
		s.pdns[c.APN].ipv6.free(c.IPv6.Addr())
	}
}

// Connections returns how many are up.
func (s *Stub) Connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.total
}
