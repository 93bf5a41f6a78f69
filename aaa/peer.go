package aaa

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"epdg/aaa/internal/diameter"
	"epdg/internal/wait"
)

// firstRetry is the first wait between attempts to reach a peer.
const firstRetry = 100 * time.Millisecond

// maxLearned bounds the peers that redirects have named.
const maxLearned = 32

type peer struct {
	settings atomic.Pointer[Peer]
	ctx      context.Context // ends when it is no longer wanted
	drop     context.CancelFunc
	learned  bool                          // from a redirect; it gets no session of its own accord
	conn     atomic.Pointer[diameter.Conn] // nil while it is down
	passesOn atomic.Bool                   // it has shown itself to be an agent
	tried    chan struct{}                 // closed after the first attempt
	settle   func()
}

func (c *Client) newPeer(settings Peer) *peer {
	p := &peer{tried: make(chan struct{})}
	p.settings.Store(&settings)
	p.ctx, p.drop = context.WithCancel(c.ctx)
	p.settle = sync.OnceFunc(func() { close(p.tried) })
	return p
}

func (p *peer) address() string { return p.settings.Load().Address }

// keep holds a connection to p open. The back-off starts anew only after one that has lasted.
func (c *Client) keep(p *peer) {
	defer p.settle()
	for pause, reported := firstRetry, false; p.ctx.Err() == nil; pause = min(2*pause, c.options.Reconnect) {
		lasted, err := c.hold(p)
		if lasted > c.options.Reconnect {
			pause = firstRetry
		}
		if (lasted > 0 || !reported) && p.ctx.Err() == nil { // once for each outage
			c.options.Log.Warn("AAA peer is down", "peer", p.address(), "cause", err)
			reported = true
		}
		wait.For(p.ctx, pause+rand.N(pause/2))
	}
}

// hold connects, and returns when that has failed or the connection has ended.
func (c *Client) hold(p *peer) (lasted time.Duration, _ error) {
	conn, err := c.connect(p.ctx, *p.settings.Load())
	p.conn.Store(conn)
	if p.settle(); err != nil {
		return 0, err
	}
	c.options.Log.Info("AAA peer is up", "peer", p.address(), "host", conn.Peer.Host)
	since := time.Now()
	err = conn.Hold(p.ctx, func() { p.conn.Store(nil) })
	return max(time.Since(since), 1), err
}

func (c *Client) connect(ctx context.Context, p Peer) (*diameter.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, max(c.options.Timeout, time.Second))
	defer cancel()
	dial := c.options.Dial
	if p.SCTP {
		dial = diameter.DialSCTP
	}
	socket, err := dial(ctx, p.Address)
	if err != nil {
		return nil, err
	}
	if p.TLS != nil {
		settings := p.TLS.Clone()
		host, _, _ := net.SplitHostPort(p.Address) // the dialler has checked it
		settings.ServerName = cmp.Or(settings.ServerName, host)
		socket = tls.Client(socket, settings)
	}
	return diameter.Connect(ctx, socket, diameter.Local{
		Identity: diameter.Identity{Host: c.options.Host, Realm: c.options.Realm}, Handler: c.handle, Watchdog: c.options.Watchdog,
		Applications: slices.Compact([]diameter.Application{c.dialect.application, c.dialect.authorisation}),
	})
}

// learn connects to a host that a redirect has named. It is kept until it fails.
func (c *Client) learn(ctx context.Context, target Peer) error {
	p, err := c.addLearned(target)
	if err != nil {
		return err
	}
	select {
	case <-p.tried:
	case <-ctx.Done():
	}
	if p.conn.Load() == nil {
		return fmt.Errorf("%q cannot be reached", target.Address)
	}
	return nil
}

func (c *Client) addLearned(settings Peer) (*peer, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.peers, func(p *peer) bool { return p.address() == settings.Address }); i >= 0 {
		return c.peers[i], nil
	}
	if learned := slices.DeleteFunc(slices.Clone(c.peers), func(p *peer) bool { return !p.learned }); len(learned) == maxLearned || c.closing {
		return nil, errors.New("redirects have named too many hosts")
	}
	settings.Weight = 1
	p := c.newPeer(settings)
	p.learned, c.peers = true, append(slices.Clone(c.peers), p)
	c.keepers.Go(func() {
		defer p.drop()
		if _, err := c.hold(p); c.ctx.Err() == nil {
			c.options.Log.Warn("AAA peer is down", "peer", p.address(), "cause", err)
		}
		wait.For(c.ctx, time.Second) // so that a host which is down is not dialled for each attach
		c.mu.Lock()
		defer c.mu.Unlock()
		c.peers = slices.DeleteFunc(slices.Clone(c.peers), func(other *peer) bool { return other == p })
	})
	return p, nil
}
