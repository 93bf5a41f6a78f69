package xfrm

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// ports are the sockets whose ESP the kernel takes. Each is the first on its port, and the forwarder's the second.
type ports struct {
	holder    *holder // nil if there is none
	sockets   map[netip.AddrPort]int
	unclaimed []netip.AddrPort // a predecessor's
}

// open takes the sockets of a holder that is there, or else starts one. Its failure is a matter for the next restart.
func (p *ports) open(command []string) (err error) {
	p.sockets = map[netip.AddrPort]int{}
	if p.holder, err = findHolder(); err == nil {
		var sockets []int
		if sockets, err = p.holder.ask(askForSockets); err == nil {
			for _, socket := range sockets {
				p.sockets[boundTo(socket)] = socket
			}
			p.unclaimed = slices.Collect(maps.Keys(p.sockets))
			return nil
		}
		p.holder.Close() // it may have been ending
	}
	p.holder, err = startHolder(command)
	return err
}

func boundTo(socket int) netip.AddrPort {
	switch addr, _ := unix.Getsockname(socket); addr := addr.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(addr.Addr), uint16(addr.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(addr.Addr), uint16(addr.Port))
	}
	return netip.AddrPort{}
}

func (p *ports) tellHolder() error {
	if p.holder == nil {
		return nil
	}
	return send(p.holder.UnixConn, holdSockets, slices.Collect(maps.Values(p.sockets)))
}

func (p *ports) sweep() {
	for _, local := range p.unclaimed {
		unix.Close(p.sockets[local])
		delete(p.sockets, local)
	}
	p.unclaimed = nil
	_ = p.tellHolder() // one that has gone holds none
}

// dismissHolder ends ours, or else a predecessor's.
func (p *ports) dismissHolder() error {
	h := p.holder
	if h == nil && p.sockets == nil {
		h, _ = findHolder() // if there is one
	}
	if p.holder = nil; h == nil {
		return nil
	}
	defer h.Close()
	return h.dismiss()
}

func (p *ports) Close() error {
	if closeAll(slices.Collect(maps.Values(p.sockets))); p.holder != nil {
		return p.holder.Close()
	}
	return nil
}

// Occupy implements [datapath.Keeper].
func (o *Offload) Occupy(local netip.AddrPort) (netip.AddrPort, error) {
	p := &o.ports
	if i := slices.Index(p.unclaimed, local); i >= 0 {
		p.unclaimed = slices.Delete(p.unclaimed, i, i+1)
		return local, nil
	}
	socket, err := openPort(local)
	if err != nil {
		return local, fmt.Errorf("listen udp %s: %w", local, err)
	}
	local = boundTo(socket)
	p.sockets[local] = socket
	if err := p.tellHolder(); err != nil {
		o.warnOfHolder(err)
	}
	return local, nil
}

func (o *Offload) warnOfHolder(err error) {
	o.tables.Warn("ESP in UDP will stop while no gateway runs, since no process holds its sockets: " + err.Error())
}

// openPort binds alone, so that a port which anyone else has is refused. Nothing reads the socket, and
// it gets other datagrams only while no gateway runs.
func openPort(local netip.AddrPort) (int, error) {
	socket, err := unix.Socket(int(family(local.Addr())), unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	var addr unix.Sockaddr = &unix.SockaddrInet6{Addr: local.Addr().As16(), Port: int(local.Port())}
	if local.Addr().Is4() {
		addr = &unix.SockaddrInet4{Addr: local.Addr().As4(), Port: int(local.Port())}
	}
	if err := errors.Join(
		unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_RCVBUF, 0),
		unix.SetsockoptInt(socket, unix.SOL_UDP, unix.UDP_ENCAP, unix.UDP_ENCAP_ESPINUDP),
		unix.Bind(socket, addr),
		unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1),
	); err != nil {
		unix.Close(socket)
		return 0, err
	}
	return socket, nil
}

// Share implements [datapath.Keeper].
func (o *Offload) Share(local netip.AddrPort, socket syscall.RawConn) error {
	option, program := unix.SO_ATTACH_REUSEPORT_EBPF, o.objects.ChooseSocket
	if local.Port() == 0 {
		option, program = unix.SO_ATTACH_BPF, o.objects.FilterPlain
	}
	if err := control(socket, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, option, program.FD()) }); err != nil {
		return fmt.Errorf("xfrm: sharing %s with the kernel: %w", local, err)
	}
	return nil
}
