package config

import (
	"net/netip"
	"time"
)

// AAA is the Diameter client. Empty names follow from the PLMN.
type AAA struct {
	Peers            []AAAPeer     `yaml:"peers"`
	TLS              TLS           `yaml:"tls"`
	OriginHost       string        `yaml:"origin_host"`
	OriginRealm      string        `yaml:"origin_realm"`
	DestinationRealm string        `yaml:"destination_realm"`
	Timeout          time.Duration `yaml:"timeout"`
	Watchdog         time.Duration `yaml:"watchdog"`
}

// AAAPeer is an AAA server, or an agent in front of one.
type AAAPeer struct {
	Address    string    `yaml:"address"`
	Transport  Transport `yaml:"transport"`
	ServerName string    `yaml:"server_name"`
	Priority   int       `yaml:"priority"`
	Weight     int       `yaml:"weight"`
	Agent      bool      `yaml:"agent"`
}

// TLS is our certificate, and the authorities that the other end's must come from.
type TLS struct {
	CA          Path `yaml:"ca"`
	Certificate Path `yaml:"certificate"`
	Key         Path `yaml:"key"`
}

// AAAServer is the built-in one.
type AAAServer struct {
	Listen      netip.AddrPort `yaml:"listen"`
	Subscribers Path           `yaml:"subscribers"`
	Peers       []Network      `yaml:"peers"`
	Transport   Transport      `yaml:"transport"`
	TLS         TLS            `yaml:"tls"`
	OriginHost  string         `yaml:"origin_host"`

	AskIdentity      bool       `yaml:"ask_identity"`
	ProtectedResults bool       `yaml:"protected_results"`
	SIMForUSIM       bool       `yaml:"sim_for_usim"`
	Pseudonyms       Pseudonyms `yaml:"pseudonyms"`
	FastReauth       FastReauth `yaml:"fast_reauth"`
	EAPCertificate   Path       `yaml:"eap_certificate"`
	EAPKey           Path       `yaml:"eap_key"`
	RADIUS           Wa         `yaml:"radius"`
}

// Pseudonyms are the built-in AAA server's temporary identities.
type Pseudonyms struct {
	Enabled bool          `yaml:"enabled"`
	Secret  Secret        `yaml:"secret"`
	Rotate  time.Duration `yaml:"rotate"`
	OldKeys int           `yaml:"old_keys"`
}

// FastReauth bounds the fast re-authentications that follow a full one.
type FastReauth struct {
	Runs     int           `yaml:"runs"`
	Lifetime time.Duration `yaml:"lifetime"`
}

// Wa is where the built-in AAA server serves access points.
type Wa struct {
	Listen  netip.AddrPort `yaml:"listen"`
	Clients []AccessPoint  `yaml:"clients"`
}

// AccessPoint is one, or a network of them.
type AccessPoint struct {
	Address Network `yaml:"address"`
	Secret  Secret  `yaml:"secret"`
	Trusted bool    `yaml:"trusted"`
}

// Network is written as a prefix or as one address.
type Network struct{ netip.Prefix }

// PGW is the gateway's end of S2b.
type PGW struct {
	Address netip.Addr    `yaml:"address"`
	Peers   []PGWPeer     `yaml:"peers"`
	DNS     []DNSServer   `yaml:"dns"`
	BareAPN bool          `yaml:"bare_apn"`
	T3      time.Duration `yaml:"t3"`
	N3      int           `yaml:"n3"`
	Echo    time.Duration `yaml:"echo"`
}

// Remote reports whether PDN connections are made over S2b, not with the stub in process.
func (p PGW) Remote() bool { return len(p.Peers)+len(p.DNS) > 0 }

// PGWPeer is an entry of the static list.
type PGWPeer struct {
	Address netip.Addr `yaml:"address"`
	APNs    []string   `yaml:"apns"`
}

// DNSServer is written as an address, with a port if that is not 53.
type DNSServer struct{ netip.AddrPort }

// PGWStub is the stub behind S2b.
type PGWStub struct {
	Listen netip.Addr `yaml:"listen"`
}

// VoiceBearer is a dedicated bearer that the stub opens.
type VoiceBearer struct {
	FirstPort uint16        `yaml:"first_port"`
	LastPort  uint16        `yaml:"last_port"`
	Lasts     time.Duration `yaml:"lasts"`
}
