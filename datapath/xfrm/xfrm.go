// Package xfrm has the kernel's own IPsec do the ESP of Child SAs, and tc programs the rest. bpf/xfrm.c has the picture.
package xfrm

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"epdg/bpf"
	"epdg/datapath"
	"epdg/datapath/internal/tables"
	"epdg/esp"
	"epdg/internal/netdev"
)

const (
	deviceName = "epdg-xfrm"
	// ourID marks every state and policy as ours, and keeps them from any other traffic. It spells "epdg".
	ourID = 0x65706467
	// ourNumber is that of a routing table, and the priority of its rule.
	ourNumber = 245
	// anyMTU keeps our own devices from limiting a packet.
	anyMTU = 65000
)

// Options configure an [Offload]. Only with GTP-U does it use the interfaces.
type Options = tables.Options

// Offload is a [datapath.Keeper].
type Offload struct {
	tables  tables.Tables
	objects objects
	handle  *netlink.Handle // for links, routes and policies
	states  *stateSocket
	lacking Lacking
	wire    *wire
	monitor *monitor
	drops   *dropCounts
	loops   sync.WaitGroup

	moving sync.RWMutex // held while any child's states are being replaced
	mu     sync.Mutex
	bySPI  map[esp.SPI]*child
}

type objects struct {
	tables.Maps
	ChooseSocket *ebpf.Program `ebpf:"choose_socket"`
	FilterPlain  *ebpf.Program `ebpf:"filter_plain"`
	Opened       *ebpf.Program `ebpf:"opened"`
	FromHost     *ebpf.Program `ebpf:"from_host"`
	FromPGW      *ebpf.Program `ebpf:"from_pgw"`
	Dispatch     *ebpf.Program `ebpf:"dispatch"`
}

// Open clears away what a crash has left, and sets up the device and the programs.
func Open(options Options) (*Offload, error) {
	o := &Offload{bySPI: map[esp.SPI]*child{}}
	if err := o.open(options); err != nil {
		o.Close()
		return nil, explain(err)
	}
	return o, nil
}

func (o *Offload) open(options Options) (err error) {
	if err := cmp.Or(o.connect(options.Endpoints), o.tables.Claim()); err != nil {
		return err
	}
	if err := removeStates(o.handle, o.states); err != nil {
		return fmt.Errorf("removing the old states and policies: %w", err)
	}
	o.tables.Undo(func() error { return removeStates(o.handle, o.states) })
	device := &netlink.Xfrmi{LinkAttrs: netlink.LinkAttrs{Name: deviceName, MTU: anyMTU}, Ifid: ourID}
	if err := o.tables.AddLink(o.handle, device); err != nil {
		return explainDevice(err)
	}
	pair, err := o.tables.CreatePair(o.handle, anyMTU)
	if err != nil {
		return err
	}
	if err := o.load(options, pair, device.Index); err != nil {
		return err
	}
	// Joined packets would have one mark, though they may be from two handsets.
	if err := errors.Join(
		o.tables.AttachTC(device.Index, o.objects.Opened, ebpf.AttachTCXIngress), o.tables.AttachTC(pair.Seal, o.objects.Dispatch, ebpf.AttachTCXIngress),
		netdev.DisableGRO(deviceName), netdev.UpQuietly(o.handle, device), o.routeIPv6(device.Index),
	); err != nil {
		return fmt.Errorf("setting up %s: %w", deviceName, err)
	}
	if err := o.attach(options); err != nil {
		return err
	}
	return o.listen(pair)
}

// connect opens the netlink sockets, and finds out what the kernel can do.
func (o *Offload) connect(endpoints []netip.AddrPort) (err error) {
	if o.states, err = openStateSocket(); err != nil {
		return err
	}
	o.tables.Keep(o.states)
	if o.handle, err = o.tables.NewHandle(unix.NETLINK_ROUTE, unix.NETLINK_XFRM); err != nil {
		return err
	}
	o.lacking, err = probeSuites(o.states, endpoints)
	return err
}

func (o *Offload) load(options Options, pair tables.Pair, device int) error {
	spec, err := bpf.XFRM()
	if err == nil {
		err = spec.Variables["xfrm_ifindex"].Set(uint32(device))
	}
	all := &o.objects
	if err == nil {
		err = o.tables.Load(spec, options, pair, engine{o}, all)
	}
	if err == nil {
		o.tables.Keep(all.ChooseSocket, all.FilterPlain, all.Opened, all.FromHost, all.FromPGW, all.Dispatch)
	}
	return err
}

func (o *Offload) attach(options Options) error {
	if !options.GTP.IsValid() {
		if err := o.tables.AttachTC(options.TunnelDevice, o.objects.FromHost, ebpf.AttachTCXEgress); err != nil {
			return fmt.Errorf("attaching to the tunnel device: %w", err)
		}
		return nil
	}
	for _, name := range options.Interfaces {
		device, err := tables.Ethernet(name)
		if err == nil {
			err = o.tables.AttachTC(device.Index, o.objects.FromPGW, ebpf.AttachTCXIngress)
		}
		if err != nil {
			return fmt.Errorf("attaching to %s: %w", name, err)
		}
	}
	return nil
}

// routeIPv6 answers the route lookup that the xfrm interface makes for a packet which has had none. IPv4 needs no answer.
func (o *Offload) routeIPv6(device int) error {
	rule := netlink.NewRule()
	rule.Family, rule.OifName, rule.Table, rule.Priority = netlink.FAMILY_V6, deviceName, ourNumber, ourNumber
	err := o.handle.RuleAdd(rule)
	if errors.Is(err, unix.EAFNOSUPPORT) { // a host without IPv6
		return nil
	}
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	o.tables.Undo(func() error { return o.handle.RuleDel(rule) })
	err = o.handle.RouteAdd(&netlink.Route{Dst: netdev.IPNet(netip.PrefixFrom(netip.IPv6Unspecified(), 0)), LinkIndex: device, Table: ourNumber})
	if errors.Is(err, unix.EACCES) { // one that has it turned off
		return nil
	}
	return err
}

func (o *Offload) listen(pair tables.Pair) (err error) {
	o.tables.Undo(func() error { o.loops.Wait(); return nil })
	if o.wire, err = openWire(pair.SteerTo); err != nil {
		return err
	}
	o.tables.Keep(o.wire)
	if o.monitor, err = openMonitor(); err != nil {
		return err
	}
	o.drops = openDropCounts()
	o.tables.Keep(o.monitor, o.drops)
	return nil
}

// Start implements [datapath.Keeper].
func (o *Offload) Start(events datapath.Events) {
	o.loops.Go(func() { o.wire.run(events) })
	o.loops.Go(func() { o.monitor.run(events) })
}

// Seal implements [datapath.Keeper].
func (o *Offload) Seal(spi esp.SPI, inner []byte) error {
	o.moving.RLock()
	defer o.moving.RUnlock()
	if c := o.child(spi); c == nil || c.broken.Load() {
		return errors.New("xfrm: the Child SA has no states")
	}
	return o.wire.send(spi, inner)
}

// Lacking returns the algorithms whose Child SAs are left to the forwarder.
func (o *Offload) Lacking() Lacking { return o.lacking }

// Mode implements [datapath.Offload].
func (o *Offload) Mode() datapath.Mode { return datapath.XFRM }

// AllowsGRO implements [datapath.Offload]. Joined datagrams would all go to the socket that the first is for.
func (o *Offload) AllowsGRO() bool { return false }

// NewTunnel implements [datapath.Offload].
func (o *Offload) NewTunnel(addresses datapath.Addresses) datapath.Offloaded {
	return o.tables.NewTunnel(addresses)
}

// Drops implements [datapath.Offload].
func (o *Offload) Drops() datapath.Drops {
	drops := o.tables.Drops()
	o.drops.addTo(drops)
	return drops
}

// Close removes all that is ours from the kernel.
func (o *Offload) Close() error { return o.tables.Close() }

// Sweep implements [datapath.Offload].
func (o *Offload) Sweep() {}

// Warnings implements [datapath.Offload].
func (o *Offload) Warnings() []string { return nil }

// Leave implements [datapath.Lasting].
func (o *Offload) Leave() error { return o.Close() }

// Inherited implements [datapath.Lasting].
func (o *Offload) Inherited() bool { return false }

// Clean removes what a predecessor has left in this mode, unless a gateway with an offload runs in the network namespace.
func Clean(pins string) error { return nil }
