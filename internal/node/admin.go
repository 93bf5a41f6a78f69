package node

import (
	"crypto/tls"
	"net"

	"epdg/internal/admin"
)

func (n *Node) serveAdmin(metrics admin.Metrics) error {
	c := n.options.Files.Config
	if n.options.tenure != nil {
		_ = n.options.tenure.relieve() // if its listeners stay, ours fail
	}
	if err := n.admin.keep(admin.ServeAPI(string(c.Admin.Socket), n, n.Tracer)); err != nil {
		return err
	}
	if c.Admin.Listen != "" {
		listener, err := net.Listen("tcp", c.Admin.Listen)
		if err != nil {
			return c.Problem("admin.listen", explainListen(err))
		}
		n.admin = append(n.admin, metrics.Serve(listener, n).Close)
	}
	if c.Admin.Console.Listen == "" {
		return nil
	}
	listener, err := net.Listen("tcp", c.Admin.Console.Listen)
	if err != nil {
		return c.Problem("admin.console.listen", explainListen(err))
	}
	if c.Admin.Console.Certificate != "" {
		listener = tls.NewListener(listener, serverTLS(func() *tls.Certificate { return &n.files.Load().Console[0] }))
	} else if !listener.Addr().(*net.TCPAddr).IP.IsLoopback() {
		n.options.Log.Warn("the console's token and subscribers will cross the network in clear; set admin.console.certificate")
	}
	token := func() string { return string(n.files.Load().Config.Admin.Console.Token) }
	n.admin = append(n.admin, admin.ServeConsole(listener, n, n.Tracer, token).Close)
	return nil
}

// serverTLS asks for the certificate at each handshake, since a reload may replace it.
func serverTLS(current func() *tls.Certificate) *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return current(), nil }}
}

// Status is the gateway's, with what only the node knows.
func (n *Node) Status() admin.Status {
	s := n.Gateway.Status()
	s.Version, s.Started, s.ReloadFailed, s.RecordsLost = n.options.Version, n.started, n.reloadFailed.Load(), n.records.Lost()
	return s
}
