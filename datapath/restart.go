package datapath

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"epdg/esp"
)

// Lasting is an [Egress] or an [Offload] whose part in the kernel can outlive the process.
type Lasting interface {
	io.Closer
	// Leave is like Close, but that part goes on working, for a successor.
	Leave() error
	// Inherited reports whether it has found a predecessor's.
	Inherited() bool
}

func leave(part io.Closer) error {
	if lasting, ok := part.(Lasting); ok {
		return lasting.Leave()
	}
	return part.Close()
}

// Abandon ends an egress or an offload after a failed start. What it has inherited goes on working, and anything else is removed.
func Abandon(part io.Closer) error {
	if lasting, ok := part.(Lasting); ok && lasting.Inherited() {
		return lasting.Leave()
	}
	return part.Close()
}

// Abandon stops forwarding after a failed start, and treats the egress and the offload as [Abandon] does. Do not close the tunnels.
func (d *Datapath) Abandon() error { return d.stop(Abandon) }

// Leave stops forwarding in Go, and leaves the kernel's part working for a successor.
// Do not close the tunnels, nor use them afterwards but for [Tunnel.Status] and [Tunnel.Save].
func (d *Datapath) Leave() error {
	d.finishTrains()
	return d.stop(leave)
}

// Restore brings a tunnel back, before [Datapath.Sweep] and [Datapath.Start]. Set its bearers next, even if it has none.
// A child that the offload still has goes on as it was. Any other is revived: it sends from a sequence number that it
// cannot have used, takes no uplink, and calls worn, which is each child's [Child.Worn], when it has traffic.
func (d *Datapath) Restore(saved SavedTunnel, strayed func(Path), worn func()) (*Tunnel, error) {
	t := &Tunnel{
		datapath: d, strayed: strayed, earlier: saved.Earlier.restore(),
		addresses: Addresses{saved.IPv4, saved.IPv6}, path: Path{saved.Local, saved.Remote, saved.Stream},
	}
	var children []*child
	for _, s := range saved.Children {
		c := &child{tunnel: t, born: s.Born, Child: Child{
			Uplink: s.Uplink.restore(), Downlink: s.Downlink.restore(), Handset: s.Handset, Network: s.Network, Packets: s.Packets, Worn: worn,
		}}
		if err := c.check(); err != nil {
			return nil, fmt.Errorf("datapath: the saved Child SA %s: %w", c.Uplink.SPI, err)
		}
		children, t.spis = append(children, c), append(t.spis, c.Uplink.SPI)
	}
	var route []esp.SPI
	for _, number := range saved.Route {
		spi := esp.SPI(number)
		if !slices.Contains(t.spis, spi) || slices.Contains(route, spi) {
			return nil, fmt.Errorf("datapath: the saved route has %s twice, or there is no such child", spi)
		}
		route = append(route, spi)
	}
	for _, spi := range saved.Reserved {
		t.spis = append(t.spis, esp.SPI(spi))
	}
	if err := t.enter(); err != nil {
		return nil, err
	}
	for i, c := range children {
		if err := t.resume(c, saved.Children[i].Used.restore()); err != nil {
			t.Close()
			return nil, err
		}
	}
	t.change(func(table table) { // unlike Route, this leaves their marks alone until the bearers are known
		for _, spi := range route {
			t.route = append(t.route, table.bySPI[spi])
		}
	})
	if t.offloaded != nil {
		t.offloaded.Route(route)
	}
	return t, nil
}

func (t *Tunnel) resume(c *child, used usage) error {
	if t.offloaded != nil && c.born != 0 {
		c.state = t.offloaded.Adopt(t.path, c.Child)
	}
	if c.offloaded = c.state != nil; !c.offloaded {
		c.revive(t.datapath.options.Start)
		c.state.uplink.set(used.uplink)
		c.state.downlink.set(used.downlink)
		return t.insertRevived(c)
	}
	for i := range c.state.trains { // what the last process was handed went with it
		c.state.trains[i].done.Store(c.state.trains[i].handed.Load())
	}
	t.insert(c)
	return nil
}

func (t *Tunnel) insertRevived(c *child) error {
	if t.offloaded != nil {
		if err := t.offloaded.Announce(c.Uplink.SPI); err != nil {
			return err
		}
	}
	t.insert(c)
	return nil
}

// Sweep removes what the offload has inherited and no restored tunnel has claimed. Call it once, before any [Datapath.NewTunnel].
func (d *Datapath) Sweep() {
	if d.options.Offload != nil {
		d.options.Offload.Sweep()
	}
}

// detach copies each child's state out of the offload's memory, which is about to go.
func (d *Datapath) detach() {
	d.table.Lock()
	defer d.table.Unlock()
	for _, c := range d.table.bySPI {
		if c != nil && c.offloaded {
			var used usage
			used.add(c.state)
			c.state, c.revival = new(State), new(revival)
			c.state.uplink.set(used.uplink)
			c.state.downlink.set(used.downlink)
		}
	}
}

func (d *Datapath) stop(end func(io.Closer) error) error {
	var errs []error
	for _, conn := range d.sockets {
		errs = append(errs, conn.Close())
	}
	if d.gtp != nil {
		errs = append(errs, d.gtp.Close())
	}
	if d.options.Egress != nil {
		errs = append(errs, end(d.options.Egress))
	}
	d.loops.Wait()
	if d.options.Offload != nil {
		d.detach()
		errs = append(errs, end(d.options.Offload))
	}
	return errors.Join(errs...)
}
