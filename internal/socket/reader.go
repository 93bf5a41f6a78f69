package socket

import (
	"errors"
	"net"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Datagram is one received message.
type Datagram struct {
	Peer netip.AddrPort
	Data []byte
}

// Reader receives from one socket. It is not safe for concurrent use.
type Reader struct {
	conn      *Conn
	space     []byte
	headers   [batchSize]mmsghdr
	envelopes [batchSize]envelope
	received  int
	datagrams []Datagram
	receive   func(fd uintptr) bool // made once, since a method value allocates
}

// NewReader returns a reader with buffers of its own.
func (c *Conn) NewReader() *Reader {
	r := &Reader{conn: c, space: make([]byte, batchSize*maxDatagram), received: batchSize}
	r.receive = func(fd uintptr) bool {
		n, errno := mmsg(unix.SYS_RECVMMSG, fd, r.headers[:])
		if errno == 0 {
			r.received = n
		} else if c.plain {
			discardErrors(fd)
		}
		// Any other error is about one datagram or one peer, and the caller just reads again.
		return errno != unix.EAGAIN
	}
	return r
}

// Read waits for datagrams, which stay valid until the next call. It fails
// only when the socket is closed.
func (r *Reader) Read() ([]Datagram, error) {
	for i := range r.received {
		r.envelopes[i].controls[0].value = 0
		r.headers[i] = r.envelopes[i].header(r.buffer(i))
		r.headers[i].SetControllen(controlLen)
	}
	r.received, r.datagrams = 0, r.datagrams[:0]
	if err := r.conn.raw.Read(r.receive); errors.Is(err, net.ErrClosed) {
		return nil, err
	}
	for i := range r.received {
		r.split(&r.envelopes[i], r.buffer(i)[:r.headers[i].length])
	}
	return r.datagrams, nil
}

// discardErrors empties the queue of ICMP errors, which would fill the socket's buffer.
func discardErrors(fd uintptr) {
	var nowhere unix.Msghdr
	for errno := unix.Errno(0); errno == 0; {
		_, _, errno = unix.Syscall(unix.SYS_RECVMSG, fd, uintptr(unsafe.Pointer(&nowhere)), unix.MSG_ERRQUEUE|unix.MSG_DONTWAIT)
	}
}

func (r *Reader) buffer(i int) []byte { return r.space[i*maxDatagram:][:maxDatagram] }

// split undoes GRO.
func (r *Reader) split(e *envelope, data []byte) {
	peer := e.getPeer()
	if r.conn.plain && peer.Addr().Is4() {
		data = data[data[0]&0x0f*4:] // the kernel has checked this header
	}
	for size := int(e.controls[0].value); size > 0 && len(data) > size; data = data[size:] {
		r.datagrams = append(r.datagrams, Datagram{peer, data[:size:size]})
	}
	r.datagrams = append(r.datagrams, Datagram{peer, data})
}
