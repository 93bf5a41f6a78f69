package tables

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"

	"epdg/datapath"
)

// meaning must be raised when the entries of a kept map, or the ledger, change their sense but not their layout.
const meaning = 1

const ledgerName = "ledger"

// keptMaps pass to a successor. Only XDP has the last, so the modes never take each other's.
var keptMaps = [...]string{"children", "by_spi", "by_address", "by_teid", "bearers", "rules", "ciphers"}

// ledger is the one value of a map that tells a successor about the others.
type ledger struct {
	digest                [sha256.Size]byte // of all that must stay the same
	openedMark            [8]byte
	slots, bearers, rules uint32 // how many entries have ever been used
	ids                   [len(keptMaps)]ebpf.MapID
}

func digestOf(spec *ebpf.CollectionSpec, options datapath.OffloadOptions) [sha256.Size]byte {
	digest := sha256.New()
	fmt.Fprintln(digest, meaning, options.GTP)
	for _, name := range keptMaps {
		if m := spec.Maps[name]; m != nil {
			fmt.Fprintln(digest, name, uint32(m.Type), m.Flags, m.MaxEntries)
			describe(digest, m.Key)
			describe(digest, m.Value)
		}
	}
	return [sha256.Size]byte(digest.Sum(nil))
}

func describe(w io.Writer, t btf.Type) {
	size, _ := btf.Sizeof(t) // what a map holds has one
	fmt.Fprintln(w, size)
	var members []btf.Member
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Array:
		describe(w, t.Type)
	case *btf.Struct:
		members = t.Members
	case *btf.Union:
		members = t.Members
	}
	for _, member := range members {
		fmt.Fprintln(w, member.Name, member.Offset, member.BitfieldSize)
		describe(w, member.Type)
	}
}

// openKept takes the predecessor's maps if they are what spec calls for, and else makes new ones.
func (s *Tables) openKept(spec *ebpf.CollectionSpec, options datapath.OffloadOptions) error {
	digest := digestOf(spec, options)
	// Of its filters, that on the veth pair is the first to be replaced.
	if i := slices.IndexFunc(s.found, func(f filter) bool { return f.LinkIndex == s.pair.Seal }); i >= 0 {
		err := s.inheritKept(s.found[i].ledger, digest)
		if s.unswept = err == nil; s.unswept {
			return nil
		}
		s.Warn("the kernel's tables are not taken over, so each Child SA must be rekeyed: " + err.Error())
	}
	s.kept = map[string]*ebpf.Map{}
	book, err := ebpf.NewMap(&ebpf.MapSpec{Name: ledgerName, Type: ebpf.Array, Flags: unix.BPF_F_MMAPABLE, KeySize: 4, ValueSize: uint32(unsafe.Sizeof(ledger{})), MaxEntries: 1})
	if err == nil {
		err = s.useLedger(book)
	}
	if err != nil {
		return err
	}
	s.ledger.digest = digest
	mark := s.ledger.openedMark[:6]
	rand.Read(mark)
	mark[0] = mark[0]&^1 | 2 // unicast, and no vendor's
	for i, name := range keptMaps {
		if spec.Maps[name] == nil {
			continue
		}
		m, err := ebpf.NewMap(spec.Maps[name])
		if err != nil {
			return fmt.Errorf("map %s: %w", name, err)
		}
		s.Keep(m)
		s.kept[name], s.ledger.ids[i] = m, mapID(m)
	}
	return nil
}

var errChanged = errors.New("their layout, their size, the mode or the GTP-U address has changed")

func (s *Tables) inheritKept(id ebpf.MapID, digest [sha256.Size]byte) error {
	s.kept = map[string]*ebpf.Map{}
	book, err := s.pins.open(ledgerName, id)
	if err != nil {
		return fmt.Errorf("they are not pinned, nor found by their IDs: %w", err)
	}
	if err := s.useLedger(book); err != nil {
		return err
	}
	if s.ledger.digest != digest {
		return errChanged
	}
	found := map[string]*ebpf.Map{}
	for i, name := range keptMaps {
		if s.ledger.ids[i] == 0 {
			continue
		}
		m, err := s.pins.open(name, s.ledger.ids[i])
		if err != nil {
			for _, m := range found {
				m.Close()
			}
			return fmt.Errorf("%s is not pinned, nor found by its ID: %w", name, err)
		}
		found[name] = m
	}
	for name, m := range found {
		s.Keep(m)
		s.kept[name] = m
	}
	return nil
}

func (s *Tables) useLedger(book *ebpf.Map) error {
	s.Keep(book)
	if uintptr(book.ValueSize()) != unsafe.Sizeof(ledger{}) {
		return errChanged
	}
	only, err := mapArray[ledger](s, book)
	if err == nil {
		s.ledger, s.ledgerID, s.kept[ledgerName] = &only[0], mapID(book), book
	}
	return err
}

// Install attaches the programs, and sees to it that a successor will find the maps. The first hook is that of the veth pair.
func (s *Tables) Install(hooks ...Hook) (generic bool, err error) {
	for _, m := range s.kept { // which then last as long as that program, even those that it does not use
		if err := hooks[0].TC.BindMap(m); err != nil {
			return false, err
		}
	}
	if generic, err = s.Attach(hooks...); err != nil {
		return false, err
	}
	if !s.unswept {
		s.pins.remove()
	}
	if err := s.pins.pin(s.kept, s.pair.Seal); err != nil {
		if book, byID := ebpf.NewMapFromID(s.ledgerID); byID == nil {
			book.Close()
		} else {
			s.Warn(fmt.Sprintf("after a restart each Child SA will have to be rekeyed: the kernel's tables cannot be pinned (%v), and it takes CAP_SYS_ADMIN to find them without", err))
		}
	}
	return generic, nil
}
