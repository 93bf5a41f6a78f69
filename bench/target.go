package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"epdg/aaa/server"
	"epdg/bench/internal/load"
	"epdg/bench/internal/rig"
	"epdg/bench/ue"
	"epdg/ike/suite"
	"epdg/internal/pki"
)

// Target is the gateway to load.
type Target struct {
	// Gateway is a name or an address. Without one, the run builds a lab, which takes root and two cores.
	Gateway string
	// These are for a named gateway. Subscribers is a subscriber file, and Authority has the certificates to trust.
	Subscribers, Authority string
	APN                    string
	MNCDigits              int
	// Server is the far end of traffic: an address of this host, or a UDP echo service.
	Server netip.AddrPort

	// These are for the lab. Program is the path of epdg, and Datapath its mode.
	Program, Datapath string
	GTP               bool

	// IKE and ESP are the proposals of the generic profile.
	IKE, ESP string
}

// The usual proposals, which are what most phones come to.
const (
	usualIKE = "aes128-sha256-modp2048"
	usualESP = "aes128-sha256"
)

// stage is a target with a fleet before it.
type stage struct {
	*load.Fleet
	setting string
	cores   *rig.Cores // nil, like rig, for a named gateway
	rig     *rig.Rig
}

func (t Target) open(ctx context.Context, subscribers int, profiles string) (_ *stage, err error) {
	mix, err := t.mix(profiles)
	if err != nil {
		return nil, err
	}
	s, site := &stage{}, load.Site{}
	if t.Gateway != "" {
		site, err = t.site(ctx, subscribers)
		s.setting = fmt.Sprintf("The gateway at %s.", site.Gateway.Addr)
	} else if err = s.buildLab(ctx, t, subscribers); err == nil {
		site = s.rig.Site
	}
	if err == nil {
		s.Fleet, err = load.NewFleet(site, mix...)
	}
	if err != nil {
		s.close(nil)
		return nil, err
	}
	return s, nil
}

func (s *stage) buildLab(ctx context.Context, t Target, subscribers int) (err error) {
	if t.Subscribers != "" || t.Authority != "" || t.Server.IsValid() || t.APN != "" {
		return errors.New("subscribers, a CA, an APN and a server are for a named gateway; the lab has its own")
	}
	if s.cores, err = rig.SplitCores(); err != nil {
		return err
	}
	if s.rig, err = rig.Start(ctx, rig.Options{Cores: s.cores, Program: t.Program, Datapath: t.Datapath, GTP: t.GTP, Subscribers: subscribers}); err != nil {
		return err
	}
	egress := "local breakout"
	if t.GTP {
		egress = "GTP-U"
	}
	s.setting = fmt.Sprintf("A lab: epdg and its AAA server on one core, with the datapath %s and %s.", s.rig.Datapath, egress)
	return nil
}

func (t Target) site(ctx context.Context, subscribers int) (site load.Site, err error) {
	switch {
	case t.GTP || t.Datapath != "":
		return site, errors.New("the datapath and GTP-U can be chosen only in the lab, not for a named gateway")
	case t.Subscribers == "":
		return site, errors.New("a named gateway needs a file of subscribers that its AAA server knows")
	}
	site = load.Site{APN: t.APN, MNCDigits: cmp.Or(t.MNCDigits, 2), Server: t.Server}
	if err := inRange("the number of digits in the MNC", site.MNCDigits, 2, 3); err != nil {
		return site, err
	}
	file, err := server.LoadSubscribers(t.Subscribers)
	if err != nil {
		return site, err
	}
	if file.Len() < subscribers {
		return site, fmt.Errorf("%s has %d subscribers, and the run needs %d", t.Subscribers, file.Len(), subscribers)
	}
	for imsi, key := range file.Keys() {
		site.Cards = append(site.Cards, load.Card{IMSI: imsi, Key: key})
	}
	if t.Authority != "" {
		if site.Authorities, err = pki.LoadCertificates(t.Authority); err != nil {
			return site, err
		}
	}
	// This sends nothing to the gateway, but finds its address and the route there.
	probe, err := new(net.Dialer).DialContext(ctx, "udp", net.JoinHostPort(t.Gateway, "500"))
	if err != nil {
		return site, fmt.Errorf("finding the gateway: %w", err)
	}
	site.Local, site.Gateway.Addr = probe.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), probe.RemoteAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
	return site, probe.Close()
}

// mix reads a list such as "android=3,iphone".
func (t Target) mix(profiles string) (mix []load.Share, err error) {
	known := ue.Profiles()
	if known[0], err = generic(cmp.Or(t.IKE, usualIKE), cmp.Or(t.ESP, usualESP)); err != nil {
		return nil, err
	}
	var names []string
	for _, profile := range known {
		names = append(names, profile.Name)
	}
	for part := range strings.SplitSeq(cmp.Or(profiles, names[0]), ",") {
		name, number, _ := strings.Cut(strings.ToLower(strings.TrimSpace(part)), "=")
		weight, err := strconv.Atoi(cmp.Or(number, "1"))
		if !slices.Contains(names, name) || err != nil || weight < 1 || weight > 100 || len(mix) == len(known) {
			return nil, fmt.Errorf("%q is no profile: name each once, from %s, with any weight up to 100 after a =", part, strings.Join(names, ", "))
		}
		profile := known[slices.Index(names, name)]
		profile.IKE.RequestTimeout = 30 * time.Second
		mix = append(mix, load.Share{Profile: profile, Weight: weight})
	}
	return mix, nil
}

func generic(ike, esp string) (ue.Profile, error) {
	forIKE, ikeErr := suite.ParseIKE(ike)
	forESP, espErr := suite.ParseESP(esp)
	profile := ue.Generic()
	profile.IKE.Policy = suite.Policy{IKE: []suite.Proposal{forIKE}, ESP: []suite.Proposal{forESP}}
	return profile, errors.Join(ikeErr, espErr)
}

// measure returns zero usage for a named gateway.
func (s *stage) measure() func() rig.Usage {
	if s.cores == nil {
		return func() rig.Usage { return rig.Usage{} }
	}
	return s.cores.Measure()
}

// fault returns an error if the lab's gateway has ended.
func (s *stage) fault() error {
	if s.rig == nil {
		return nil
	}
	return s.rig.Fault()
}

// close takes leave of a named gateway. The lab's simply goes.
func (s *stage) close(tunnels []*load.Tunnel) {
	if s.rig == nil {
		load.Leave(tunnels)
	}
	if s.Fleet != nil {
		s.Close()
	}
	if s.rig != nil {
		s.rig.Close()
	}
	if s.cores != nil {
		s.cores.Close()
	}
}

// busiest is the share of its time from which on a core counts as the limit.
const busiest = 0.95

func share(busy, elapsed time.Duration) float64 { return busy.Seconds() / max(elapsed.Seconds(), 1e-9) }

// perCPUSecond is zero if the gateway's CPU is not known.
func perCPUSecond(work float64, usage rig.Usage) float64 {
	if usage.Gateway == 0 {
		return 0
	}
	return work / usage.Gateway.Seconds()
}
