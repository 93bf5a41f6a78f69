package ike

import (
	"container/list"
	"hash/maphash"
	"net/netip"
	"time"

	"epdg/ike/suite"
)

// This file decides whose IKE_SA_INIT is worth a key exchange. A flood cannot be told from honest peers by what it
// sends, but by where it comes from, and by its silence afterwards. All of it is under the endpoint's lock.

const (
	// overdueAfter is more than an honest peer takes to answer, unless something is lost.
	overdueAfter = 2 * time.Second
	// doubtedGrace keeps doubted sources from turning the table over so fast that others find nobody to evict.
	doubtedGrace = 10 * time.Second

	manyOfHost  = 32   // half-open SAs
	manyHosts   = 8    // with any, in one network
	manyOverdue = 1024 // in all, or an eighth of the table
)

// standing is how far a source is trusted, best first.
type standing uint8

const (
	known   standing = iota // it has finished handshakes
	patient                 // its request has been shed, and has come again
	unknown                 // nothing speaks for it or against it
	crowded                 // many of its neighbours are attaching
	suspect                 // it has many half-open SAs, or has abandoned some
)

// hostOf is an address, or an IPv6 /64.
func hostOf(addr netip.Addr) netip.Addr { return masked(addr, 32, 64) }

func networkOf(addr netip.Addr) netip.Addr { return masked(addr, 24, 48) }

func masked(addr netip.Addr, ipv4, ipv6 int) netip.Addr {
	if addr.Is4() {
		return netip.PrefixFrom(addr, ipv4).Masked().Addr()
	}
	return netip.PrefixFrom(addr, ipv6).Masked().Addr()
}

// sources count the half-open SAs.
type sources struct {
	byHost    map[netip.Addr]int
	byNetwork map[netip.Addr]int // in hosts, so that one alone cannot spoil its neighbours' standing
	scores    scores
}

func (s *sources) add(host netip.Addr) {
	if s.byHost[host]++; s.byHost[host] == 1 {
		s.byNetwork[networkOf(host)]++
	}
}

func (s *sources) remove(host netip.Addr) {
	if countDown(s.byHost, host) {
		countDown(s.byNetwork, networkOf(host))
	}
}

func countDown(counts map[netip.Addr]int, key netip.Addr) (wasLast bool) {
	if counts[key]--; counts[key] > 0 {
		return false
	}
	delete(counts, key)
	return true
}

func (s *sources) standing(host netip.Addr) standing {
	switch score := s.scores.of(host); {
	case score > 0:
		return known
	case score < 0 || s.byHost[host] >= manyOfHost:
		return suspect
	case s.byNetwork[networkOf(host)] >= manyHosts:
		return crowded
	}
	return unknown
}

// silence is a half-open SA in which we have had the last word.
type silence struct {
	conn    *Conn
	opening *opening
	since   time.Time
	blamed  bool // its host answers for it
}

// silences are in order of age.
type silences struct{ fresh, overdue list.List }

func (s *silences) remove(o *opening) {
	if o.silence != nil {
		s.fresh.Remove(o.silence) // only one of them has it
		s.overdue.Remove(o.silence)
		o.silence = nil
	}
}

// awaitPeer notes that we have had the last word. The peer is not to be blamed if its address may be forged, or if it owes no answer.
func (e *Endpoint) awaitPeer(c *Conn, blamed bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if o := c.opening; o != nil && e.halfOpen[o.key] == c {
		e.silences.remove(o)
		o.silence = e.silences.fresh.PushBack(&silence{c, o, time.Now(), blamed})
	}
}

func (e *Endpoint) heardPeer(c *Conn) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.silences.remove(c.opening)
}

// creditPeer is for one that has authenticated.
func (e *Endpoint) creditPeer(c *Conn) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.sources.scores.credit(c.opening.key.host())
}

func (e *Endpoint) noteOverdueLocked() {
	for fresh := &e.silences.fresh; fresh.Len() > 0 && time.Since(fresh.Front().Value.(*silence).since) >= overdueAfter; {
		s := fresh.Remove(fresh.Front()).(*silence)
		if s.opening.silence = e.silences.overdue.PushBack(s); s.blamed {
			e.sources.scores.debit(s.opening.key.host())
		}
	}
}

// placeLocked finds a new peer room in the table, and the lanes to its key exchange. It returns none if the peer is shed.
func (e *Endpoint) placeLocked(key initKey, group suite.Group) []*lane {
	e.noteOverdueLocked()
	o, standing := e.options.Load(), e.sources.standing(key.host())
	if (standing == unknown || standing == crowded) && e.turnedAway.has(key) {
		standing = patient
	}
	lanes, backlog, grace := e.lanes.forNewPeer(group, standing), 4*o.KeyExchangeBacklog, overdueAfter
	if standing >= crowded {
		backlog, grace = o.KeyExchangeBacklog, doubtedGrace
	}
	flooded := e.silences.overdue.Len() >= max(manyOverdue, o.HalfOpen/8)
	strangers := &e.lanes.of(group).unknown
	strangers.resting.Store(flooded || int(strangers.backlog.Load()) >= 2*o.KeyExchangeBacklog)
	switch {
	case standing == suspect && flooded:
		return nil
	case e.sources.byHost[key.host()] >= o.HalfOpenPerAddress:
	case int(lanes[0].backlog.Load()) >= backlog:
	case len(e.halfOpen) >= o.HalfOpen && !e.evictLocked(grace):
	default:
		return lanes
	}
	e.turnedAway.add(key)
	return nil
}

// evictLocked ends the half-open SA that has been silent the longest, if that is long enough.
func (e *Endpoint) evictLocked(grace time.Duration) (evicted bool) {
	front := e.silences.overdue.Front()
	if front == nil || time.Since(front.Value.(*silence).since) < grace {
		return false
	}
	oldest := front.Value.(*silence)
	e.settleLocked(oldest.conn, oldest.opening)
	oldest.conn.post(func() {
		if c := oldest.conn; c.phase != established {
			c.end(ErrSilent)
			c.deadline = time.Now()
		}
	})
	return true
}

// requests are a set of 65,536 that may forget any. The zero value works.
type requests struct {
	seed maphash.Seed
	tags *[1 << 16]uint32
}

func (r *requests) add(key initKey) {
	if r.tags == nil {
		r.seed, r.tags = maphash.MakeSeed(), new([1 << 16]uint32)
	}
	hash := maphash.Comparable(r.seed, key)
	r.tags[uint16(hash)] = uint32(hash >> 32)
}

func (r *requests) has(key initKey) bool {
	if r.tags == nil {
		return false
	}
	hash := maphash.Comparable(r.seed, key)
	return r.tags[uint16(hash)] == uint32(hash>>32)
}
