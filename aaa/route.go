package aaa

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"

	"epdg/aaa/internal/diameter"
	"epdg/internal/weighted"
)

var (
	errNoPeer  = errors.New("no AAA peer is up")
	errTimeout = errors.New("did not answer in time")
)

// hop is a peer that is up.
type hop struct {
	*peer
	*Peer
	conn *diameter.Conn
}

// hops returns the peers that can take a request for a host, or for any, the best first (RFC 6733 6.1).
// Another server is no way to a host: it would not know the session.
func (d *delivery) hops(host string) (hops []hop) {
	for _, p := range d.allPeers() {
		conn, settings := p.conn.Load(), p.settings.Load()
		if conn != nil && (p == d.last || strings.EqualFold(conn.Peer.Host, host) || !p.learned && (host == "" || settings.Agent || p.passesOn.Load() || conn.IsRelay())) {
			hops = append(hops, hop{p, settings, conn})
		}
	}
	weighted.Order(hops, func(h hop) (int, int) { return h.Priority, h.Weight })
	rank := func(h hop) int {
		switch {
		case h.conn.InDoubt():
			return 3
		case h.peer == d.last:
			return 0
		case strings.EqualFold(h.conn.Peer.Host, host):
			return 1
		}
		return 2
	}
	slices.SortStableFunc(hops, func(a, b hop) int { return rank(a) - rank(b) })
	return hops
}

// delivery is one request on its way to an answer.
type delivery struct {
	*Client
	build    func(host string) *diameter.Message
	last     *peer // that brought the session's last answer
	tries    int
	timeouts int
}

// send fails over until a peer gives an answer that is not about its own trouble (RFC 6733 5.5.4).
func (d *delivery) send(ctx context.Context, host string, request *diameter.Message) (reply *diameter.Message, by hop, err error) {
	if err = errNoPeer; host != "" {
		err = fmt.Errorf("no AAA peer that is up leads to %q, which has the session", host)
	}
	for _, by = range d.hops(host) {
		if d.tries++; d.tries > d.options.Tries {
			break
		}
		limited, cancel := context.WithTimeoutCause(ctx, d.options.Timeout, errTimeout)
		reply, err = by.conn.Request(limited, request)
		cancel()
		switch {
		case err == nil && (!reply.Result().IsProtocolError() || reply.Result() == diameter.Redirect):
			if !strings.EqualFold(diameter.OriginHost.In(reply.AVPs), by.conn.Peer.Host) {
				by.passesOn.Store(true)
			}
			return reply, by, nil
		case err == nil:
			err = newRefusal(reply)
		case errors.Is(err, errTimeout):
			d.timeouts++
			request.MarkRetransmitted()
			err = fmt.Errorf("AAA peer %s %w", by.conn.Peer.Host, err)
		case errors.Is(err, diameter.ErrLost) || errors.Is(err, diameter.ErrBusy):
			request.MarkRetransmitted()
			err = fmt.Errorf("AAA peer %s: %w", by.conn.Peer.Host, err)
		default:
			return nil, by, fmt.Errorf("AAA peer %s: %w", by.conn.Peer.Host, err)
		}
		if d.timeouts >= d.options.Timeouts {
			break
		}
	}
	return nil, by, err
}

// deliver sends a request for a host, or for any, and follows redirects (RFC 6733 6.1.8).
func (d *delivery) deliver(ctx context.Context, host string) (*diameter.Message, *peer, error) {
	if d.last != nil && d.last.learned && d.last.conn.Load() == nil {
		_ = d.learn(ctx, *d.last.settings.Load()) // an agent may still lead there
	}
	reply, by, err := d.send(ctx, host, d.build(host))
	d.last = nil
	for redirects := 0; err == nil && reply.Result() == diameter.Redirect; redirects++ {
		if redirects == d.options.Redirects {
			return nil, nil, errors.New("the AAA servers redirect in a loop")
		}
		reply, by, err = d.follow(ctx, reply, by)
	}
	return reply, by.peer, err
}

// diameterURI is RFC 6733 4.3.1. Some servers leave out the scheme.
var diameterURI = regexp.MustCompile(`^(?:(aaas?)://)?([a-z0-9_.-]{1,253})(?::(\d{1,5}))?(?:;transport=(\w+))?(?:;.*)?$`)

// target says how to reach the host of a URI that this peer has sent: never less securely than itself, or than the URI asks.
func (p Peer) target(uri string) (host string, target Peer, _ error) {
	parts := diameterURI.FindStringSubmatch(strings.ToLower(uri))
	if parts == nil {
		return "", target, errors.New("it names no host")
	}
	scheme, host, port, transport := parts[1], parts[2], parts[3], parts[4]
	switch {
	case p.TLS != nil:
		target.TLS, port = p.TLS.Clone(), cmp.Or(port, "5868") // RFC 6733 2.1, as its errata have it
		target.TLS.ServerName = host
	case scheme == "aaas":
		return host, target, fmt.Errorf("%q needs TLS; list it in aaa.peers", host)
	default:
		target.SCTP = transport == "sctp" || transport == "" && p.SCTP
	}
	target.Address = net.JoinHostPort(host, cmp.Or(port, "3868"))
	return host, target, nil
}

func (d *delivery) follow(ctx context.Context, redirect *diameter.Message, from hop) (reply *diameter.Message, by hop, err error) {
	uris, origin := diameter.RedirectHost.All(redirect.AVPs), diameter.OriginHost.In(redirect.AVPs)
	err = errors.New("it names no host")
	for _, uri := range uris[:min(len(uris), d.options.Redirects)] {
		host, target, unreachable := from.target(uri)
		if host == "" || d.timeouts >= d.options.Timeouts {
			continue
		}
		// An agent that redirects is no way to the host, unless it has only passed on a server's redirect.
		leads := func(h hop) bool {
			return strings.EqualFold(h.conn.Peer.Host, host) || !strings.EqualFold(from.conn.Peer.Host, origin)
		}
		if !slices.ContainsFunc(d.hops(host), leads) {
			if err = unreachable; err == nil {
				err = d.learn(ctx, target)
			}
			if err != nil {
				continue
			}
		}
		if reply, by, err = d.send(ctx, host, d.build(host)); err == nil {
			return reply, by, nil
		}
	}
	// The server that has the subscriber is down, so the one that redirected is to take over (TS 29.273 7.1.2.1.4).
	if request := d.build(origin); request.Command == diameter.EAP && d.timeouts < d.options.Timeouts {
		request.AVPs = append(request.AVPs, diameter.AAAFailureIndication.With(diameter.ServerFailed))
		if reply, by, again := d.send(ctx, origin, request); again == nil && reply.Result() != diameter.Redirect {
			return reply, by, nil
		}
	}
	return nil, from, fmt.Errorf("following the redirect from %q: %w", origin, err)
}
