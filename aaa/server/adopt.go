package server

import (
	"cmp"

	"epdg/aaa/internal/diameter"
)

// Adoption is a session that a server had granted before it was restarted.
type Adoption struct {
	ID, IMSI, APN string // with no IMSI for a handset that has no UICC
	HostMobility  bool
	Wm            bool   // or else SWm
	Host, Realm   string // the gateway's
}

// Adopt takes the word of a gateway in the same process that a session was granted.
func (s *Server) Adopt(a Adoption) {
	g := &grant{
		apn: a.APN, hostMobility: a.HostMobility, application: diameter.SWm,
		gateway: diameter.Identity{Host: a.Host, Realm: a.Realm}, via: a.Host,
	}
	if a.Wm {
		g.application = diameter.DiameterEAP
	}
	if a.IMSI != "" { // one that has left the file is refused at its next authorisation
		g.known = cmp.Or(s.subscribers.Load().byIMSI[a.IMSI], new(subscriber))
		g.account = &account{s, a.IMSI, g.known}
	}
	t := &s.sessions
	t.mu.Lock()
	defer t.mu.Unlock()
	t.removeLocked(a.ID)
	t.byID[a.ID] = new(session)
	t.grantLocked(a.ID, g)
}
