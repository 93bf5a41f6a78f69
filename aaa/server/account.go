package server

import (
	"crypto/rand"
	"errors"
	mathrand "math/rand/v2"
	"slices"
	"sync"

	"epdg/aaa/eap"
	"epdg/aaa/eap/simaka"
	"epdg/aaa/milenage"
)

// account is a subscriber as a conversation found it.
type account struct {
	server *Server
	imsi   string
	*subscriber
}

// applicant is a [simaka.Subscriber].
type applicant struct {
	*account
	authorise func(imsi string) error
}

// Authorise looks at the subscriber file anew, since a peer can draw a conversation out over a reload.
func (a applicant) Authorise() error {
	if current := a.server.subscribers.Load().byIMSI[a.imsi]; current != nil && !current.sameCard(a.subscriber) {
		return eap.Reject("the subscriber's keys have just been replaced")
	}
	return a.authorise(a.imsi)
}

func (a applicant) HostMobility() bool { return a.extra().homeAgents != nil }

func (a applicant) Recall() *simaka.Context    { return a.server.contexts.get(a.imsi, a.subscriber) }
func (a applicant) Remember(c *simaka.Context) { a.server.contexts.put(a.imsi, a.subscriber, c) }

// Methods is TS 24.234 6.1.1.3.4.
func (a applicant) Methods() []eap.Type {
	switch {
	case a.extra().sim:
		return []eap.Type{eap.SIM}
	case a.server.options.SIMForUSIM:
		return []eap.Type{eap.AKA, eap.AKAPrime, eap.SIM}
	}
	return []eap.Type{eap.AKA, eap.AKAPrime}
}

func randomChallenge() (challenge [16]byte) {
	rand.Read(challenge[:])
	return challenge
}

func (a applicant) Vector(method eap.Type) (milenage.Vector, error) {
	sqn, err := a.server.sqns.next(a.imsi, a.firstSQN)
	if err != nil {
		return milenage.Vector{}, err
	}
	amf := a.amf
	if method == eap.AKAPrime {
		amf[0] |= milenage.SeparationBit
	}
	return a.key.Vector(randomChallenge(), sqn, amf), nil
}

func (a applicant) Resynchronise(rand [16]byte, auts milenage.AUTS) error {
	sqn, ok := a.key.Resynchronise(rand, auts)
	if !ok {
		return errors.New("the USIM's request to resynchronise is not authentic")
	}
	return a.server.sqns.reset(a.imsi, sqn)
}

func (a applicant) Triplets() (triplets [3]milenage.Triplet) {
	listed := a.extra().triplets
	order := mathrand.Perm(len(listed))
	for i := range triplets {
		if listed != nil {
			triplets[i] = listed[order[i]]
		} else {
			triplets[i] = a.key.Triplet(randomChallenge())
		}
	}
	return triplets
}

func (sub *subscriber) sameCard(other *subscriber) bool {
	return sub.key == other.key && slices.Equal(sub.extra().triplets, other.extra().triplets)
}

// contextTable has each subscriber's latest context for fast re-authentication, which bounds it. The zero value works.
type contextTable struct {
	mu     sync.Mutex
	byIMSI map[string]remembered
}

type remembered struct {
	*simaka.Context
	card *subscriber // a context is worthless once the keys have been replaced
}

func (t *contextTable) get(imsi string, card *subscriber) *simaka.Context {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r, found := t.byIMSI[imsi]; found && r.card.sameCard(card) {
		return r.Context
	}
	return nil
}

func (t *contextTable) put(imsi string, card *subscriber, c *simaka.Context) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byIMSI == nil {
		t.byIMSI = map[string]remembered{}
	}
	if delete(t.byIMSI, imsi); c != nil {
		t.byIMSI[imsi] = remembered{c, card}
	}
}
