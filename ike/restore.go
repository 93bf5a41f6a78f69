package ike

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
	"unique"

	"epdg/esp"
	"epdg/ike/internal/keying"
	"epdg/ike/internal/negotiate"
	"epdg/ike/internal/wire"
	"epdg/ike/payload"
	"epdg/ike/suite"
	"epdg/tap"
)

// Restore brings back a Conn from what its tunnel has saved. That must again have its children, its route and its
// reserved SPIs. The listener may be nil. The Conn begins nothing until it is spoken to, or [Conn.Look] is called.
// That is urgent if the peer may be waiting for it.
func (e *Endpoint) Restore(state json.RawMessage, tunnel Lasting, listener tap.Listener) (_ *Conn, urgent bool, _ error) {
	var saved savedConn
	if err := json.Unmarshal(state, &saved); err != nil {
		return nil, false, err
	}
	heard := time.Now().Add(-rand.N(e.options.Load().Liveness/2 + 1)) // so that the checks do not all fall due at once
	c := &Conn{
		endpoint: e, phase: established, tunnel: tunnel, listener: listener, path: saved.Path, local: everything, remote: saved.Remote,
		nat: natStatus{saved.LocalNAT, saved.RemoteNAT, saved.Pretend}, moves: moves{unproved: saved.Unproved}, life: life{lastHeard: heard},
		features: features{responder: true, fragmentation: saved.Fragmentation, mobike: saved.MOBIKE, redirect: saved.Redirect},
	}
	if saved.Left != (Path{}) {
		c.streams = &streams{left: saved.Left}
	}
	if !saved.Path.Local.IsValid() || !saved.Path.Remote.IsValid() {
		return nil, false, errors.New("it has no path")
	}
	if err := c.restoreChildren(saved); err != nil {
		return nil, false, err
	}
	finishExchange, err := c.restoreSAs(saved.SAs)
	if err != nil {
		return nil, false, err
	}
	c.resume = func() { c.goOn(finishExchange) }
	urgent = finishExchange != nil || saved.Unproved || c.halfDeleted() != nil
	if err := e.adopt(c); err != nil {
		return nil, false, err
	}
	return c, urgent, nil
}

func (e *Endpoint) adopt(c *Conn) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.emptied != nil {
		return ErrStopped
	}
	for i, spi := range c.spis {
		if e.bySPI[spi] != nil || slices.Contains(c.spis[:i], spi) {
			return errors.New("another IKE SA has its SPI")
		}
	}
	e.conns[c] = struct{}{}
	for _, spi := range c.spis {
		e.bySPI[spi] = c
	}
	return nil
}

// goOn does what the last process was in the middle of. finishExchange may be nil.
func (c *Conn) goOn(finishExchange func()) {
	for _, ch := range c.children {
		ch.lastSeen, _ = c.tunnel.Sequences(ch.in) // packets of unknown age are no sign of life
	}
	if finishExchange != nil {
		finishExchange()
	}
	if old := c.halfDeleted(); old != nil { // the peer was busy
		_ = c.deleteChildren(ErrDeleted, old...) // a failure ends the Conn
	}
}

func (c *Conn) halfDeleted() (children []*child) {
	for _, ch := range c.children {
		if ch.state == deleting {
			children = append(children, ch)
		}
	}
	return children
}

func (c *Conn) childWith(in esp.SPI) *child {
	if i := slices.IndexFunc(c.children, func(ch *child) bool { return ch.in == in }); i >= 0 {
		return c.children[i]
	}
	return nil
}

func (c *Conn) restoreChildren(saved savedConn) error {
	for _, ch := range saved.Children {
		if err := ch.check(); err != nil {
			return fmt.Errorf("its Child SA %v: %w", ch.In, err)
		}
		if c.childWith(ch.In) != nil {
			return fmt.Errorf("it has the Child SA %v twice", ch.In)
		}
		c.children = append(c.children, &child{
			in: ch.In, out: ch.Out, choice: unique.Make(ch.Choice), local: ch.Local, remote: ch.Remote, state: ch.State,
			lifetime: lifetime{ch.RekeyAt, ch.ExpireAt}, lowNonce: ch.LowNonce,
		})
	}
	for i, ch := range saved.Children {
		c.children[i].successor = c.childWith(ch.Successor)
	}
	for _, in := range saved.Route {
		ch := c.childWith(in)
		if ch == nil || ch.state != live || slices.Contains(c.route, ch) {
			return fmt.Errorf("it cannot send on the Child SA %v", in)
		}
		c.route = append(c.route, ch)
	}
	if c.route == nil {
		return errors.New("it has no Child SA to send on")
	}
	return nil
}

func (saved savedChild) check() error {
	switch {
	case saved.In == 0 || saved.Successor == saved.In:
		return errors.New("it has no SPI of its own")
	case saved.State > draining || saved.State == draining && (!saved.RekeyAt.IsZero() || saved.ExpireAt.IsZero()):
		return errors.New("it is in no known state")
	case !areWhole(saved.Local) || !areWhole(saved.Remote):
		return errors.New("its traffic selectors are damaged")
	}
	return nil
}

func areWhole(selectors []esp.Selector) bool {
	return len(selectors) > 0 && !slices.ContainsFunc(selectors, func(s esp.Selector) bool { return !s.First.IsValid() || s.First.BitLen() != s.Last.BitLen() })
}

// restoreSAs returns what finishes our open exchange, if there is one.
func (c *Conn) restoreSAs(all []savedSA) (finishExchange func(), err error) {
	if len(all) == 0 || all[0].Farewell != nil || all[0].Deleted {
		return nil, errors.New("it has no IKE SA")
	}
	for _, saved := range all {
		if err := saved.check(); err != nil {
			return nil, fmt.Errorf("its IKE SA: %w", err)
		}
		s := &sa{
			initiatorSPI: saved.InitiatorSPI, responderSPI: saved.ResponderSPI, initiator: saved.Initiator, deleted: saved.Deleted, choice: unique.Make(saved.Choice),
			derivation: saved.Derivation, ours: saved.Ours, theirs: saved.Theirs, nextID: saved.NextID, expectedID: saved.ExpectedID, lastResponse: saved.LastResponse,
			lifetime: lifetime{saved.RekeyAt, saved.ExpireAt}, lowNonce: saved.LowNonce, awaiting: saved.Request != nil || saved.Farewell != nil,
		}
		s.skipIVs()
		switch {
		case saved.Farewell != nil:
			s.farewell = &farewell{saved.Farewell, time.Now()}
		case saved.Request == nil:
		case finishExchange != nil:
			return nil, errors.New("it has two open requests")
		default:
			if finishExchange, err = c.restoreRequest(s, saved); err != nil {
				return nil, fmt.Errorf("its open request: %w", err)
			}
		}
		if c.spis = append(c.spis, s.ourSPI()); c.sa == nil {
			c.sa = s
		} else {
			c.retired = append(c.retired, s)
		}
	}
	return finishExchange, nil
}

func (saved savedSA) check() error {
	for _, message := range [...][][]byte{saved.LastResponse, saved.Request, saved.Farewell} {
		if message != nil && len(message) == 0 {
			return errors.New("a message is empty")
		}
	}
	if !keying.Knows(saved.Choice.PRF) || len(saved.Derivation) == 0 {
		return fmt.Errorf("it cannot derive keys with %q", saved.Choice.PRF)
	}
	return errors.Join(saved.Choice.Check(saved.Ours), saved.Choice.Check(saved.Theirs))
}

// restoreRequest has the exchange finished, since the peer may have acted on it, and its ID can serve no other.
func (c *Conn) restoreRequest(s *sa, saved savedSA) (finish func(), _ error) {
	s.asked = &asked{request: saved.Request}
	await := func() (*message, error) {
		response, err := c.transmit(s, saved.Request, c.options().RequestTimeout)
		return c.judge(s, response, err)
	}
	if saved.Creation == nil {
		return func() {
			if response, err := await(); err == nil && !response.Notifies.Has(payload.TemporaryFailure) { // silence ends the Conn
				for _, ch := range c.halfDeleted() {
					c.drain(ch)
				}
			}
		}, nil
	}
	k, err := saved.Creation.restore()
	if err != nil {
		return nil, err
	}
	s.asked.creation = k
	spi := k.request.SA[0].SPI
	conclude := func() (created, error) {
		response, err := await()
		return c.conclude(k, response, err)
	}
	if k.purpose == negotiate.LaterIKE {
		ours := wire.SPI(binary.BigEndian.Uint64(spi))
		c.rekeying, c.spis = s, append(c.spis, ours)
		return func() { s.retryLater(c.finishIKERekey(s, ours, conclude), c.options().RekeyRetry) }, nil
	}
	in := esp.SPI(binary.BigEndian.Uint32(spi))
	if c.childWith(in) != nil {
		return nil, fmt.Errorf("the Child SA %v has been made already", in)
	}
	rekey, _ := k.request.Notifies.Find(payload.RekeySA)
	old := c.childWith(esp.SPI(rekey.SPI))
	c.changingChildren = true
	return func() {
		made, err := c.finishChild(in, k.request, conclude)
		if old != nil {
			_ = c.finishChildRekey(old, made, err) // if it has failed, it is still due
		} else if err == nil {
			_ = c.deleteChildren(ErrDeleted, made) // nobody waits for it
		}
	}, nil
}

func (saved *savedCreation) restore() (_ *creation, err error) {
	h, err := wire.ParseHeader(saved.Request)
	if err != nil {
		return nil, err
	}
	k := &creation{purpose: negotiate.LaterChild, offer: saved.Offer, restored: true}
	if k.request, err = wire.Parse(h.First, saved.Request[wire.HeaderLen:]); err != nil || len(k.request.SA) == 0 {
		return nil, errors.Join(err, errors.New("it proposes nothing"))
	}
	spiLen := 4
	if k.request.SA[0].Protocol == wire.IKE {
		k.purpose, spiLen = negotiate.LaterIKE, 8
	}
	switch {
	case len(k.request.SA[0].SPI) != spiLen:
		return nil, errors.New("it has no SPI")
	case k.request.KE == nil:
		return k, nil
	case saved.Secret == nil:
		return nil, errors.New("its key exchange has no secret")
	}
	k.share, err = keying.RestoreShare(suite.Group(k.request.KE.Group), saved.Secret)
	return k, err
}
