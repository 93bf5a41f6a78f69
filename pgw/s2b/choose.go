package s2b

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"epdg/internal/identity"
)

// choose returns the PGWs to try, with those that are known to be silent last (TS 23.402 4.5.1).
func (c *Client) choose(ctx context.Context, r *Request) ([]netip.Addr, error) {
	candidates, err := c.candidates(ctx, r)
	if len(candidates) == 0 {
		return nil, fmt.Errorf("no PGW: %w", err)
	}
	var answering, silent []netip.Addr
	for i, addr := range candidates {
		switch {
		case slices.Contains(candidates[:i], addr):
		case c.endpoint.Silent(addr):
			silent = append(silent, addr)
		default:
			answering = append(answering, addr)
		}
	}
	candidates = append(answering, silent...)
	return candidates[:min(len(candidates), cmp.Or(c.options.Candidates, 8))], nil
}

// candidates returns an error that explains an empty list.
func (c *Client) candidates(ctx context.Context, r *Request) (found []netip.Addr, err error) {
	for _, addr := range r.Anchor.Addresses {
		if addr.Is4() == c.options.Address.Is4() {
			found = append(found, addr)
		}
	}
	d := c.directory.Load()
	switch {
	case found != nil:
		return found, nil
	case r.Anchor.Host != "" && d.resolver != nil:
		return d.resolver.findNode(ctx, r.Anchor.Host)
	case r.Anchor.Addresses != nil:
		return nil, fmt.Errorf("the AAA server names %v, which cannot be reached from %s", r.Anchor.Addresses, c.options.Address)
	case d.resolver != nil:
		found, err = d.resolver.findService(ctx, identity.APNDomain(r.APN, r.OperatorID))
	}
	for _, listed := range d.listed {
		if len(listed.APNs) == 0 || slices.Contains(listed.APNs, r.APN) {
			found = append(found, listed.Address)
		}
	}
	return found, cmp.Or(err, errors.New("none is listed for the APN"))
}
