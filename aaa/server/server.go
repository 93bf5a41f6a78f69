package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"epdg/aaa/eap/simaka"
	"epdg/aaa/internal/diameter"
	"epdg/aaa/internal/radwire"
	"epdg/internal/store"
)

// Options configure a [Server].
type Options struct {
	Host, Realm string
	Subscribers *Subscribers
	Admission
	// EAP says how subscribers are treated. Its Names, if set, may have no secret; the server then keeps one of its own.
	EAP simaka.Policy
	// SIMForUSIM lets a USIM use EAP-SIM (TS 24.234 6.1.1.3.4.1).
	SIMForUSIM bool
	// RADIUS, if set, is where AccessPoints are served. The server closes it.
	RADIUS net.PacketConn
	// Connections bounds the peers, with those that have not finished the capabilities exchange; 256 by default.
	Connections int
	// Sessions bounds those, and Conversations the ones that are not yet authenticated; 2,097,152 and 65,536 by default.
	Sessions, Conversations int
	// EAPTimeout is for a conversation, and RequestTimeout for a gateway's answer; 1 min and 5 s by default.
	EAPTimeout, RequestTimeout time.Duration
	// StateDir holds sqn.db and identities.db.
	StateDir string
	Log      *slog.Logger
}

// Admission says whom a [Server] serves.
type Admission struct {
	// Peers are the addresses that may connect. Answers carry keys.
	Peers        []netip.Prefix
	AccessPoints []AccessPoint
	// EmergencyTLS, if set, has the certificate with which handsets that have no UICC get emergency access.
	EmergencyTLS *tls.Config
}

// Admit replaces the admission. Peers that are connected stay.
func (s *Server) Admit(admission Admission) { s.admission.Store(&admission) }

// Server answers Diameter peers. It is safe for concurrent use.
type Server struct {
	options     Options
	sqns        *sqnStore
	sessions    sessionTable
	subscribers atomic.Pointer[Subscribers]
	admission   atomic.Pointer[Admission]
	strangers   *rate.Limiter // of log lines about them
	conns       connTable
	contexts    contextTable
	devices     deviceTable
	wa          *radwire.Listener
	reloading   sync.Mutex
	stop        context.CancelFunc
	workers     sync.WaitGroup
}

// Start serves on listener, which it closes when it stops or if it cannot start.
func Start(listener net.Listener, options Options) (*Server, error) {
	var sqns *sqnStore
	err := options.keepSecret()
	if err == nil {
		sqns, err = openSQNs(filepath.Join(options.StateDir, "sqn.db"))
	}
	if err != nil {
		if listener.Close(); options.RADIUS != nil {
			options.RADIUS.Close()
		}
		return nil, err
	}
	options.Log = cmp.Or(options.Log, slog.Default())
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{options: options, sqns: sqns, sessions: newSessionTable(options), stop: stop}
	s.subscribers.Store(options.Subscribers)
	s.Admit(options.Admission)
	s.options.Subscribers, s.strangers = nil, rate.NewLimiter(1, 10)
	s.workers.Go(func() {
		<-ctx.Done()
		listener.Close()
	})
	if s.workers.Go(func() { s.acceptLoop(ctx, listener) }); options.RADIUS != nil {
		s.wa = radwire.Listen(options.RADIUS, radwire.Service{Secrets: s.secretsOf, Handle: s.serveAccessPoint, Log: options.Log})
	}
	return s, nil
}

func (o *Options) keepSecret() (err error) {
	if names := o.EAP.Names; names != nil && names.Secret == nil {
		o.EAP.Names = new(*names)
		o.EAP.Names.Secret, err = store.Secret(filepath.Join(o.StateDir, "identities.db"))
	}
	return err
}

func (s *Server) acceptLoop(ctx context.Context, listener net.Listener) {
	places := make(chan struct{}, cmp.Or(s.options.Connections, 256))
	for {
		socket, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // such as a lack of descriptors, which may pass
			s.options.Log.Warn("the AAA server cannot accept connections", "cause", err)
			time.Sleep(time.Second)
		case !s.admits(socket.RemoteAddr()):
			s.logRefused(socket, errors.New("its address is not in aaa_server.peers"))
			socket.Close()
		case len(places) == cap(places):
			socket.Close()
		default:
			places <- struct{}{}
			s.workers.Go(func() {
				defer func() { <-places }()
				s.serve(ctx, socket)
			})
		}
	}
}

func (s *Server) admits(peer net.Addr) bool {
	from, _ := netip.ParseAddrPort(peer.String()) // a bad one is in no prefix
	return slices.ContainsFunc(s.admission.Load().Peers, func(listed netip.Prefix) bool { return listed.Contains(from.Addr().Unmap().WithZone("")) })
}

func (s *Server) logRefused(socket net.Conn, cause error) {
	if s.strangers.Allow() {
		s.options.Log.Warn("the AAA server refused a peer", "peer", socket.RemoteAddr(), "cause", cause)
	}
}

func (s *Server) serve(ctx context.Context, socket net.Conn) {
	conn, err := diameter.Accept(ctx, socket, diameter.Local{
		Identity: diameter.Identity{Host: s.options.Host, Realm: s.options.Realm}, Handler: s.handle,
		Applications: []diameter.Application{diameter.SWm, diameter.DiameterEAP, diameter.NASREQ},
	})
	if err != nil {
		s.logRefused(socket, err)
		return
	}
	if s.conns.find(conn.Peer.Host, nil) != nil && s.strangers.Allow() {
		s.options.Log.Warn("two peers of the AAA server have one name; give each its own aaa.origin_host", "host", conn.Peer.Host, "peer", socket.RemoteAddr())
	}
	err = conn.Hold(ctx, s.conns.add(conn))
	s.options.Log.Debug("a peer left the AAA server", "peer", socket.RemoteAddr(), "cause", err)
}

// ListenSCTP returns a listener for [Start].
func ListenSCTP(address netip.AddrPort) (net.Listener, error) {
	return diameter.ListenSCTP(address.String())
}

func (s *Server) handle(request *diameter.Message) *diameter.Message {
	id := diameter.SessionID.In(request.AVPs)
	switch {
	case id == "" || len(id) > maxSessionIDLen || strings.HasPrefix(id, waPrefix):
		return request.Answer(diameter.MissingAVP, diameter.ErrorMessage.With("Session-Id is missing or too long"))
	case request.Command == diameter.EAP:
		return s.serveEAP(id, request)
	case request.Command == diameter.AA:
		return s.serveAuthorisation(id, request)
	case request.Command != diameter.SessionTermination:
		return request.Answer(diameter.CommandUnsupported)
	case s.sessions.remove(id):
		return request.Answer(diameter.Success)
	}
	return request.Answer(diameter.UnknownSession)
}

// Sessions returns how many the server holds, authenticated or not.
func (s *Server) Sessions() int { return s.sessions.len() }

// Close takes leave of the peers and closes the store.
func (s *Server) Close() error {
	if s.stop(); s.wa != nil {
		_ = s.wa.Close() // nothing is buffered
	}
	s.workers.Wait()
	s.sessions.clear()
	return s.sqns.db.Close()
}
