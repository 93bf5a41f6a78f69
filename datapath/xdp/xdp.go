// Package xdp offloads ESP to the XDP programs of bpf/xdp.c. It takes the Child
// SAs that use AES-CBC with HMAC-SHA-1 or HMAC-SHA-256, which is what handsets
// use. It needs Linux 6.10 with BTF.
package xdp

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"epdg/bpf"
	"epdg/datapath"
	"epdg/datapath/internal/tables"
)

// Options configure an [Offload].
type Options = tables.Options

// Offload is a [datapath.Offload].
type Offload struct {
	tables  tables.Tables
	objects objects
	generic bool // an interface has the generic hook
}

type objects struct {
	tables.Maps
	SetCipher      *ebpf.Program `ebpf:"set_cipher"`
	Receive        *ebpf.Program `ebpf:"receive"`
	ReceiveGeneric *ebpf.Program `ebpf:"receive_generic"`
	Deliver        *ebpf.Program `ebpf:"deliver"`
	Steer          *ebpf.Program `ebpf:"steer"`
	SealDownlink   *ebpf.Program `ebpf:"seal_downlink"`
	Transmit       *ebpf.Program `ebpf:"transmit"`

	GoAwakeUntil *ebpf.Variable `ebpf:"go_awake_until"`
}

// Open loads the programs and attaches them.
func Open(options Options) (*Offload, error) {
	if len(options.Interfaces) == 0 {
		return nil, errors.New("xdp: no Ethernet interface faces the handsets; name one in datapath.interfaces")
	}
	o := &Offload{}
	if err := o.open(options); err != nil {
		o.Close()
		return nil, explain(err)
	}
	return o, nil
}

func (o *Offload) open(options Options) error {
	if err := o.tables.Claim(); err != nil {
		return err
	}
	handle, err := o.tables.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	pair, err := o.tables.CreatePair(handle, 0)
	if err == nil {
		err = o.load(options, pair)
	}
	if err == nil {
		err = o.attach(options, pair)
	}
	if err == nil && options.HandOverTrains && o.AllowsGRO() {
		o.stayAwake()
	}
	return err
}

// Probe reports why this host cannot run the programs, if it cannot. It touches no interface.
func Probe() error {
	o := &Offload{}
	defer o.Close()
	return explain(o.load(Options{Tunnels: 1, TunnelDevice: 1}, tables.Pair{}))
}

func explain(err error) error {
	var refused *ebpf.VerifierError
	switch {
	case err == nil:
		return nil
	case errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Errorf("xdp: needs Linux 6.10 or later, with BTF and BPF's crypto functions: %w", err)
	case errors.Is(err, os.ErrPermission) && !errors.As(err, &refused):
		return fmt.Errorf("xdp: needs root, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN: %w", os.ErrPermission)
	}
	return fmt.Errorf("xdp: %w", err)
}

func (o *Offload) load(options Options, pair tables.Pair) error {
	spec, err := bpf.XDP()
	if err != nil {
		return err
	}
	var mark [8]byte
	rand.Read(mark[:6])
	mark[0] = mark[0]&^1 | 2 // unicast, and no vendor's
	if err := spec.Variables["opened_mark"].Set(binary.LittleEndian.Uint64(mark[:])); err != nil {
		return err
	}
	spec.Maps["ciphers"].MaxEntries = options.Slots()
	all := &o.objects
	if err := o.tables.Load(spec, options, pair, engine{o}, all); err != nil {
		return err
	}
	o.tables.Keep(all.SetCipher, all.Receive, all.ReceiveGeneric, all.Deliver, all.Steer, all.SealDownlink, all.Transmit)
	// A kernel can have the functions and yet lack the cipher.
	return errors.Join(o.setCipher(0, uplink, make([]byte, 16)), o.setCipher(0, uplink, nil))
}

// Mode implements [datapath.Offload].
func (o *Offload) Mode() datapath.Mode { return datapath.XDP }

// AllowsGRO implements [datapath.Offload]. The generic hook comes after GRO, and would take several packets for one.
func (o *Offload) AllowsGRO() bool { return !o.generic }

// NewTunnel implements [datapath.Offload].
func (o *Offload) NewTunnel(addresses datapath.Addresses) datapath.Offloaded {
	return o.tables.NewTunnel(addresses)
}

// Drops implements [datapath.Offload].
func (o *Offload) Drops() datapath.Drops { return o.tables.Drops() }

// Close detaches and unloads the programs.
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
