package tables

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"

	"github.com/cilium/ebpf"

	"epdg/datapath"
	"epdg/esp"
)

// tunnel is a [datapath.Offloaded].
type tunnel struct {
	*Tables
	addresses        datapath.Addresses
	ipv4Key, ipv6Key uint64

	mu         sync.Mutex
	children   []child
	first      uint32 // the slot that the downlink tries first
	connection uint32 // its default bearer
	entries    entries
	restored   bool // and Sweep is yet to come
}

type child struct {
	spi  esp.SPI
	slot uint32
}

// NewTunnel implements [datapath.Offload].
func (s *Tables) NewTunnel(addresses datapath.Addresses) datapath.Offloaded {
	t := &tunnel{Tables: s, addresses: addresses, first: slotGo, connection: slotNone}
	t.ipv4Key, t.ipv6Key = addressKeys(addresses)
	s.sweeping.Lock()
	defer s.sweeping.Unlock()
	if t.restored = s.unswept; t.restored {
		s.restored = append(s.restored, t)
	}
	return t
}

// Add tells the programs of every child, even Go's, so that they can tell those from unknown SPIs.
func (t *tunnel) Add(path datapath.Path, spec datapath.Child) (state *datapath.State, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := child{spec.Uplink.SPI, slotGo}
	if len(spec.Handset) <= maxSelectors && len(spec.Network) <= maxSelectors && t.engine.Takes(spec) {
		c.slot = t.freeSlots.take()
	}
	if c.slot != slotGo {
		if err = t.engine.Install(t.fill(c.slot, path, spec), t.addresses, path, spec); err != nil {
			t.freeSlots.put(c.slot)
			c.slot = slotGo
		}
	}
	if err != nil && !errors.Is(err, ErrDeclined) {
		return nil, fmt.Errorf("adding Child SA %s: %w", c.spi, err)
	}
	return t.enterLocked(c)
}

func (t *tunnel) enterLocked(c child) (*datapath.State, error) {
	t.children = append(t.children, c)
	switch err := t.maps.BySPI.Put(uint32(c.spi), c.slot); {
	case errors.Is(err, syscall.E2BIG):
		t.removeLocked(c.spi)
		t.passUnknownSPIs()
	case err != nil:
		t.removeLocked(c.spi)
		return nil, fmt.Errorf("adding Child SA %s: %w", c.spi, err)
	case c.slot != slotGo:
		return &t.slots[c.slot].state, nil
	}
	return nil, nil
}

func (t *tunnel) Announce(spi esp.SPI) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, err := t.enterLocked(child{spi, slotGo})
	return err
}

func (t *tunnel) fill(index uint32, outer datapath.Path, spec datapath.Child) Place {
	s := &t.slots[index]
	*s = Slot{
		ipv4Key: t.ipv4Key, ipv6Key: t.ipv6Key,
		handset: newSelectors(spec.Handset), network: newSelectors(spec.Network),
		paths:     [2]path{newPath(outer)},
		uplinkSPI: spec.Uplink.SPI, downlinkSPI: spec.Downlink.SPI,
		esn: spec.Uplink.ESN, ceiling: spec.Ceiling(), fingerprint: t.childFingerprint(spec),
	}
	s.next.Store(slotGo)
	s.connection.Store(t.connection)
	return t.place(child{spec.Uplink.SPI, index})
}

func (t *tunnel) place(c child) Place { return Place{&t.slots[c.slot], c.slot, c.spi} }

func (t *tunnel) slotOf(spi esp.SPI) uint32 {
	for _, c := range t.children {
		if c.spi == spi {
			return c.slot
		}
	}
	return slotGo
}

// Route links the chain from its end, so that a packet on its way along sees the old order or the new.
func (t *tunnel) Route(spis []esp.SPI) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.first = slotNone
	for _, spi := range slices.Backward(spis) {
		index := t.slotOf(spi)
		if index != slotGo {
			t.slots[index].next.Store(t.first)
		}
		t.first = index
	}
	if len(t.entries.bearers) > 0 {
		t.bearers[t.connection].firstChild.Store(t.first)
	}
	for _, key := range [...]uint64{t.ipv4Key, t.ipv6Key} {
		if key != noAddress && !t.gtp.IsValid() {
			point(t.maps.ByAddress, key, t.first)
		}
	}
}

// point leads a key to an index. If there is none, or no room, the key's packets are left to Go.
func point[K uint32 | uint64](m *ebpf.Map, key K, index uint32) {
	if index == slotNone || index == slotGo || m.Put(key, index) != nil {
		_ = m.Delete(key) // fails if it was not there
	}
}

func (t *tunnel) Move(to datapath.Path) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range t.children {
		if c.slot != slotGo {
			t.moveChild(c, to)
		}
	}
}

func (t *tunnel) moveChild(c child, to datapath.Path) {
	s := &t.slots[c.slot]
	if current, wanted := s.currentPath.Load(), newPath(to); s.paths[current] != wanted {
		s.paths[current^1] = wanted
		s.currentPath.Store(current ^ 1)
	}
	t.engine.Move(t.place(c), to)
}

func (t *tunnel) Remove(spi esp.SPI) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.removeLocked(spi)
}

func (t *tunnel) removeLocked(spi esp.SPI) {
	_ = t.maps.BySPI.Delete(uint32(spi)) // fails if it was never added
	index := t.slotOf(spi)
	if index != slotGo {
		t.engine.Uninstall(t.place(child{spi, index}))
		t.slots[index].fingerprint = fingerprint{}
	}
	t.freeSlots.put(index)
	t.children = slices.DeleteFunc(t.children, func(c child) bool { return c.spi == spi })
}
