package config

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"time"
)

const (
	maxConnectionsPerUE = 11 // TS 24.302 8.1.2.2
	maxSWuAddresses     = 32
	maxServers          = 8 // DNS or P-CSCF addresses of one APN
	year                = 365 * 24 * time.Hour
)

var (
	mcc           = regexp.MustCompile(`^\d{3}$`)
	mnc           = regexp.MustCompile(`^\d{2,3}$`)
	domainName    = regexp.MustCompile(`^[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*$`)
	interfaceName = regexp.MustCompile(`^[!-.0-~]{1,15}$`)
)

func (c *Config) validate() {
	s := c.source
	if !mcc.MatchString(c.PLMN.MCC) {
		s.add("plmn.mcc", "%q must be three digits, with any leading zeros", c.PLMN.MCC)
	}
	if !mnc.MatchString(c.PLMN.MNC) {
		s.add("plmn.mnc", "%q must be two or three digits, with any leading zeros", c.PLMN.MNC)
	}
	c.validateSWu()
	c.validateAAA()
	c.validateAAAServer()
	c.validatePGW()
	c.validateAPNs()
	c.validateFirewallTraversal()
	c.validateEmergency()
	c.validateQoS()
	c.validateRADIUS()
	c.validateEAP()

	between(s, "limits.tunnels", c.Limits.Tunnels, 1, 2_000_000)
	between(s, "limits.pdn_connections_per_ue", c.Limits.PDNConnectionsPerUE, 1, maxConnectionsPerUE)
	between(s, "limits.child_sas_per_ike_sa", c.Limits.ChildSAsPerIKESA, 1, 64)
	between(s, "limits.half_open", c.Limits.HalfOpen, 1, 1_000_000)
	between(s, "limits.half_open_per_address", c.Limits.HalfOpenPerAddress, 1, 1_000_000)
	between(s, "limits.cookie_threshold", c.Limits.CookieThreshold, 0, 1_000_000)
	between(s, "datapath.mtu", c.Datapath.MTU, 576, 1500)
	for key, names := range map[string][]string{"datapath.interfaces": c.Datapath.Interfaces, "datapath.egress_interfaces": c.Datapath.EgressInterfaces} {
		for i, name := range names {
			if !interfaceName.MatchString(name) || slices.Contains(names[:i], name) {
				s.add(entry(key, i), "%q is no interface's name, or is listed twice", name)
			}
		}
	}
	if c.Admin.Listen != "" {
		checkHostPort(s, "admin.listen", c.Admin.Listen)
	}
	for key, path := range map[string]Path{"admin.socket": c.Admin.Socket, "state.dir": c.State.Dir} {
		if path == "" {
			s.add(key, "must not be empty")
		}
	}
}

func entry(key string, index int) string { return fmt.Sprintf("%s[%d]", key, index) }

func between[T cmp.Ordered](s *source, key string, value, least, most T) {
	if value < least || value > most {
		s.add(key, "must be from %v to %v, not %v", least, most, value)
	}
}

func checkHostPort(s *source, key, address string) {
	_, port, err := net.SplitHostPort(address)
	if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil {
		s.add(key, "%q must be a host with a port, such as 192.0.2.10:3868", address)
	}
}

func checkName(s *source, key, name string) {
	if name != "" && (len(name) > 253 || !domainName.MatchString(name)) {
		s.add(key, "%q is not a domain name", name)
	}
}

func checkAddresses(s *source, key string, addrs []netip.Addr) {
	for i, addr := range addrs {
		checkAddress(s, entry(key, i), addr, addrs[:i]...)
	}
}

func checkAddress(s *source, key string, addr netip.Addr, earlier ...netip.Addr) {
	switch {
	case addr.IsUnspecified():
		s.add(key, "%s stands for no one address; name each", addr)
	case !addr.IsValid():
	case addr.Is4In6() || addr.Zone() != "" || !addr.IsGlobalUnicast() && !addr.IsLoopback():
		s.add(key, "%s is not a plain unicast address", addr)
	case slices.Contains(earlier, addr):
		s.add(key, "%s is listed twice", addr)
	}
}

func (c *Config) validateSWu() {
	s, swu := c.source, c.SWu
	if len(swu.Addresses) == 0 && c.program == ForGateway {
		s.add("swu.addresses", "list the addresses that handsets reach this host at")
	}
	if checkAddresses(s, "swu.addresses", swu.Addresses); len(swu.Addresses) > maxSWuAddresses {
		s.add("swu.addresses", "takes at most %d addresses", maxSWuAddresses)
	}
	if swu.Port == swu.NATPort && swu.Port != 0 {
		s.add("swu.nat_port", "must differ from swu.port")
	}
	checkName(s, "swu.identity", swu.Identity)
	switch {
	case swu.Certificate != "" && swu.Key == "":
		s.add("swu.key", "is needed with swu.certificate")
	case swu.Certificate == "" && (swu.Key != "" || swu.OCSPResponse != "" || swu.Authentication == AuthenticationCertificate):
		s.add("swu.certificate", "is needed with swu.key, swu.ocsp_response or `authentication: certificate`")
	case swu.Certificate == "" && c.Role == RolePDG && c.program == ForGateway:
		s.add("swu.certificate", "is needed with `role: pdg`")
	}

	between(s, "swu.handshake_timeout", swu.HandshakeTimeout, time.Second, 10*time.Minute)
	between(s, "swu.request_timeout", swu.RequestTimeout, time.Second, time.Hour)
	between(s, "swu.handset_liveness", swu.HandsetLiveness, time.Second, 24*time.Hour)
	between(s, "swu.backoff", swu.Backoff, 0, 310*time.Hour)
	between(s, "swu.fragment_size", swu.FragmentSize, 576, 9000)
	for key, period := range map[string]time.Duration{"swu.liveness": swu.Liveness, "swu.ike_lifetime": swu.IKELifetime, "swu.child_lifetime": swu.ChildLifetime} {
		if period != 0 { // which is never
			between(s, key, period, time.Second, 10*year)
		}
	}

	numbers := swu.PCSCFAttributes
	for key, list := range map[string][]uint16{"swu.pcscf_attributes.ipv4": numbers.IPv4, "swu.pcscf_attributes.ipv6": numbers.IPv6} {
		for i, number := range list {
			if number != 20 && number != 21 && (number < 16384 || number > 32767) {
				s.add(entry(key, i), "%d must be 20, 21, or a private number from 16384 to 32767", number)
			}
		}
	}
	for _, number := range numbers.IPv6 {
		if slices.Contains(numbers.IPv4, number) {
			s.add("swu.pcscf_attributes", "%d is in both ipv4 and ipv6; set both lists", number)
		}
	}
}

func (c *Config) validateAPNs() {
	s := c.source
	if len(c.APNs) == 0 && c.program != ForAAAServer {
		s.add("apns", "list at least one APN, with a name and a pool")
	}
	for i, apn := range c.APNs {
		key, earlier := entry("apns", i)+".", c.APNs[:i]
		if len(apn.Name) > 62 || !domainName.MatchString(apn.Name) {
			s.add(key+"name", "%q must be up to 62 letters, digits, hyphens and dots", apn.Name)
		}
		if slices.ContainsFunc(earlier, func(other APN) bool { return other.Name == apn.Name }) {
			s.add(key+"name", "%s is listed twice", apn.Name)
		}
		if apn.Default && slices.ContainsFunc(earlier, func(other APN) bool { return other.Default }) {
			s.add(key+"default", "only one APN can be the default")
		}
		if !s.has(key+"ipv4_pool") && !s.has(key+"ipv6_pool") && c.givesAddresses() {
			s.add(key+"ipv4_pool", "an APN needs ipv4_pool, ipv6_pool or both")
		}
		c.checkPool(key+"ipv4_pool", apn.IPv4Pool, 32, earlier)
		c.checkPool(key+"ipv6_pool", apn.IPv6Pool, 128, earlier)
		for name, servers := range map[string][]netip.Addr{"dns": apn.DNS, "pcscf": apn.PCSCF} {
			if checkAddresses(s, key+name, servers); len(servers) > maxServers {
				s.add(key+name, "takes at most %d addresses", maxServers)
			}
		}
		between(s, key+"max_connections_per_ue", apn.MaxConnectionsPerUE, 1, maxConnectionsPerUE)
		if apn.IsEmergency() && (apn.WhenFull == WhenFullReplaceOldest || apn.Default && len(c.APNs) > 1) {
			s.add(key+"name", "the emergency APN can be neither the default nor `when_full: replace_oldest`")
		}
		between(s, key+"ambr_up", apn.AMBRUp, 0, math.MaxUint32)
		if between(s, key+"ambr_down", apn.AMBRDown, 0, math.MaxUint32); (apn.AMBRUp == 0) != (apn.AMBRDown == 0) {
			s.add(key+"ambr_down", "goes together with ambr_up")
		}
		c.checkExternalAuth(key+"external_auth", apn)
		checkScript(s, key, apn)
	}
}

func (c *Config) checkPool(key string, pool netip.Prefix, addressBits int, earlier []APN) {
	s := c.source
	switch {
	case !pool.IsValid():
		return
	case pool.Addr().BitLen() != addressBits || pool.Addr().Is4In6():
		s.add(key, "%s is of the other family", pool)
	case pool != pool.Masked():
		s.add(key, "%s has bits set past its length; did you mean %s?", pool, pool.Masked())
	case pool.Bits() > 64:
		s.add(key, "%s is too small: each handset gets a /64", pool)
	case pool.Bits() < 8 || !pool.Addr().IsGlobalUnicast():
		s.add(key, "%s must be unicast addresses, and no wider than /8", pool)
	}
	for _, other := range earlier {
		if pool.Overlaps(other.IPv4Pool) || pool.Overlaps(other.IPv6Pool) {
			s.add(key, "%s overlaps the pool of %s", pool, other.Name)
		}
	}
	if i := slices.IndexFunc(c.SWu.Addresses, pool.Contains); i >= 0 {
		s.add(key, "%s holds the gateway's own address %s", pool, c.SWu.Addresses[i])
	}
}
