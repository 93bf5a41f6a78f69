package radwire

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"
	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
)

// Limits of a listener.
const (
	maxHandlers = 1024
	maxAnswers  = 1 << 14 // kept for repeated requests, in each of two generations
	answerTime  = 15 * time.Second
)

// Service is what a [Listener] serves.
type Service struct {
	// Secrets returns those that an address may use.
	Secrets func(netip.Addr) [][]byte
	// Handle returns the answer to an authentic request, or nil for none. Each call has a goroutine of its own.
	Handle func(from netip.Addr, request *radius.Packet) *radius.Packet
	Log    *slog.Logger
}

// requestKey is RFC 5080 2.2.2.
type requestKey struct {
	from          netip.AddrPort
	identifier    byte
	authenticator [16]byte
}

// Listener answers requests.
type Listener struct {
	Service
	conn      net.PacketConn
	workers   sync.WaitGroup
	handlers  chan struct{}
	strangers *rate.Limiter // of log lines

	mu             sync.Mutex
	answers, older map[requestKey][]byte // nil while it is being handled
	turned         time.Time
}

// Listen takes over conn.
func Listen(conn net.PacketConn, service Service) *Listener {
	l := &Listener{Service: service, conn: conn, handlers: make(chan struct{}, maxHandlers), strangers: rate.NewLimiter(1, 10)}
	l.workers.Go(func() {
		for buffer := make([]byte, radius.MaxPacketLength); ; {
			n, from, err := conn.ReadFrom(buffer)
			if errors.Is(err, net.ErrClosed) {
				return
			}
			if udp, ok := from.(*net.UDPAddr); ok && err == nil {
				l.complain(udp, l.receive(udp, buffer[:n]))
			}
		}
	})
	return l
}

func (l *Listener) complain(from net.Addr, cause error) {
	if cause != nil && l.strangers.Allow() {
		l.Log.Warn("a RADIUS request was dropped", "peer", from, "cause", cause)
	}
}

func (l *Listener) receive(from *net.UDPAddr, raw []byte) error {
	client := from.AddrPort().Addr().Unmap().WithZone("")
	var request *radius.Packet
	err := errors.New("its address is not listed")
	for _, secret := range l.Secrets(client) {
		if request, err = ParseRequest(raw, secret); err == nil {
			break
		}
	}
	if err != nil {
		return err
	}
	if len(l.handlers) == cap(l.handlers) {
		return errors.New("too many are being handled")
	}
	key := requestKey{from.AddrPort(), request.Identifier, request.Authenticator}
	if answer, repeated := l.recall(key); repeated {
		return l.send(answer, from)
	}
	l.handlers <- struct{}{}
	l.workers.Go(func() {
		defer func() { <-l.handlers }()
		answer, err := l.answer(client, request)
		l.mu.Lock()
		l.answers[key] = answer
		l.mu.Unlock()
		l.complain(from, errors.Join(err, l.send(answer, from)))
	})
	return nil
}

func (l *Listener) send(answer []byte, to net.Addr) (err error) {
	if answer != nil {
		_, err = l.conn.WriteTo(answer, to)
	}
	return err
}

// recall notes a request that is new.
func (l *Listener) recall(key requestKey) (answer []byte, repeated bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.answers) >= maxAnswers || time.Since(l.turned) >= answerTime {
		l.answers, l.older, l.turned = map[requestKey][]byte{}, l.answers, time.Now()
	}
	if answer, repeated = l.answers[key]; !repeated {
		answer, repeated = l.older[key]
		l.answers[key] = answer
	}
	return answer, repeated
}

// answer lets a fault fail one request and no other.
func (l *Listener) answer(client netip.Addr, request *radius.Packet) (_ []byte, err error) {
	defer func() {
		if fault := recover(); fault != nil {
			err = fmt.Errorf("internal error: %v", fault)
		}
	}()
	answer := l.Handle(client, request)
	if answer == nil {
		return nil, fmt.Errorf("its %s is not served", request.Code)
	}
	for _, a := range request.Attributes {
		if a.Type == rfc2865.ProxyState_Type {
			answer.Add(a.Type, a.Attribute)
		}
	}
	return Encode(answer)
}

// Close returns once the handlers are done.
func (l *Listener) Close() error {
	err := l.conn.Close()
	l.workers.Wait()
	return err
}
