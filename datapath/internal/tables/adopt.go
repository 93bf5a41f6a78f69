package tables

import (
	"crypto/sha256"
	"encoding/json"

	"github.com/cilium/ebpf"

	"epdg/datapath"
	"epdg/esp"
)

// fingerprint tells a successor whether an entry was made from the same values as it would use. Zero is none.
type fingerprint [16]byte

func fingerprintOf(values ...any) fingerprint {
	text, _ := json.Marshal(values) // they are plain data
	digest := sha256.Sum256(text)
	return fingerprint(digest[:])
}

func (t *tunnel) childFingerprint(spec datapath.Child) fingerprint {
	sa := func(sa esp.SA) []any {
		return []any{sa.SPI, sa.Suite.String(), sa.Keys.Encryption, sa.Keys.Integrity, sa.ESN}
	}
	return fingerprintOf(t.ipv4Key, t.ipv6Key, sa(spec.Uplink), sa(spec.Downlink), spec.Handset, spec.Network, spec.Ceiling())
}

// Adopt prefers the caller's path, since the predecessor may have died between a move and its record.
func (t *tunnel) Adopt(path datapath.Path, spec datapath.Child) *datapath.State {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := child{spi: spec.Uplink.SPI}
	if !t.restored || t.maps.BySPI.Lookup(uint32(c.spi), &c.slot) != nil || int(c.slot) >= len(t.slots) {
		return nil
	}
	place := t.place(c)
	if place.fingerprint != t.childFingerprint(spec) || !t.engine.Adopt(place, t.addresses, spec) {
		return nil
	}
	t.children = append(t.children, c)
	if t.connection == slotNone {
		t.adoptBearers(place.connection.Load())
	}
	place.connection.Store(t.connection)
	t.moveChild(c, path)
	return &place.state
}

// adoptBearers finds the entries of a connection. They are whole, since a child only ever turns to such.
func (t *tunnel) adoptBearers(connection uint32) {
	if t.connection = connection; int(connection) >= len(t.bearers) {
		return
	}
	for index := connection; index != slotNone; index = t.bearers[index].next {
		t.entries.bearers = append(t.entries.bearers, index)
	}
	for _, index := range t.bearers[connection].firstRule {
		for ; index != slotNone; index = t.rules[index].next {
			t.entries.rules = append(t.entries.rules, index)
		}
	}
}

// Sweep implements [datapath.Offload].
func (s *Tables) Sweep() {
	s.sweeping.Lock()
	restored, unswept := s.restored, s.unswept
	s.restored, s.unswept = nil, false
	s.sweeping.Unlock()
	if !unswept {
		return
	}
	spis, addresses := map[uint32]bool{}, map[uint64]bool{}
	slots, bearers, rules := make([]bool, len(s.slots)), make([]bool, len(s.bearers)), make([]bool, len(s.rules))
	for _, t := range restored {
		t.mu.Lock()
		defer t.mu.Unlock()
	}
	for _, t := range restored {
		t.restored = false
		for _, c := range t.children {
			if spis[uint32(c.spi)] = true; c.slot != slotGo {
				slots[c.slot] = true
			}
		}
		for _, index := range t.entries.bearers {
			bearers[index] = true
		}
		for _, index := range t.entries.rules {
			rules[index] = true
		}
		if t.first != slotGo && t.first != slotNone {
			addresses[t.ipv4Key], addresses[t.ipv6Key] = true, true
		}
	}
	sweepKeys(s.maps.BySPI, func(spi, _ uint32) bool { return spis[spi] })
	sweepKeys(s.maps.ByAddress, func(key uint64, _ uint32) bool { return addresses[key] })
	sweepKeys(s.maps.ByTEID, func(teid, index uint32) bool { return bearers[index] && s.bearers[index].localTEID == teid })
	var unclaimed []Place
	for index := range s.ledger.slots {
		if slot := &s.slots[index]; !slots[index] && slot.fingerprint != (fingerprint{}) {
			unclaimed = append(unclaimed, Place{slot, index, slot.uplinkSPI})
		}
	}
	s.engine.Sweep(unclaimed)
	for _, place := range unclaimed {
		place.fingerprint = fingerprint{}
	}
	s.freeSlots.reopen(slots)
	s.freeBearers.reopen(bearers)
	s.freeRules.reopen(rules)
}

func sweepKeys[K uint32 | uint64](m *ebpf.Map, isClaimed func(key K, index uint32) bool) {
	var unclaimed []K
	var key K
	var index uint32
	for entries := m.Iterate(); entries.Next(&key, &index); {
		if !isClaimed(key, index) {
			unclaimed = append(unclaimed, key)
		}
	}
	for _, key := range unclaimed {
		_ = m.Delete(key) // it was there just now
	}
}
