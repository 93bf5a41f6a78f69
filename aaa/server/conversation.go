package server

import (
	"errors"
	"sync"
	"time"

	"epdg/aaa/eap"
	"epdg/aaa/eap/eaptls"
	"epdg/aaa/eap/simaka"
	"epdg/aaa/internal/diameter"
	"epdg/internal/identity"
)

var (
	errUnknownIMSI    = errors.New("the IMSI is not in the subscriber file")
	errNoSuchAPN      = errors.New("the subscriber file does not list it for this IMSI")
	errOtherAPN       = errors.New("the session was authenticated for another APN")
	errNoConversation = errors.New("the EAP conversation is unknown or has expired")
	errNoUICC         = errors.New("a handset with no UICC needs the emergency APN, and emergency.without_uicc")
)

// method is the server's side of EAP.
type method interface {
	Step(response eap.Packet) (eap.Packet, error)
	MSK() []byte
}

type conversation struct {
	user, apn string // an access point's has no APN, unless it is for an emergency
	expiry    *time.Timer

	mu      sync.Mutex // a peer may send a session's requests at the same time
	method  method
	card    *simaka.Server // the method, unless the handset has no UICC
	account *account
	asked   eap.Packet // last, of an access point's handset
}

func (c *conversation) isEmergency() bool { return c.apn == identity.EmergencyAPN }

// end does not wait for a step that is under way.
func (c *conversation) end() {
	if !c.isEmergency() {
		return
	}
	go func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if handshake, ok := c.method.(*eaptls.Server); ok {
			handshake.Close()
		}
	}()
}

// newConversation takes the check for an authentic subscriber.
func (s *Server) newConversation(user, apn string, policy simaka.Policy, authorise func(imsi string) error) *conversation {
	c := &conversation{user: user, apn: apn}
	emergencyTLS := s.admission.Load().EmergencyTLS
	switch _, noUICC := identity.Device(user); {
	case noUICC && (emergencyTLS == nil || !c.isEmergency()):
		c.method = settled{refusal: errNoUICC}
		return c
	case noUICC:
		c.method = &eaptls.Server{Config: emergencyTLS}
		return c
	case c.isEmergency(): // TS 24.234 6.1.1.3.8
		authorise = func(string) error { return nil }
	}
	c.card = &simaka.Server{Policy: policy, Find: func(imsi string) (simaka.Subscriber, error) {
		found := s.subscribers.Load().byIMSI[imsi]
		if found == nil {
			return nil, errUnknownIMSI
		}
		c.account = &account{s, imsi, found}
		return applicant{c.account, authorise}, nil
	}}
	c.method = c.card
	return c
}

func (s *Server) newTunnelConversation(user, apn string, application diameter.Application) *conversation {
	policy := s.options.EAP
	policy.Tunnelled = true
	c := s.newConversation(user, apn, policy, func(imsi string) (err error) {
		if application == diameter.SWm {
			_, _, err = s.authorise(imsi, apn)
		} else { // the APN is for the AAR
			_, err = s.admit(imsi)
		}
		return err
	})
	if _, isTLS := c.method.(*eaptls.Server); isTLS && application != diameter.SWm {
		if msk := s.devices.take(user); msk != nil {
			c.method = settled{msk: msk}
		}
	}
	return c
}

// settled is a method whose outcome is known from the start.
type settled struct {
	msk     []byte
	refusal error
}

func (m settled) MSK() []byte { return m.msk }

func (m settled) Step(response eap.Packet) (eap.Packet, error) {
	if m.refusal != nil {
		return eap.Packet{Code: eap.Failure, ID: response.ID}, m.refusal
	}
	return eap.Packet{Code: eap.Success, ID: response.ID}, nil
}
