package ike

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
	"unique"

	"epdg/esp"
	"epdg/esp/transform"
	"epdg/ike/internal/keying"
	"epdg/ike/internal/negotiate"
	"epdg/ike/internal/wire"
	"epdg/ike/payload"
	"epdg/ike/suite"
	"epdg/tap"
)

// Lasting is a responder's [Tunnel] whose Conn is to outlive the process.
type Lasting interface {
	Tunnel
	// Save stores the Conn's state, which has its keys, together with the tunnel's own. It is called before each new message
	// that the Conn sends, and after other changes. Only the first call's error ends anything.
	Save(state json.RawMessage) error
}

// These types are a stored format: fields may be added, and none may change.
type (
	savedConn struct {
		Path                            Path
		Left                            Path `json:",omitzero"`
		LocalNAT, RemoteNAT, Pretend    bool `json:",omitzero"`
		Fragmentation, MOBIKE, Redirect bool `json:",omitzero"`
		Unproved                        bool `json:",omitzero"`
		Remote                          []esp.Selector
		SAs                             []savedSA // the current one first
		Children                        []savedChild
		Route                           []esp.SPI
	}
	savedSA struct {
		InitiatorSPI, ResponderSPI wire.SPI
		Initiator, Deleted         bool `json:",omitzero"`
		Choice                     suite.Choice
		Derivation                 []byte
		Ours, Theirs               transform.Keys
		NextID, ExpectedID         uint32
		LastResponse               [][]byte       `json:",omitzero"`
		Request, Farewell          [][]byte       `json:",omitzero"` // whichever is out
		Creation                   *savedCreation `json:",omitzero"`
		RekeyAt, ExpireAt          time.Time      `json:",omitzero"`
		LowNonce                   []byte         `json:",omitzero"`
	}
	savedCreation struct {
		Request, Secret []byte
		Offer           []suite.Proposal
	}
	savedChild struct {
		In, Out           esp.SPI
		Choice            suite.Choice
		Local, Remote     []esp.Selector
		State             childState `json:",omitzero"`
		Successor         esp.SPI    `json:",omitzero"`
		RekeyAt, ExpireAt time.Time  `json:",omitzero"`
		LowNonce          []byte     `json:",omitzero"`
	}
)

// save does nothing unless the Conn is established, with a tunnel that lasts.
func (c *Conn) save() error {
	tunnel, lasts := c.tunnel.(Lasting)
	if c.unsaved = false; !lasts {
		return nil
	}
	saved := savedConn{
		Path: c.path, LocalNAT: c.nat.local, RemoteNAT: c.nat.remote, Pretend: c.nat.pretend, Unproved: c.moves.unproved,
		Fragmentation: c.features.fragmentation, MOBIKE: c.features.mobike, Redirect: c.features.redirect, Remote: c.remote,
	}
	if c.streams != nil {
		saved.Left = c.streams.left
	}
	for _, s := range append([]*sa{c.sa}, c.retired...) {
		saved.SAs = append(saved.SAs, s.saved())
	}
	for _, ch := range c.children {
		saved.Children = append(saved.Children, ch.saved())
	}
	for _, ch := range c.route {
		saved.Route = append(saved.Route, ch.in)
	}
	state, err := json.Marshal(saved)
	if err != nil {
		return err
	}
	return tunnel.Save(state)
}

// Save has the state stored now, and returns once it is.
func (c *Conn) Save() { c.call(func() { _ = c.save() }) }

func (s *sa) saved() savedSA {
	saved := savedSA{
		InitiatorSPI: s.initiatorSPI, ResponderSPI: s.responderSPI, Initiator: s.initiator, Deleted: s.deleted, Choice: s.choice.Value(),
		Derivation: s.derivation, Ours: s.ours, Theirs: s.theirs, NextID: s.nextID, ExpectedID: s.expectedID, LastResponse: s.lastResponse,
		RekeyAt: s.rekeyAt, ExpireAt: s.expireAt, LowNonce: s.lowNonce,
	}
	if s.farewell != nil {
		saved.Farewell = s.farewell.request
	}
	if s.asked == nil {
		return saved
	}
	saved.Request = s.asked.request
	if k := s.asked.creation; k != nil {
		saved.Creation = &savedCreation{Request: wire.Marshal(s.header(wire.CreateChild, s.nextID, false), k.request), Offer: k.offer}
		if k.share != nil {
			saved.Creation.Secret = k.share.Secret
		}
	}
	return saved
}

func (ch *child) saved() savedChild {
	saved := savedChild{
		In: ch.in, Out: ch.out, Choice: ch.choice.Value(), Local: ch.local, Remote: ch.remote, State: ch.state,
		RekeyAt: ch.rekeyAt, ExpireAt: ch.expireAt, LowNonce: ch.lowNonce,
	}
	if ch.successor != nil {
		saved.Successor = ch.successor.in
	}
	return saved
}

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
	if err := errors.Join(c.restoreChildren(saved), c.restoreSAs(saved.SAs)); err != nil {
		return nil, false, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if slices.ContainsFunc(c.spis, func(spi wire.SPI) bool { return e.bySPI[spi] != nil }) {
		return nil, false, errors.New("another IKE SA has its SPI")
	}
	e.conns[c] = struct{}{}
	for _, spi := range c.spis {
		e.bySPI[spi] = c
	}
	return c, c.resume != nil || saved.Unproved, nil
}

func (c *Conn) childWith(in esp.SPI) *child {
	if i := slices.IndexFunc(c.children, func(ch *child) bool { return ch.in == in }); i >= 0 {
		return c.children[i]
	}
	return nil
}

func (c *Conn) restoreChildren(saved savedConn) error {
	for _, ch := range saved.Children {
		c.children = append(c.children, &child{
			in: ch.In, out: ch.Out, choice: unique.Make(ch.Choice), local: ch.Local, remote: ch.Remote, state: ch.State,
			lifetime: lifetime{ch.RekeyAt, ch.ExpireAt}, lowNonce: ch.LowNonce,
		})
	}
	for i, ch := range saved.Children {
		c.children[i].successor = c.childWith(ch.Successor)
	}
	for _, in := range saved.Route {
		c.route = append(c.route, c.childWith(in))
	}
	if len(c.route) == 0 || slices.Contains(c.route, nil) {
		return errors.New("it has no Child SA to send on")
	}
	return nil
}

func (c *Conn) restoreSAs(all []savedSA) error {
	for _, saved := range all {
		s := &sa{
			initiatorSPI: saved.InitiatorSPI, responderSPI: saved.ResponderSPI, initiator: saved.Initiator, deleted: saved.Deleted, choice: unique.Make(saved.Choice),
			derivation: saved.Derivation, ours: saved.Ours, theirs: saved.Theirs, nextID: saved.NextID, expectedID: saved.ExpectedID, lastResponse: saved.LastResponse,
			lifetime: lifetime{saved.RekeyAt, saved.ExpireAt}, lowNonce: saved.LowNonce, awaiting: saved.Request != nil || saved.Farewell != nil,
			sealed: rand.Uint64N(1<<62) | 1<<62, // far from every earlier IV, even if the state is not the latest
		}
		if err := errors.Join(saved.Choice.Check(s.ours), saved.Choice.Check(s.theirs)); err != nil {
			return err
		}
		if saved.Farewell != nil {
			s.farewell = &farewell{saved.Farewell, time.Now()}
		} else if saved.Request != nil && c.resume == nil { // a second has been given up on
			if err := c.restoreRequest(s, saved); err != nil {
				return fmt.Errorf("its open request: %w", err)
			}
		}
		c.retired, c.spis = append(c.retired, s), append(c.spis, s.ourSPI())
	}
	if c.retired == nil {
		return errors.New("it has no IKE SA")
	}
	c.sa, c.retired = c.retired[0], append([]*sa(nil), c.retired[1:]...)
	return nil
}

// restoreRequest has the exchange finished, since the peer may have acted on it, and its ID can serve no other.
func (c *Conn) restoreRequest(s *sa, saved savedSA) error {
	s.asked = &asked{request: saved.Request}
	await := func() (*message, error) {
		response, err := c.transmit(s, saved.Request, c.options().RequestTimeout)
		return c.judge(s, response, err)
	}
	if saved.Creation == nil {
		c.resume = func() {
			_, _ = await() // silence ends the Conn
			for _, ch := range c.children {
				if ch.state == deleting {
					c.drain(ch)
				}
			}
		}
		return nil
	}
	k, err := saved.Creation.restore()
	if err != nil {
		return err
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
		c.resume = func() { s.retryLater(c.finishIKERekey(s, ours, conclude), c.options().RekeyRetry) }
		return nil
	}
	rekey, _ := k.request.Notifies.Find(payload.RekeySA)
	old := c.childWith(esp.SPI(rekey.SPI))
	c.changingChildren = true
	c.resume = func() {
		made, err := c.finishChild(esp.SPI(binary.BigEndian.Uint32(spi)), k.request, conclude)
		if old != nil {
			_ = c.finishChildRekey(old, made, err) // if it has failed, it is still due
		} else if made != nil {
			_ = c.deleteChildren(ErrDeleted, made) // nobody waits for it
		}
	}
	return nil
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
	if len(k.request.SA[0].SPI) != spiLen {
		return nil, errors.New("it has no SPI")
	}
	if k.request.KE != nil {
		k.share, err = keying.RestoreShare(suite.Group(k.request.KE.Group), saved.Secret)
	}
	return k, err
}

// Leave is [Endpoint.Close], but lets go of each [Lasting] tunnel without ending it, and without a word to its peer.
func (e *Endpoint) Leave(ctx context.Context) {
	e.stop(ctx, func(c *Conn) {
		if _, lasts := c.tunnel.(Lasting); !lasts {
			c.close(ErrStopped)
			return
		}
		if c.unsaved {
			_ = c.save() // as after a crash, if it fails
		}
		c.tunnel = nil
		c.end(ErrStopped)
	})
}
