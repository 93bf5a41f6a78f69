package radius

import (
	"encoding/json"
	"errors"
	"net/netip"
	"time"

	"epdg/pgw"
)

// savedSession is a stored format: fields may be added, and none may change.
type savedSession struct {
	ID string
	Access
	Server   netip.AddrPort
	Classes  [][]byte      `json:",omitzero"`
	Lifetime time.Duration `json:",omitzero"`
}

// Save returns what [Client.Restore] needs. The session must have been accepted.
func (s *Session) Save() json.RawMessage {
	state, _ := json.Marshal(savedSession{s.id, s.access, s.server.address, s.classes, s.lifetime}) // its types cannot fail
	return state
}

// Restore brings back a session whose accounting an earlier process has begun. The other arguments are as for [Session.Start].
func (c *Client) Restore(state json.RawMessage, addresses pgw.Addresses, since time.Time, end func(cause error)) (*Session, error) {
	var saved savedSession
	if err := json.Unmarshal(state, &saved); err != nil {
		return nil, err
	}
	s := c.NewSession(saved.Access)
	if s.network == nil {
		return nil, errors.New("its APN no longer has RADIUS servers")
	}
	s.id, s.server, s.classes, s.lifetime = saved.ID, &server{address: saved.Server}, saved.Classes, saved.Lifetime
	s.open(account{addresses: addresses, since: since, end: end})
	return s, nil
}
