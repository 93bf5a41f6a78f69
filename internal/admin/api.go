// Package admin is how operators see and steer a running gateway: a JSON API on
// a Unix socket, its client, and metrics and health checks on TCP. The routes,
// JSON fields and metric names here are a contract; docs/operation.md describes them.
package admin

import (
	"net/netip"
	"time"
)

// Gateway is what the API serves.
type Gateway interface {
	Status() Status
	Tunnels() []Tunnel
	Disconnect(imsi, apn string) Disconnected
}

// Status is the answer of GET /v1/status.
type Status struct {
	Ready          bool              `json:"ready"`
	AAAPeers       map[string]bool   `json:"aaa_peers"` // whether each is up
	Datapath       string            `json:"datapath"`
	Tunnels        int               `json:"tunnels"`
	Subscribers    int               `json:"subscribers"`
	PDNConnections int               `json:"pdn_connections"`
	IKESAs         int               `json:"ike_sas"`
	ChildSAs       int               `json:"child_sas"`
	HalfOpen       int               `json:"half_open"`
	TLSConnections int               `json:"tls_connections"`
	Attaches       map[string]uint64 `json:"attaches"`
	WeakGroups     uint64            `json:"weak_groups"`
	CookiesSent    uint64            `json:"cookies_sent"`
	IKEDropped     uint64            `json:"ike_dropped"`
	Drops          map[string]uint64 `json:"drops"`
}

// Tunnel is an element of GET /v1/tunnels. An address that it lacks is "".
type Tunnel struct {
	IMSI       string         `json:"imsi"`
	MSISDN     string         `json:"msisdn"`
	IMEI       string         `json:"imei"`
	APN        string         `json:"apn"`
	IPv4       netip.Addr     `json:"ipv4"`
	IPv6       netip.Addr     `json:"ipv6"`
	IPv6Prefix netip.Prefix   `json:"ipv6_prefix"`
	Peer       netip.AddrPort `json:"peer"`
	InUDP      bool           `json:"in_udp"`
	InTLS      bool           `json:"in_tls"`
	Datapath   string         `json:"datapath"`
	IKE        string         `json:"ike"`
	ESP        string         `json:"esp"`
	Since      time.Time      `json:"since"`
	Uplink     Traffic        `json:"uplink"`
	Downlink   Traffic        `json:"downlink"`
	PGW        netip.Addr     `json:"pgw"`
	Bearers    []Bearer       `json:"bearers"`

	User             string `json:"user"`
	Emergency        bool   `json:"emergency"`
	UnprovedIdentity string `json:"unproved_identity"`
}

// Bearer is one of a tunnel's on S2b.
type Bearer struct {
	EBI        uint8  `json:"ebi"`
	QCI        uint8  `json:"qci"`
	LocalTEID  uint32 `json:"local_teid"`
	RemoteTEID uint32 `json:"remote_teid"`
}

// Traffic counts inner packets.
type Traffic struct {
	Packets uint64 `json:"packets"`
	Octets  uint64 `json:"octets"`
}

// Disconnected is the answer of DELETE /v1/tunnels.
type Disconnected struct {
	Tunnels int `json:"disconnected"`
	Spared  int `json:"spared"` // since they are for an emergency
}

const (
	statusRoute  = "/v1/status"
	tunnelsRoute = "/v1/tunnels"
)
