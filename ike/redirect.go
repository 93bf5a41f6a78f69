package ike

import (
	"errors"
	"math/rand/v2"
	"net/netip"

	"epdg/ike/internal/wire"
	"epdg/ike/payload"
)

// This file sends peers to another gateway (RFC 5685).

func takesRedirects(notifies payload.Notifies) bool {
	return notifies.Has(payload.RedirectSupported) || notifies.Has(payload.RedirectedFrom)
}

// redirectNotify names one of the gateways that a peer at this address can reach, if there is one (RFC 5685 9.2).
func (o *Options) redirectNotify(peer netip.Addr, nonce []byte) (_ payload.Notify, found bool) {
	const ipv4, ipv6, fqdn = 1, 2, 3
	for _, i := range rand.Perm(len(o.RedirectTo)) {
		kind, name := byte(fqdn), []byte(o.RedirectTo[i])
		if addr, err := netip.ParseAddr(o.RedirectTo[i]); err == nil && addr.Is4() != peer.Is4() {
			continue
		} else if err == nil {
			kind, name = map[bool]byte{true: ipv4, false: ipv6}[addr.Is4()], addr.AsSlice()
		}
		return payload.Notify{Type: payload.Redirect, Data: append(append([]byte{kind, byte(len(name))}, name...), nonce...)}, true
	}
	return payload.Notify{}, false
}

// Redirect asks the peer to move to one of [Options.RedirectTo]. If it agrees, it should soon delete the Conn.
func (c *Conn) Redirect() error {
	return c.errand(func() error {
		notify, found := c.options().redirectNotify(c.path.Remote.Addr(), nil)
		if !found || !c.features.redirect {
			return errors.New("ike: the peer cannot be redirected")
		}
		_, err := c.insist(&wire.Payloads{Notifies: payload.Notifies{notify}})
		return err
	})
}
