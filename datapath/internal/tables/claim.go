package tables

import (
	"errors"
	"io"
	"net"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"epdg/datapath"
)

var errClaimed = errors.New("another gateway in this network namespace has an offload")

// Connect opens the netlink sockets, in the calling thread's network namespace. They last as long as the tables.
func (s *Tables) Connect(families ...int) (*netlink.Handle, error) {
	handle, err := netlink.NewHandle(append(families, unix.NETLINK_ROUTE)...)
	if err != nil {
		return nil, err
	}
	s.Undo(func() error { handle.Close(); return nil })
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	s.Undo(func() error { socket.Close(); return nil })
	s.handle, s.socket = handle, &nl.SocketHandle{Socket: socket}
	return handle, nil
}

// Claim makes this the network namespace's one offload, so that whatever bears our names is a predecessor's.
// Unless that is to be inherited, it is removed now; and in any case at [Tables.Close].
// That includes what clearOwn removes, unless it is nil.
func (s *Tables) Claim(options datapath.OffloadOptions, clearOwn func() error) (err error) {
	claim, err := net.ListenPacket("unixgram", "@epdg-offload")
	if errors.Is(err, unix.EADDRINUSE) {
		return errClaimed
	}
	if err != nil {
		return err
	}
	s.Keep(claim)
	s.pins = findPins(options.Pins, s.socket.Socket.GetFd())
	clearAll := func() error {
		filters, err := s.findFilters()
		err = errors.Join(err, s.detach(filters), s.RemoveLink(SteerToName))
		if s.pins.remove(); clearOwn != nil {
			err = errors.Join(err, clearOwn())
		}
		return err
	}
	if options.Inherit {
		s.found, err = s.findFilters()
		s.inherited = len(s.found) > 0
	} else {
		err = clearAll()
	}
	if err == nil {
		s.steps = append(s.steps, step{clearAll, true})
	}
	return err
}

// Clean is [Tables.Claim] for its removal alone. Another gateway, or a want of privilege, is no error.
func (s *Tables) Clean(pins string, clearOwn func() error) error {
	err := s.Claim(datapath.OffloadOptions{Pins: pins}, clearOwn)
	if errors.Is(err, errClaimed) || errors.Is(err, os.ErrPermission) {
		return nil
	}
	return err
}

// HasLeftovers reports whether either mode has a part in the network namespace.
func (s *Tables) HasLeftovers() bool {
	filters, _ := s.findFilters()
	return len(filters) > 0 || HasLink(SteerToName)
}

// Inherited implements [datapath.Lasting].
func (s *Tables) Inherited() bool { return s.inherited }

// Warn adds to [Tables.Warnings].
func (s *Tables) Warn(warning string) { s.warnings = append(s.warnings, warning) }

// Warnings implements [datapath.Offload].
func (s *Tables) Warnings() []string { return s.warnings }

// step undoes something.
type step struct {
	undo    func() error
	lasting bool // which would outlive the process
}

// Keep has [Tables.Close] and [Tables.Leave] close the resources.
func (s *Tables) Keep(resources ...io.Closer) {
	for _, resource := range resources {
		s.Undo(resource.Close)
	}
}

// Undo has [Tables.Close] and [Tables.Leave] take a step.
func (s *Tables) Undo(undo func() error) { s.steps = append(s.steps, step{undo: undo}) }

// Leave releases only what the death of the process would.
func (s *Tables) Leave() error {
	s.steps = slices.DeleteFunc(s.steps, func(s step) bool { return s.lasting })
	return s.Close()
}

// Close releases everything, the last first.
func (s *Tables) Close() error {
	var errs []error
	for _, step := range slices.Backward(s.steps) {
		errs = append(errs, step.undo())
	}
	s.steps = nil
	return errors.Join(errs...)
}
