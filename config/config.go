// Package config turns a YAML file into validated, typed settings.
// docs/configuration.md describes each key.
package config

import (
	"log/slog"
	"net/netip"
	"time"
)

// format is the version of the file's format that this program reads.
const format = 1

// Config is a whole file. Its paths have been made absolute.
type Config struct {
	Version   int       `yaml:"version"`
	Role      Role      `yaml:"role"`
	PLMN      PLMN      `yaml:"plmn"`
	SWu       SWu       `yaml:"swu"`
	AAA       AAA       `yaml:"aaa"`
	AAAServer AAAServer `yaml:"aaa_server"`
	PGW       PGW       `yaml:"pgw"`
	PGWStub   PGWStub   `yaml:"pgw_stub"`
	APNs      []APN     `yaml:"apns"`
	Emergency Emergency `yaml:"emergency"`
	RADIUS    RADIUS    `yaml:"radius"`
	QoS       QoS       `yaml:"qos"`
	Limits    Limits    `yaml:"limits"`
	Datapath  Datapath  `yaml:"datapath"`
	Admin     Admin     `yaml:"admin"`
	State     State     `yaml:"state"`
	Log       Log       `yaml:"log"`

	program Program
	source  *source
}

// PLMN is the operator's network.
type PLMN struct {
	MCC string `yaml:"mcc"`
	MNC string `yaml:"mnc"`
}

// SWu is the side that faces handsets.
type SWu struct {
	Addresses []netip.Addr `yaml:"addresses"`
	Port      uint16       `yaml:"port"`
	NATPort   uint16       `yaml:"nat_port"`

	Identity       string         `yaml:"identity"` // empty means the PLMN's ePDG name, or the default W-APN
	Certificate    Path           `yaml:"certificate"`
	Key            Path           `yaml:"key"`
	OCSPResponse   Path           `yaml:"ocsp_response"`
	Authentication Authentication `yaml:"authentication"`

	Algorithms   Algorithms `yaml:"algorithms"`
	IKEProposals []string   `yaml:"ike_proposals"`
	ESPProposals []string   `yaml:"esp_proposals"`

	HandshakeTimeout time.Duration `yaml:"handshake_timeout"`
	RequestTimeout   time.Duration `yaml:"request_timeout"`
	Liveness         time.Duration `yaml:"liveness"`
	HandsetLiveness  time.Duration `yaml:"handset_liveness"`
	IKELifetime      time.Duration `yaml:"ike_lifetime"`
	ChildLifetime    time.Duration `yaml:"child_lifetime"`
	ChildPackets     uint64        `yaml:"child_packets"`
	FragmentSize     int           `yaml:"fragment_size"`
	Backoff          time.Duration `yaml:"backoff"`

	RequestIMEI     bool            `yaml:"request_imei"`
	PCSCFAttributes PCSCFAttributes `yaml:"pcscf_attributes"`

	FirewallTraversal FirewallTraversal `yaml:"firewall_traversal"`
}

// PCSCFAttributes are the attribute numbers under which handsets ask for a P-CSCF.
type PCSCFAttributes struct {
	IPv4 []uint16 `yaml:"ipv4"`
	IPv6 []uint16 `yaml:"ipv6"`
}

// APN is one PDN.
type APN struct {
	Name                string       `yaml:"name"`
	Default             bool         `yaml:"default"`
	IPv4Pool            netip.Prefix `yaml:"ipv4_pool"`
	IPv6Pool            netip.Prefix `yaml:"ipv6_pool"`
	DNS                 []netip.Addr `yaml:"dns"`
	PCSCF               []netip.Addr `yaml:"pcscf"`
	MaxConnectionsPerUE int          `yaml:"max_connections_per_ue"`
	WhenFull            WhenFull     `yaml:"when_full"`
	AllowHost           bool         `yaml:"allow_host"`
	ExternalAuth        ExternalAuth `yaml:"external_auth"`

	TrafficClass TrafficClass `yaml:"traffic_class"`
	AMBRUp       uint64       `yaml:"ambr_up"`
	AMBRDown     uint64       `yaml:"ambr_down"`

	VoiceBearer VoiceBearer   `yaml:"voice_bearer"`
	EndAfter    time.Duration `yaml:"end_after"`
	EndCause    EndCause      `yaml:"end_cause"`
}

// IsEmergency reports whether it is the APN for emergency calls.
func (a APN) IsEmergency() bool { return a.Name == EmergencyAPN }

// Limits bound what handsets can make the gateway hold.
type Limits struct {
	Tunnels             int `yaml:"tunnels"`
	PDNConnectionsPerUE int `yaml:"pdn_connections_per_ue"`
	ChildSAsPerIKESA    int `yaml:"child_sas_per_ike_sa"`
	HalfOpen            int `yaml:"half_open"`
	HalfOpenPerAddress  int `yaml:"half_open_per_address"`
	CookieThreshold     int `yaml:"cookie_threshold"`
}

// Datapath says where ESP runs.
type Datapath struct {
	Mode             Mode     `yaml:"mode"`
	Interfaces       []string `yaml:"interfaces"`
	EgressInterfaces []string `yaml:"egress_interfaces"`
	MTU              int      `yaml:"mtu"`
	Bulk             Bulk     `yaml:"bulk"`
}

// Admin is how operators reach a running gateway.
type Admin struct {
	Socket Path   `yaml:"socket"`
	Listen string `yaml:"listen"`
}

// State is what outlives the process.
type State struct {
	Dir Path `yaml:"dir"`
}

// Log goes to standard error.
type Log struct {
	Level  slog.Level `yaml:"level"`
	Format LogFormat  `yaml:"format"`
}

// Path names a file or a folder.
type Path string

// Default returns the settings that an empty file would give.
func Default() *Config {
	return &Config{
		Version: format,
		Role:    RoleEPDG,
		PLMN:    PLMN{MCC: "001", MNC: "01"},
		SWu: SWu{
			Port: 500, NATPort: 4500,
			Authentication: AuthenticationAuto, Algorithms: AlgorithmsCompatible,
			HandshakeTimeout: 30 * time.Second, RequestTimeout: 2 * time.Minute,
			Liveness: 5 * time.Minute, HandsetLiveness: 2 * time.Minute,
			// Handsets rekey after 87,900 s at the latest, with few exceptions.
			IKELifetime: 48 * time.Hour, ChildLifetime: 36 * time.Hour,
			FragmentSize: 1280, Backoff: 30 * time.Second,
			PCSCFAttributes: PCSCFAttributes{IPv4: []uint16{20, 16384, 16389}, IPv6: []uint16{21, 16386, 16390}},

			FirewallTraversal: FirewallTraversal{Port: 443, Keepalive: 2 * time.Minute, Connections: 10_000, UnclaimedPerAddress: 256},
		},
		AAA: AAA{Timeout: 5 * time.Second, Watchdog: 30 * time.Second},
		PGW: PGW{T3: 2 * time.Second, N3: 3, Echo: time.Minute},
		AAAServer: AAAServer{
			Listen: netip.MustParseAddrPort("127.0.0.1:3868"), Transport: TransportTCP, ProtectedResults: true,
			Pseudonyms: Pseudonyms{Enabled: true, Rotate: 30 * 24 * time.Hour, OldKeys: 3}, FastReauth: FastReauth{Runs: 16, Lifetime: 24 * time.Hour},
		},
		Emergency: Emergency{Tunnels: 1000, UnprovedTunnels: 100},
		RADIUS:    RADIUS{Timeout: 2 * time.Second},
		QoS: QoS{Marking: true, Policing: true, Burst: 200 * time.Millisecond, DSCP: DSCPs{ // GSMA IR.34
			Conversational: 46, Streaming: 34, Signalling: 26, InteractiveHigh: 28, InteractiveMedium: 18, InteractiveLow: 10,
		}},
		Limits: Limits{
			Tunnels: 100_000, PDNConnectionsPerUE: maxConnectionsPerUE, ChildSAsPerIKESA: 8,
			HalfOpen: 8192, HalfOpenPerAddress: 1024, CookieThreshold: 64,
		},
		Datapath: Datapath{Mode: ModeAuto, MTU: 1400, Bulk: BulkAuto},
		Admin:    Admin{Socket: "/run/epdg/admin.sock"},
		State:    State{Dir: "/var/lib/epdg"},
		Log:      Log{Format: LogText},
	}
}
