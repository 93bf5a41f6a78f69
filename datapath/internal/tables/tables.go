package tables

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"epdg/datapath"
	"epdg/esp"
)

// Engine does the ESP of the children that have a slot. It is called for one tunnel at a time, but for many at once.
type Engine interface {
	Takes(datapath.Child) bool
	// Install leaves nothing behind if it fails.
	Install(Place, datapath.Addresses, datapath.Path, datapath.Child) error
	Move(Place, datapath.Path)
	Uninstall(Place)
	// Adopt reports whether what a predecessor has installed for that very child is whole. Move follows.
	Adopt(Place, datapath.Addresses, datapath.Child) bool
	// Sweep removes what a predecessor has installed, and Adopt has not taken.
	Sweep(unclaimed []Place)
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
	pair      Pair
	steps     []step // in the order of making
	warnings  []string

	handle    *netlink.Handle
	socket    *nl.SocketHandle
	pins      pins
	found     []filter // a predecessor's, until they are replaced
	inherited bool
	kept      map[string]*ebpf.Map
	ledger    *ledger
	ledgerID  ebpf.MapID

	sweeping sync.Mutex
	unswept  bool      // the maps are a predecessor's, and have entries that no tunnel may claim
	restored []*tunnel // meanwhile

	freeSlots, freeBearers, freeRules slotQueue
}

// Slots is how many children the kernel takes. Rekeying and further children need some too.
func Slots(o datapath.OffloadOptions) uint32 { return uint32(o.Tunnels + o.Tunnels/4 + 64) }

// Load sizes the maps, makes or inherits them, and loads the programs. The programs are the caller's to [Tables.Keep].
func (s *Tables) Load(spec *ebpf.CollectionSpec, options datapath.OffloadOptions, pair Pair, engine Engine, objects Objects) error {
	s.engine, s.maps, s.gtp, s.endpoints = engine, objects.shared(), options.GTP, options.Endpoints
	s.pair = pair
	slots := Slots(options)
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
	if err := s.openKept(spec, options); err != nil {
		return err
	}
	if mark := spec.Variables["opened_mark"]; mark != nil {
		if err := mark.Set(s.ledger.openedMark); err != nil {
			return err
		}
	}
	replacements := maps.Clone(s.kept)
	delete(replacements, ledgerName)
	if err := spec.LoadAndAssign(objects, &ebpf.CollectionOptions{MapReplacements: replacements}); err != nil {
		return err
	}
	m := s.maps
	s.Keep(m.Children, m.BySPI, m.ByAddress, m.Bearers, m.Rules, m.ByTEID, m.Endpoints, m.Dropped)
	errs := make([]error, 3)
	s.slots, errs[0] = mapArray[Slot](s, m.Children)
	s.bearers, errs[1] = mapArray[bearer](s, m.Bearers)
	s.rules, errs[2] = mapArray[rule](s, m.Rules)
	s.freeSlots = slotQueue{capacity: m.Children.MaxEntries(), everUsed: &s.ledger.slots, unswept: s.unswept}
	s.freeBearers = slotQueue{capacity: m.Bearers.MaxEntries(), everUsed: &s.ledger.bearers, unswept: s.unswept}
	s.freeRules = slotQueue{capacity: m.Rules.MaxEntries(), everUsed: &s.ledger.rules, unswept: s.unswept}
	for _, endpoint := range s.endpoints {
		errs = append(errs, m.Endpoints.Put(newPath(datapath.Path{Local: endpoint}), uint32(0)))
	}
	return errors.Join(errs...)
}

// mapArray brings a BPF array into our memory.
func mapArray[T any](s *Tables, array *ebpf.Map) ([]T, error) {
	memory, err := unix.Mmap(array.FD(), 0, int(array.MaxEntries())*int(array.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("mapping %s: %w", array, err)
	}
	s.Undo(func() error { return unix.Munmap(memory) })
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), array.MaxEntries()), nil
}

// HasInheritedMaps is for the time between [Tables.Load] and [Tables.Sweep].
func (s *Tables) HasInheritedMaps() bool { return s.unswept }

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
