package aaa

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Options configure a [Client].
type Options struct {
	Interface   Interface
	Host, Realm string // ours
	// DestinationRealm is the AAA server's. The default is Realm.
	DestinationRealm string
	Peers            []Peer
	// Timeout is for each request; 5 s by default.
	Timeout time.Duration
	// Watchdog is the silence after which a peer is asked for a sign, and then has for giving it; 30 s by default.
	Watchdog time.Duration
	// One request has so many Tries, Timeouts among those, and Redirects; 8, 2 and 3 by default.
	Tries, Timeouts, Redirects int
	// Reconnect is the longest wait between attempts to reach a peer; 10 s by default.
	Reconnect time.Duration
	// Dial replaces the TCP dialler, if it is set.
	Dial func(ctx context.Context, address string) (net.Conn, error)
	Log  *slog.Logger
}

// Peer is an AAA server, or an agent in front of some.
type Peer struct {
	Address string // a host and a port
	SCTP    bool
	// TLS, if set, begins before Diameter does (RFC 6733 2.1). Without a ServerName, the address's host is expected.
	TLS *tls.Config
	// New sessions are shared by weight among the peers with the lowest priority that are up.
	Priority, Weight int
	// Agent says that it passes requests on to other hosts. A relay says so itself, and a proxy shows it once it has.
	Agent bool
}

// Client keeps connections to its peers. It is safe for concurrent use.
type Client struct {
	options  Options
	dialect  dialect
	ctx      context.Context
	stop     context.CancelFunc
	keepers  sync.WaitGroup
	epoch    int64
	sessions atomic.Uint32
	instance uint32 // sets this process's sessions apart from those of one that started in the same second

	mu      sync.Mutex
	peers   []*peer // replaced, never changed
	byID    map[string]*Session
	endings endings
	closing bool
	closed  chan struct{} // as soon as that is set
}

// NewClient starts to connect.
func NewClient(options Options) *Client {
	options.DestinationRealm = cmp.Or(options.DestinationRealm, options.Realm)
	options.Timeout = cmp.Or(options.Timeout, 5*time.Second)
	options.Tries, options.Timeouts, options.Redirects = cmp.Or(options.Tries, 8), cmp.Or(options.Timeouts, 2), cmp.Or(options.Redirects, 3)
	options.Reconnect = cmp.Or(options.Reconnect, 10*time.Second)
	options.Log = cmp.Or(options.Log, slog.Default())
	if options.Dial == nil {
		options.Dial = func(ctx context.Context, address string) (net.Conn, error) {
			return (&net.Dialer{}).DialContext(ctx, "tcp", address)
		}
	}
	c := &Client{options: options, dialect: dialects[options.Interface], epoch: time.Now().Unix(), instance: rand.Uint32(), byID: map[string]*Session{}, closed: make(chan struct{})}
	c.ctx, c.stop = context.WithCancel(context.Background())
	c.SetPeers(options.Peers)
	return c
}

// SetPeers connects to those that are new, and takes leave of those that are gone. One that is reached as before keeps
// its connection, and has its new TLS settings for the next.
func (c *Client) SetPeers(listed []Peer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var peers []*peer
	for _, settings := range listed {
		settings.Weight = cmp.Or(settings.Weight, 1)
		i := slices.IndexFunc(c.peers, func(p *peer) bool { return !p.learned && p.settings.Load().isReachedAs(settings) })
		if i >= 0 {
			c.peers[i].settings.Store(&settings)
			peers = append(peers, c.peers[i])
		} else if !c.closing {
			p := c.newPeer(settings)
			peers = append(peers, p)
			c.keepers.Go(func() { c.keep(p) })
		}
	}
	for _, p := range c.peers {
		if p.learned {
			peers = append(peers, p)
		} else if !slices.Contains(peers, p) {
			p.drop()
		}
	}
	c.peers = peers
}

func (p Peer) isReachedAs(other Peer) bool {
	return p.Address == other.Address && p.SCTP == other.SCTP && (p.TLS == nil) == (other.TLS == nil)
}

// AwaitPeers returns once each peer has been tried, or ctx ends.
func (c *Client) AwaitPeers(ctx context.Context) {
	for _, p := range c.allPeers() {
		select {
		case <-p.tried:
		case <-ctx.Done():
		}
	}
}

func (c *Client) allPeers() []*peer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.peers
}

// Ready reports whether a peer is up.
func (c *Client) Ready() bool {
	return slices.ContainsFunc(c.allPeers(), func(p *peer) bool { return !p.learned && p.conn.Load() != nil })
}

// Peers reports for each configured address whether it is up.
func (c *Client) Peers() map[string]bool {
	up := map[string]bool{}
	for _, p := range c.allPeers() {
		if !p.learned {
			up[p.address()] = p.conn.Load() != nil
		}
	}
	return up
}

// newSessionID is RFC 6733 8.8.
func (c *Client) newSessionID() string {
	return fmt.Sprintf("%s;%d;%d;%08x", c.options.Host, uint32(c.epoch), c.sessions.Add(1), c.instance)
}

// Close waits for the terminations of ended sessions until ctx ends, then takes leave of the peers.
func (c *Client) Close(ctx context.Context) {
	defer context.AfterFunc(ctx, c.stop)()
	c.mu.Lock()
	if !c.closing {
		close(c.closed)
	}
	c.closing = true
	c.mu.Unlock()
	c.endings.senders.Wait()
	c.stop()
	c.keepers.Wait()
}
