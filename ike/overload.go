package ike

import (
	"container/list"
	"context"
	"net/netip"
	"sync/atomic"
	"time"

	"epdg/ike/suite"
)

// lane lets only so much public-key work run at once, so that it leaves CPU for all else.
type lane struct {
	places  chan struct{}
	backlog atomic.Int32 // of IKE_SA_INITs that have been admitted to it
}

// enter waits for a place, which leave gives back.
func (l *lane) enter(ctx context.Context, patience time.Duration) (entered bool) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	select {
	case l.places <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

func (l *lane) leave() { <-l.places }

// lanes keep each kind of work from waiting for another. The large MODP groups take up to a hundred times as long.
type lanes struct {
	first, firstSlow lane // key exchanges of new peers
	later, laterSlow lane // those of tunnels that are up
	signing          lane
}

func (l *lanes) open(width int) {
	for _, wide := range []*lane{&l.first, &l.later, &l.signing} {
		wide.places = make(chan struct{}, width)
	}
	for _, narrow := range []*lane{&l.firstSlow, &l.laterSlow} {
		narrow.places = make(chan struct{}, max(1, (width+1)/4))
	}
}

func isSlow(group suite.Group) bool {
	return group == suite.MODP3072 || group == suite.MODP4096 || group == suite.MODP8192
}

func (l *lanes) forNewPeer(group suite.Group) *lane {
	if isSlow(group) {
		return &l.firstSlow
	}
	return &l.first
}

func (l *lanes) forRekey(group suite.Group) *lane {
	if isSlow(group) {
		return &l.laterSlow
	}
	return &l.later
}

// mutes are the half-open SAs that have sent no IKE_AUTH yet. An honest peer is one for a round trip, and a flood leaves them until
// they time out. So the more that a source has, the sooner it is shed. They are under the endpoint's lock.
type mutes struct {
	queue    list.List // of *Conn, oldest first
	bySource map[netip.Prefix]int
}

// sources are an address or IPv6 /64, and the network around it.
func sources(addr netip.Addr) (host, network netip.Prefix) {
	if addr.Is4() {
		return netip.PrefixFrom(addr, 32), netip.PrefixFrom(addr, 24).Masked()
	}
	return netip.PrefixFrom(addr, 64).Masked(), netip.PrefixFrom(addr, 48).Masked()
}

func (m *mutes) count(addr netip.Addr, by int) {
	host, network := sources(addr)
	for _, source := range [...]netip.Prefix{host, network} {
		if m.bySource[source] += by; m.bySource[source] == 0 {
			delete(m.bySource, source)
		}
	}
}

func (m *mutes) add(c *Conn, o *opening) {
	o.mute = m.queue.PushBack(muted{c, o})
	m.count(o.key.remote.Addr(), 1)
}

type muted struct {
	conn    *Conn
	opening *opening
}

func (m *mutes) remove(o *opening) {
	if o.mute != nil {
		m.queue.Remove(o.mute)
		o.mute = nil
		m.count(o.key.remote.Addr(), -1)
	}
}

// shedsLocked decides on a new peer, whose address a cookie has proved if there is any load to speak of.
func (e *Endpoint) shedsLocked(addr netip.Addr, l *lane) bool {
	const fewOfHost, fewOfNetwork, many = 2, 8, 1024
	o, backlog := e.options.Load(), int(l.backlog.Load())
	switch host, network := sources(addr); {
	case e.mutes.bySource[host] >= fewOfHost:
		return backlog >= o.KeyExchangeBacklog || e.mutes.queue.Len() >= max(many, o.HalfOpen/8)
	case e.mutes.bySource[network] >= fewOfNetwork:
		return backlog >= o.KeyExchangeBacklog
	}
	return backlog >= 4*o.KeyExchangeBacklog
}

// evictLocked makes room in a full table, at the cost of the peer that has been mute the longest, if that is long.
func (e *Endpoint) evictLocked() bool {
	const roundTrip = 2 * time.Second
	front := e.mutes.queue.Front()
	if front == nil || time.Since(front.Value.(muted).opening.began) < roundTrip {
		return false
	}
	oldest := front.Value.(muted)
	e.settleLocked(oldest.conn, oldest.opening)
	oldest.conn.post(func() {
		if c := oldest.conn; c.phase == handshaking {
			c.end(ErrNoAuthRequest)
			c.deadline = time.Now()
		}
	})
	return true
}
