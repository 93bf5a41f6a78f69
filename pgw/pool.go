package pgw

import (
	"container/list"
	"encoding/binary"
	"net/netip"
)

// maxResting bounds the freed addresses that wait while a large pool still has unused ones.
const maxResting = 1 << 16

// pool hands out IPv4 addresses or IPv6 /64s, as numbers, in constant time. A
// freed one is reused as late as possible, since packets for its last holder may still come.
type pool struct {
	is4         bool
	first, last uint64
	unused      uint64 // the lowest that take has not reached
	// known has the numbers that are taken, with nil, and those that rest, with their place in the queue.
	known   map[uint64]*list.Element
	resting list.List
}

func newPool(prefix netip.Prefix) *pool {
	p := &pool{is4: prefix.Addr().Is4(), first: number(prefix.Masked().Addr()), known: map[uint64]*list.Element{}}
	hostBits := min(64, prefix.Addr().BitLen()) - prefix.Bits()
	p.last = p.first + 1<<hostBits - 1
	if p.is4 && hostBits > 1 { // without the network and broadcast addresses
		p.first, p.last = p.first+1, p.last-1
	}
	p.unused = p.first
	return p
}

func number(addr netip.Addr) uint64 {
	octets := addr.As16()
	if addr.Is4() {
		return uint64(binary.BigEndian.Uint32(octets[12:]))
	}
	return binary.BigEndian.Uint64(octets[:])
}

func (p *pool) addr(n uint64) netip.Addr {
	var octets [16]byte
	binary.BigEndian.PutUint64(octets[:], n)
	if p.is4 {
		return netip.AddrFrom4([4]byte(octets[4:]))
	}
	return netip.AddrFrom16(octets)
}

func (p *pool) has(addr netip.Addr) bool {
	return addr.IsValid() && addr.Is4() == p.is4 && p.first <= number(addr) && number(addr) <= p.last
}

// hold takes an address if it is the pool's, and free.
func (p *pool) hold(addr netip.Addr) bool {
	if place, known := p.known[number(addr)]; !p.has(addr) || known && place == nil {
		return false
	}
	p.claim(number(addr))
	return true
}

// take returns the wanted address if that is free, else another, and else the zero one.
func (p *pool) take(wanted netip.Addr) netip.Addr {
	if p.hold(wanted) {
		return p.addr(number(wanted))
	}
	// This passes over each number that a handover has claimed once at most.
	for ; p.unused <= p.last && p.resting.Len() < maxResting; p.unused++ {
		if _, known := p.known[p.unused]; !known {
			return p.claim(p.unused)
		}
	}
	if oldest := p.resting.Front(); oldest != nil {
		return p.claim(oldest.Value.(uint64))
	}
	return netip.Addr{}
}

func (p *pool) claim(n uint64) netip.Addr {
	if place := p.known[n]; place != nil {
		p.resting.Remove(place)
	}
	p.known[n] = nil
	return p.addr(n)
}

// free ignores an address that is not the pool's.
func (p *pool) free(addr netip.Addr) {
	if !p.has(addr) {
		return
	}
	n := number(addr)
	if n > p.unused && p.resting.Len() >= maxResting {
		delete(p.known, n) // a handover's: take has yet to reach it
		return
	}
	p.known[n] = p.resting.PushBack(n)
}
