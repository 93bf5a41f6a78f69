package datapath

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"epdg/esp"
)

// firstSPI is the lowest that is not reserved (RFC 4303 2.1).
const firstSPI = 256

// Tunnel is one handset's PDN connection: its addresses, its path and its Child SAs.
// It has one owner, though another may set its bearers until it is closed, and any may call [Tunnel.Status].
type Tunnel struct {
	datapath  *Datapath
	addresses Addresses
	strayed   func(Path)
	offloaded Offloaded // nil if there is no offload

	// The owner writes these under the table's lock.
	path    Path
	spis    []esp.SPI // reserved or in use
	route   []*child  // what the downlink tries, in order
	earlier usage     // the traffic of children that are gone
	bearerSet

	fit fit // the downlink loop writes it while it holds the table
}

// Traffic counts inner packets.
type Traffic struct{ Packets, Octets uint64 }

// Status is a tunnel's condition.
type Status struct {
	Mode             Mode // of the child that the downlink tries last, which is the default one
	Path             Path
	Uplink, Downlink Traffic
}

type usage struct{ uplink, downlink Traffic }

func (u *usage) add(state *State) {
	u.uplink.Packets += state.uplink.packets.Load()
	u.uplink.Octets += state.uplink.octets.Load()
	u.downlink.Packets += state.downlink.packets.Load()
	u.downlink.Octets += state.downlink.octets.Load()
}

// NewTunnel adds a tunnel with no children yet. If strayed is not nil, it is
// called when the newest authentic packet came by another path. It must not block.
func (d *Datapath) NewTunnel(addresses Addresses, path Path, strayed func(Path)) (*Tunnel, error) {
	t := &Tunnel{datapath: d, addresses: addresses, path: path, strayed: strayed}
	if err := t.enter(); err != nil {
		return nil, err
	}
	return t, nil
}

// enter takes the tunnel's addresses and SPIs, or nothing.
func (t *Tunnel) enter() error {
	d := t.datapath
	var keys []netip.Addr
	if d.options.GTP == nil {
		keys = t.addresses.keys()
	}
	d.table.Lock()
	defer d.table.Unlock()
	for _, key := range keys {
		if d.table.byAddress[key] != nil {
			return fmt.Errorf("datapath: another tunnel has the address %s", key)
		}
	}
	for i, spi := range t.spis {
		if _, taken := d.table.bySPI[spi]; taken || slices.Contains(t.spis[:i], spi) {
			return fmt.Errorf("datapath: the SPI %s is taken", spi)
		}
	}
	for _, key := range keys {
		d.table.byAddress[key] = t
	}
	for _, spi := range t.spis {
		d.table.bySPI[spi] = nil
	}
	if d.options.Offload != nil {
		t.offloaded = d.options.Offload.NewTunnel(t.addresses)
	}
	return nil
}

// Reserve returns an unused SPI for a child's uplink. [Tunnel.Remove] frees it.
func (t *Tunnel) Reserve() esp.SPI {
	table := t.datapath.table
	table.Lock()
	defer table.Unlock()
	for {
		var random [4]byte
		rand.Read(random[:])
		spi := esp.SPI(binary.BigEndian.Uint32(random[:]))
		if _, taken := table.bySPI[spi]; !taken && spi >= firstSPI {
			table.bySPI[spi] = nil
			t.spis = append(t.spis, spi)
			return spi
		}
	}
}

// Add starts to take a child's uplink, under an SPI from [Tunnel.Reserve].
// Its downlink waits for [Tunnel.Route].
func (t *Tunnel) Add(spec Child) error {
	spi := spec.Uplink.SPI
	if !slices.Contains(t.spis, spi) || t.child(spi) != nil {
		return fmt.Errorf("datapath: SPI %s is not reserved", spi)
	}
	err := spec.check()
	if err != nil {
		return err
	}
	c := &child{Child: spec, tunnel: t}
	if spec.MayHaveBeenUsed {
		c.revive(t.datapath.options.Start)
		if err = t.insertRevived(c); err == nil {
			c.wear()
		}
		return err
	}
	c.born = t.datapath.options.Start
	if t.offloaded != nil {
		if c.state, err = t.offloaded.Add(t.path, spec); err != nil {
			return err
		}
	}
	if c.offloaded = c.state != nil; !c.offloaded {
		c.state = new(State)
	}
	t.insert(c)
	return nil
}

func (t *Tunnel) insert(c *child) {
	t.change(func(table table) { table.bySPI[c.Uplink.SPI] = c })
}

// Route sets the children that carry the downlink. A packet takes the first whose selectors match.
func (t *Tunnel) Route(spis ...esp.SPI) error {
	route := make([]*child, len(spis))
	for i, spi := range spis {
		if route[i] = t.child(spi); route[i] == nil {
			return fmt.Errorf("datapath: the tunnel has no child %s", spi)
		}
	}
	t.change(func(table) {
		t.route = route
		t.markChildrenLocked()
	})
	if t.offloaded != nil {
		t.offloaded.Route(spis)
	}
	return nil
}

// Remove ends a child, or frees a reserved SPI.
func (t *Tunnel) Remove(spi esp.SPI) {
	if !slices.Contains(t.spis, spi) {
		return
	}
	c := t.child(spi)
	if slices.Contains(t.route, c) {
		var rest []esp.SPI
		for _, other := range t.route {
			if other != c {
				rest = append(rest, other.Uplink.SPI)
			}
		}
		_ = t.Route(rest...) // they are all ours
	}
	t.change(func(table table) {
		delete(table.bySPI, spi)
		t.spis = slices.DeleteFunc(t.spis, func(s esp.SPI) bool { return s == spi })
		if c != nil {
			t.earlier.add(c.state)
		}
	})
	if t.offloaded != nil && c != nil {
		t.offloaded.Remove(spi)
	}
}

// Move sends all the tunnel's children along a new path.
func (t *Tunnel) Move(path Path) {
	t.change(func(table) { t.path, t.fit = path, fit{} })
	if t.offloaded != nil {
		t.offloaded.Move(path)
	}
}

// Sequences returns the highest sequence numbers that a child has received and sent.
// A revived child has received none, and has sent the highest of all.
func (t *Tunnel) Sequences(spi esp.SPI) (uplink, downlink uint64) {
	switch c := t.child(spi); {
	case c == nil:
		return 0, 0
	case c.revival != nil:
		return 0, math.MaxUint64
	case c.isKept():
		return t.datapath.keeper.Sequences(spi)
	default:
		return c.state.window.Newest(), c.state.sequence.Load()
	}
}

// Status is safe for concurrent use, also after [Tunnel.Close].
func (t *Tunnel) Status() Status {
	table := t.datapath.table
	table.RLock()
	defer table.RUnlock()
	mode, used := Userspace, t.earlier
	if n := len(t.route); n > 0 && t.route[n-1].offloaded && !t.path.Stream {
		mode = t.datapath.Mode()
	}
	for _, spi := range t.spis {
		if c := table.bySPI[spi]; c != nil {
			used.add(c.state)
		}
	}
	return Status{mode, t.path, used.uplink, used.downlink}
}

// Close removes the tunnel and all its children.
func (t *Tunnel) Close() {
	for len(t.spis) > 0 {
		t.Remove(t.spis[0])
	}
	_ = t.SetBearers(nil) // which can clash with none
	t.change(func(table table) {
		for _, key := range t.addresses.keys() {
			if table.byAddress[key] == t {
				delete(table.byAddress, key)
			}
		}
	})
}

// child returns nil unless spi names a child of this tunnel.
func (t *Tunnel) child(spi esp.SPI) *child {
	table := t.datapath.table
	table.RLock()
	defer table.RUnlock()
	if c := table.bySPI[spi]; c != nil && c.tunnel == t {
		return c
	}
	return nil
}

func (t *Tunnel) change(apply func(table)) {
	t.datapath.table.Lock()
	defer t.datapath.table.Unlock()
	apply(t.datapath.table)
}

// Size returns how many addresses or TEIDs, and how many SPIs, the table holds.
func (d *Datapath) Size() (addresses, spis int) {
	d.table.RLock()
	defer d.table.RUnlock()
	return len(d.table.byAddress) + len(d.table.byTEID), len(d.table.bySPI)
}
