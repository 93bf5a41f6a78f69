// Package tables is what the two offloads share: the maps of bpf/tables.h, a tunnel's part of them, and the veth pair.
package tables

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"net/netip"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"epdg/datapath"
	"epdg/esp"
)

// Options configure an offload.
type Options struct {
	// Interfaces are where handsets' and PGWs' packets arrive.
	Interfaces []string
	// Endpoints are the datapath's UDP addresses.
	Endpoints []netip.AddrPort
	// TunnelDevice is the index of the TUN device of local breakout, or zero with GTP-U.
	TunnelDevice int
	// GTP is our address for GTP-U.
	GTP netip.Addr
	// Tunnels is the most that there will be.
	Tunnels int
	// MTU is as in [datapath.Options].
	MTU int
	// HandOverTrains has XDP leave trains of large packets to the forwarder, while that runs.
	HandOverTrains bool
	// Pins is a folder in a BPF file system, where the tables are pinned if that can be done.
	Pins string
	// Inherit adopts what a predecessor has left in the kernel. Without it, that is removed first.
	Inherit bool
	// Holder is a command that runs xfrm.Hold. Without one, XFRM takes no ESP in UDP while no process runs.
	Holder []string
}

// Engine does the ESP of the children that have a slot. It is called for one tunnel at a time, but for many at once.
type Engine interface {
	Takes(datapath.Child) bool
	// Install leaves nothing behind if it fails.
	Install(Place, datapath.Addresses, datapath.Path, datapath.Child) error
	Move(Place, datapath.Path)
	Uninstall(Place)
}

// ErrDeclined is how [Engine.Install] leaves the child to Go.
var ErrDeclined = errors.New("the kernel cannot take it")

// Place is a child's in the tables.
type Place struct {
	*Slot
	Index uint32
	SPI   esp.SPI // inbound
}

// Maps is to be embedded in what [Tables.Load] fills.
type Maps struct {
	Children  *ebpf.Map `ebpf:"children"`
	BySPI     *ebpf.Map `ebpf:"by_spi"`
	ByAddress *ebpf.Map `ebpf:"by_address"`
	Bearers   *ebpf.Map `ebpf:"bearers"`
	Rules     *ebpf.Map `ebpf:"rules"`
	ByTEID    *ebpf.Map `ebpf:"by_teid"`
	Endpoints *ebpf.Map `ebpf:"endpoints"`
	Dropped   *ebpf.Map `ebpf:"drops"`
}

func (m *Maps) shared() *Maps { return m }

// Objects is a pointer to a struct with [Maps] and an offload's programs.
type Objects interface{ shared() *Maps }

// Tables holds an offload's resources, from before it is loaded. The zero value is empty.
type Tables struct {
	engine    Engine
	maps      *Maps
	slots     []Slot   // the map "children", in our memory
	bearers   []bearer // likewise
	rules     []rule   // likewise
	gtp       netip.Addr
	endpoints []netip.AddrPort
	undo      []func() error // in the order of making

	freeSlots, freeBearers, freeRules slotQueue
}

// Slots is how many children the kernel takes. Rekeying and further children need some too.
func (o Options) Slots() uint32 { return uint32(o.Tunnels + o.Tunnels/4 + 64) }

// Load sizes the maps, and loads them and the programs. The programs are the caller's to [Tables.Keep].
func (s *Tables) Load(spec *ebpf.CollectionSpec, options Options, pair Pair, engine Engine, objects Objects) error {
	s.engine, s.maps, s.gtp, s.endpoints = engine, objects.shared(), options.GTP, options.Endpoints
	slots := options.Slots()
	spec.Maps["children"].MaxEntries = slots
	spec.Maps["by_spi"].MaxEntries = 2 * slots
	spec.Maps["bearers"].MaxEntries, spec.Maps["rules"].MaxEntries = 2*slots, 2*(slots+maxRules)
	if s.gtp.IsValid() {
		spec.Maps["by_teid"].MaxEntries = 2 * slots
	} else {
		spec.Maps["by_address"].MaxEntries = 2 * slots
	}
	spec.Maps["endpoints"].MaxEntries = uint32(len(s.endpoints) + 1)
	if err := errors.Join(
		spec.Variables["mtu"].Set(uint32(cmp.Or(options.MTU, math.MaxUint16))),
		spec.Variables["tunnel_ifindex"].Set(uint32(options.TunnelDevice)),
		spec.Variables["steer_to_ifindex"].Set(uint32(pair.SteerTo)),
		spec.Variables["seal_ifindex"].Set(uint32(pair.Seal)),
	); err != nil {
		return err
	}
	if err := spec.LoadAndAssign(objects, nil); err != nil {
		return err
	}
	m := s.maps
	s.Keep(m.Children, m.BySPI, m.ByAddress, m.Bearers, m.Rules, m.ByTEID, m.Endpoints, m.Dropped)
	errs := []error{
		mapArray(s, m.Children, &s.slots, &s.freeSlots), mapArray(s, m.Bearers, &s.bearers, &s.freeBearers), mapArray(s, m.Rules, &s.rules, &s.freeRules),
	}
	for _, endpoint := range s.endpoints {
		errs = append(errs, m.Endpoints.Put(newPath(datapath.Path{Local: endpoint}), uint32(0)))
	}
	return errors.Join(errs...)
}

// mapArray brings a BPF array into our memory, with all its entries free.
func mapArray[T any](s *Tables, array *ebpf.Map, entries *[]T, free *slotQueue) error {
	free.capacity = array.MaxEntries()
	memory, err := unix.Mmap(array.FD(), 0, int(free.capacity)*int(array.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return fmt.Errorf("mapping %s: %w", array, err)
	}
	s.Undo(func() error { return unix.Munmap(memory) })
	*entries = unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), free.capacity)
	return nil
}

// passUnknownSPIs is for when the map of SPIs has run full, so that Go has children which the programs do not know.
func (s *Tables) passUnknownSPIs() {
	for _, endpoint := range s.endpoints {
		_ = s.maps.Endpoints.Delete(newPath(datapath.Path{Local: endpoint})) // fails once it is gone
	}
}

// Drops implements [datapath.Offload].
func (s *Tables) Drops() datapath.Drops {
	drops := datapath.Drops{}
	var reason uint32
	var perCPU []uint64
	for entries := s.maps.Dropped.Iterate(); entries.Next(&reason, &perCPU); {
		for _, count := range perCPU {
			drops[datapath.Drop(reason)] += count
		}
	}
	return drops
}

// AttachTC puts a program first on a device's hook.
func (s *Tables) AttachTC(index int, program *ebpf.Program, hook ebpf.AttachType) error {
	attached, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: program, Attach: hook, Anchor: link.Head()})
	if err == nil {
		s.Keep(attached)
	}
	return err
}

// Keep has [Tables.Close] close the resources.
func (s *Tables) Keep(resources ...io.Closer) {
	for _, resource := range resources {
		s.Undo(resource.Close)
	}
}

// Undo has [Tables.Close] take a step.
func (s *Tables) Undo(step func() error) { s.undo = append(s.undo, step) }

// Close releases everything, the last first.
func (s *Tables) Close() error {
	var errs []error
	for _, step := range slices.Backward(s.undo) {
		errs = append(errs, step())
	}
	s.undo = nil
	return errors.Join(errs...)
}
