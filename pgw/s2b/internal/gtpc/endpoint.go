package gtpc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"runtime/debug"
	"sync"
	"time"
)

// Limits of an endpoint.
const (
	maxPending  = 1 << 16 // our requests without a response
	maxHandlers = 1 << 12 // peers' requests being handled

	commandBit = 1 << 23 // of a sequence number
)

// Errors of a request.
var (
	ErrSilent = errors.New("no response")
	ErrBusy   = errors.New("too many GTP-C requests are waiting")
)

// Timers are those of TS 29.274 7.6 and 7.1.1.
type Timers struct {
	T3   time.Duration // between tries
	N3   int           // tries in all
	Echo time.Duration
	// DeadAfter is how many echo requests in a row a peer must miss before all that it shares is given up (TS 23.007 20.2).
	DeadAfter int
}

// Owner is what an endpoint serves.
type Owner interface {
	// Handle answers a new request, or returns nil. Each call has a goroutine of its own.
	Handle(peer netip.Addr, request *Message) *Message
	// Late takes a response that no request waits for, from a peer that is held. It must not block.
	Late(peer netip.Addr, response *Message)
	// Forget drops the sessions of a peer's earlier lives, since it has lost them or is gone. It must not block.
	Forget(peer netip.Addr, before Life, cause error)
}

// Endpoint sends and receives at one address. It is safe for concurrent use.
type Endpoint struct {
	conn     net.PacketConn
	restarts uint8
	timers   Timers
	owner    Owner
	log      *slog.Logger
	handlers chan struct{}
	ctx      context.Context
	stop     context.CancelFunc
	workers  sync.WaitGroup

	mu       sync.Mutex // never held while the owner is called
	sequence uint32
	pending  map[transaction]*waiter
	answered answerCache
	paths    map[netip.Addr]*path
}

type transaction struct {
	peer     netip.Addr
	sequence uint32
}

type waiter struct {
	request  Type
	response chan *Message
}

// NewEndpoint takes over conn. Restarts is this node's restart counter.
func NewEndpoint(conn net.PacketConn, restarts uint8, timers Timers, owner Owner, log *slog.Logger) *Endpoint {
	e := &Endpoint{
		conn: conn, restarts: restarts, timers: timers, owner: owner, log: log, handlers: make(chan struct{}, maxHandlers),
		sequence: rand.Uint32(), pending: map[transaction]*waiter{}, answered: newAnswerCache(), paths: map[netip.Addr]*path{},
	}
	e.ctx, e.stop = context.WithCancel(context.Background())
	return e
}

// Start begins to receive.
func (e *Endpoint) Start() {
	e.workers.Go(func() {
		for buffer := make([]byte, maxMessageLen); e.ctx.Err() == nil; {
			n, from, _ := e.conn.ReadFrom(buffer)
			if udp, ok := from.(*net.UDPAddr); ok && udp != nil {
				e.contain(func() {
					e.receive(netip.AddrPortFrom(udp.AddrPort().Addr().Unmap(), uint16(udp.Port)), bytes.Clone(buffer[:n]))
				})
			}
		}
	})
}

// Go runs a task that [Endpoint.Close] will wait for, unless that has begun.
func (e *Endpoint) Go(task func(context.Context)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.goLocked(task)
}

func (e *Endpoint) goLocked(task func(context.Context)) {
	if e.ctx.Err() == nil {
		e.workers.Go(func() { e.contain(func() { task(e.ctx) }) })
	}
}

// contain lets a fault fail one message and no other.
func (e *Endpoint) contain(step func()) {
	defer func() {
		if fault := recover(); fault != nil {
			e.log.Error("internal error on S2b", "cause", fault, "stack", string(debug.Stack()))
		}
	}()
	step()
}

// Close fails the requests that are out, and waits for the handlers.
func (e *Endpoint) Close() error {
	e.mu.Lock()
	e.stop()
	e.mu.Unlock()
	err := e.conn.Close()
	e.workers.Wait()
	return err
}

// Recovery returns the IE with our restart counter.
func (e *Endpoint) Recovery() IE { return recovery.With(e.restarts) }

// send drops what the kernel will not take, as the network might.
func (e *Endpoint) send(to netip.AddrPort, raw []byte) {
	_, _ = e.conn.WriteTo(raw, net.UDPAddrFromAddrPort(to))
}

// Request sends a request until it has its response. That to a command is the request that it triggers, if it succeeds.
func (e *Endpoint) Request(ctx context.Context, peer netip.Addr, request *Message) (*Message, error) {
	w := &waiter{request.Type, make(chan *Message, 1)}
	id, err := e.begin(peer, request, w)
	if err != nil {
		return nil, err
	}
	raw := request.Marshal()
	for try := 0; try < e.timers.N3 && err == nil; try++ {
		e.tap(request, true, netip.AddrPortFrom(peer, Port), raw)
		e.send(netip.AddrPortFrom(peer, Port), raw)
		select {
		case response := <-w.response:
			return e.checked(request, response)
		case <-time.After(e.timers.T3):
		case <-ctx.Done():
			err = context.Cause(ctx)
		case <-e.ctx.Done():
			err = net.ErrClosed
		}
	}
	if e.takeWaiter(id, func(other *waiter) bool { return other == w }) == nil { // the response has just come
		return e.checked(request, <-w.response)
	}
	if err == nil {
		err = fmt.Errorf("%w to %d tries", ErrSilent, e.timers.N3)
	}
	return nil, err
}

func (e *Endpoint) checked(request, response *Message) (*Message, error) {
	if !response.Type.isRequest() { // else its handler has it too
		e.Tap(response, request.Listener)
	}
	if response.damaged {
		return nil, errors.New("the response is malformed")
	}
	return response, nil
}

func (e *Endpoint) begin(peer netip.Addr, request *Message, w *waiter) (transaction, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if triggered := request.sequence&commandBit != 0; !triggered {
		e.sequence++
		if request.sequence = e.sequence % commandBit; request.Type == ModifyBearerCommand {
			request.sequence |= commandBit
		}
	}
	id := transaction{peer, request.sequence}
	if len(e.pending) == maxPending || e.pending[id] != nil {
		return id, ErrBusy
	}
	e.pending[id] = w
	return id, nil
}

func (e *Endpoint) takeWaiter(id transaction, fits func(*waiter) bool) *waiter {
	e.mu.Lock()
	defer e.mu.Unlock()
	w := e.pending[id]
	if w == nil || !fits(w) {
		return nil
	}
	delete(e.pending, id)
	return w
}

func (e *Endpoint) receive(from netip.AddrPort, raw []byte) {
	m, err := Parse(raw)
	if err != nil {
		return
	}
	m.from, m.raw = from, raw
	w := e.takeWaiter(transaction{from.Addr(), m.sequence}, func(w *waiter) bool {
		return m.Type == w.request+1 || m.Type == UpdateBearerRequest && w.request == ModifyBearerCommand
	})
	if w != nil {
		defer func() { w.response <- m }() // after any restart has been dealt with
	}
	held := e.hear(from.Addr(), m, w != nil)
	switch {
	case m.Type == EchoRequest:
		e.send(from, m.Response(0, e.Recovery()).Marshal())
	case m.Type.isRequest() && m.damaged:
		e.send(from, m.Response(0, InvalidLength.IE()).Marshal())
	case m.Type.isRequest():
		e.serve(from, m, raw)
	case w == nil && held:
		e.owner.Late(from.Addr(), m)
	}
}

// serve handles a request once, however often it comes. When it is too busy, the peer's next try must do.
func (e *Endpoint) serve(from netip.AddrPort, request *Message, raw []byte) {
	e.mu.Lock()
	defer e.mu.Unlock()
	id := e.answered.identify(from.Addr(), raw)
	if response, seen := e.answered.find(id); seen {
		if response != nil {
			e.send(from, response)
		}
		return
	}
	if len(e.handlers) == cap(e.handlers) {
		return
	}
	e.handlers <- struct{}{}
	e.answered.begin(id)
	e.goLocked(func(context.Context) {
		var answer []byte
		// A rejection with no TEID has changed nothing. Strangers get those, and must not fill the cache.
		keep := true
		defer func() {
			<-e.handlers
			e.mu.Lock()
			defer e.mu.Unlock()
			e.answered.finish(id, answer, keep)
		}()
		if response := e.owner.Handle(from.Addr(), request); response != nil {
			answer, keep = response.Marshal(), response.TEID != 0
			e.tap(response, true, from, answer)
			e.send(from, answer)
		}
	})
}
