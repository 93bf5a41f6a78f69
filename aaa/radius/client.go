package radius

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"layeh.com/radius"

	"epdg/aaa/internal/radwire"
)

// Server is one of an APN's.
type Server struct {
	Address        netip.AddrPort
	AccountingPort uint16 // zero for no accounting
	Secret         string
}

// Options configure a [Client].
type Options struct {
	// Servers has, for each APN, those to try in order.
	Servers map[string][]Server
	Name    string // our NAS-Identifier
	// Timeout is for each try; 2 s by default.
	Timeout time.Duration
	// Tries is with each server; 2 by default.
	Tries int
	// HoldDown is how long a server that has been silent is asked last; 30 s by default.
	HoldDown time.Duration
	// Requests is the most that are out to one APN's servers, each with a socket of its own; 2,048 by default.
	Requests int
	// Disconnects, if set, is where servers send Disconnect-Requests. The client closes it.
	Disconnects net.PacketConn
	// Dial replaces the UDP dialler, if it is set.
	Dial func(netip.AddrPort) (net.Conn, error)
	Log  *slog.Logger
}

// server is one port of a Server.
type server struct {
	address  netip.AddrPort
	secret   []byte
	silentAt atomic.Pointer[time.Time]
}

func (s *server) inDoubt(holdDown time.Duration) bool {
	at := s.silentAt.Load()
	return at != nil && time.Since(*at) < holdDown
}

// network is an APN's servers. It has its own limits, so that one whose servers are down holds up no other.
type network struct {
	servers  atomic.Pointer[servers]
	requests atomic.Int32
	records  records
}

type servers struct{ authentication, accounting []*server }

// Client is safe for concurrent use.
type Client struct {
	options  Options
	listener *radwire.Listener
	ctx      context.Context
	stop     context.CancelFunc
	senders  sync.WaitGroup

	mu       sync.Mutex
	networks map[string]*network
	started  map[string]*Session // by Acct-Session-Id
	closing  bool
}

// NewClient sends nothing yet.
func NewClient(options Options) *Client {
	options.Timeout, options.Log = cmp.Or(options.Timeout, 2*time.Second), cmp.Or(options.Log, slog.Default())
	options.Tries, options.HoldDown, options.Requests = cmp.Or(options.Tries, 2), cmp.Or(options.HoldDown, 30*time.Second), cmp.Or(options.Requests, 2048)
	if options.Dial == nil {
		options.Dial = func(to netip.AddrPort) (net.Conn, error) { return net.Dial("udp", to.String()) }
	}
	c := &Client{options: options, networks: map[string]*network{}, started: map[string]*Session{}}
	c.ctx, c.stop = context.WithCancel(context.Background())
	c.SetServers(options.Servers)
	if options.Disconnects != nil {
		c.listener = radwire.Listen(options.Disconnects, radwire.Service{Secrets: c.secretsOf, Handle: c.disconnect, Log: options.Log})
	}
	return c
}

// SetServers replaces those of the APNs that it has. Any other APN keeps its servers, for the sessions that are left.
func (c *Client) SetServers(byAPN map[string][]Server) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for apn, listed := range byAPN {
		var ports servers
		for _, s := range listed {
			ports.authentication = append(ports.authentication, &server{address: s.Address, secret: []byte(s.Secret)})
			if s.AccountingPort != 0 {
				ports.accounting = append(ports.accounting, &server{address: netip.AddrPortFrom(s.Address.Addr(), s.AccountingPort), secret: []byte(s.Secret)})
			}
		}
		c.networks[apn] = cmp.Or(c.networks[apn], new(network))
		c.networks[apn].servers.Store(&ports)
	}
}

// ask fails over until a server answers. A request is filled in for each, since it hides a password with the server's secret.
func (c *Client) ask(ctx context.Context, n *network, servers []*server, code radius.Code, fill func(*radius.Packet) error) (*radius.Packet, *server, error) {
	defer n.requests.Add(-1)
	if n.requests.Add(1) > int32(c.options.Requests) {
		return nil, nil, errors.New("too many RADIUS requests are out")
	}
	var sound, doubted []*server
	for _, s := range servers {
		if s.inDoubt(c.options.HoldDown) {
			doubted = append(doubted, s)
		} else {
			sound = append(sound, s)
		}
	}
	var errs []error
	for _, s := range slices.Concat(sound, doubted) {
		request := radius.New(code, s.secret)
		if err := fill(request); err != nil {
			return nil, nil, err
		}
		answer, err := c.exchange(ctx, s, request)
		if err == nil {
			s.silentAt.Store(nil)
			return answer, s, nil
		}
		if errs = append(errs, fmt.Errorf("RADIUS server %s: %w", s.address, err)); ctx.Err() != nil {
			break
		}
		s.silentAt.Store(new(time.Now()))
	}
	return nil, nil, errors.Join(errs...)
}

func (c *Client) exchange(ctx context.Context, s *server, request *radius.Packet) (*radius.Packet, error) {
	raw, err := radwire.Encode(request)
	if err != nil {
		return nil, err
	}
	conn, err := c.options.Dial(s.address)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	cause, buffer := errors.New("it did not answer; it may lack our address, or have another secret"), make([]byte, radius.MaxPacketLength)
	for range c.options.Tries {
		_ = conn.SetDeadline(time.Now().Add(c.options.Timeout)) // a closed socket fails below
		for _, err = conn.Write(raw); err == nil; {
			var n int
			if n, err = conn.Read(buffer); err != nil {
				break
			}
			answer, bad := radwire.ParseAnswer(buffer[:n], raw, s.secret)
			if bad == nil {
				return answer, nil
			}
			cause = fmt.Errorf("its answer was dropped: %w", bad)
		}
		if timeout, ok := errors.AsType[net.Error](err); !ok || !timeout.Timeout() {
			return nil, err
		}
	}
	return nil, cause
}

// Close waits until ctx ends for the accounting records that have yet to be sent.
func (c *Client) Close(ctx context.Context) {
	if c.listener != nil {
		_ = c.listener.Close() // nothing is buffered
	}
	defer context.AfterFunc(ctx, c.stop)()
	c.mu.Lock()
	c.closing = true
	c.mu.Unlock()
	c.senders.Wait()
	c.stop()
}
