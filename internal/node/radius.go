package node

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"

	"epdg/aaa/radius"
	"epdg/config"
	"epdg/pgw"
	"epdg/pgw/s2b"
)

func listenUDP(c *config.Config, key string, addr netip.AddrPort) (net.PacketConn, error) {
	if !addr.IsValid() {
		return nil, nil
	}
	conn, err := net.ListenPacket("udp", addr.String())
	if err != nil {
		return nil, c.Problem(key, explainListen(err))
	}
	return conn, nil
}

// RADIUSOptions returns those of the client for the APNs that have external_auth, but for its sockets.
func RADIUSOptions(c *config.Config, log *slog.Logger) radius.Options {
	options := radius.Options{
		Servers: map[string][]radius.Server{}, Name: cmp.Or(c.RADIUS.NASIdentifier, ownHost(c)), Log: log,
		Timeout: c.RADIUS.Timeout, Tries: c.RADIUS.Tries, HoldDown: c.RADIUS.HoldDown, Requests: c.RADIUS.Requests,
	}
	for _, apn := range c.APNs {
		for _, s := range apn.ExternalAuth.RADIUS {
			options.Servers[apn.Name] = append(options.Servers[apn.Name], radius.Server{Address: s.Address, AccountingPort: s.AccountingPort, Secret: string(s.Secret)})
		}
	}
	return options
}

// startRADIUS takes Disconnect-Requests once opened is closed, or at once if that is nil.
func (p *parts) startRADIUS(c *config.Config, log *slog.Logger, opened <-chan struct{}) (_ *radius.Client, err error) {
	options := RADIUSOptions(c, log)
	if options.Disconnects, err = listenUDP(c, "radius.disconnect", c.RADIUS.Disconnect); err != nil {
		return nil, err
	}
	options.Disconnects = gate(options.Disconnects, opened)
	client := radius.NewClient(options)
	p.undoWithin(c, client.Close)
	return client, nil
}

// admitByRADIUS is how the stub behind S2b checks credentials.
func admitByRADIUS(c *config.Config, client *radius.Client) func(context.Context, s2b.Login) (s2b.Account, error) {
	return func(ctx context.Context, login s2b.Login) (s2b.Account, error) {
		i := slices.IndexFunc(c.APNs, func(apn config.APN) bool { return apn.Name == login.APN && apn.ExternalAuth.Methods != nil })
		if i < 0 {
			return nil, nil
		}
		methods, used := c.APNs[i].ExternalAuth.Methods, config.MethodPAP
		if login.Credentials != nil && login.Credentials.Challenge != nil {
			used = config.MethodCHAP
		}
		if login.Credentials == nil || !slices.Contains(methods, used) {
			return nil, fmt.Errorf("%w: the APN needs credentials for one of %s", pgw.ErrNotAuthorised, methods)
		}
		session := client.NewSession(radius.Access{APN: login.APN, User: login.Credentials.User, IMSI: login.IMSI, MSISDN: login.MSISDN})
		if err := session.Check(ctx, *login.Credentials); err != nil {
			return nil, err
		}
		return stubAccount{session}, nil
	}
}

// stubAccount has no usage to report, since the stub counts no traffic.
type stubAccount struct{ *radius.Session }

func (a stubAccount) Stop() { a.Session.Stop(radius.NASRequest, nil, func() {}) }
