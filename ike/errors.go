package ike

import (
	"errors"
	"fmt"

	"epdg/ike/internal/negotiate"
	"epdg/ike/internal/wire"
	"epdg/ike/payload"
	"epdg/ike/suite"
)

// Why a [Conn] ended.
var (
	ErrDeleted = errors.New("the peer deleted the tunnel")
	ErrSilent  = errors.New("the peer stopped answering")
	ErrExpired = errors.New("the tunnel's keys ran out and could not be renewed")
	ErrStopped = errors.New("the endpoint is stopping")
)

// ErrNoAuthRequest is for [Options.Refused].
var ErrNoAuthRequest = errors.New("no IKE_AUTH request followed IKE_SA_INIT")

// errSuperseded ends an exchange whose IKE SA the peer has replaced and deleted.
var errSuperseded = errors.New("the IKE SA was replaced during the exchange")

// Refusal is an error of ours together with the notify that tells the peer of it.
type Refusal struct {
	Notify payload.Notify
	Cause  error
}

func (r *Refusal) Error() string { return r.Cause.Error() }
func (r *Refusal) Unwrap() error { return r.Cause }

// Refuse returns a [Refusal] whose notify has no data.
func Refuse(kind payload.NotifyType, format string, args ...any) error {
	return &Refusal{payload.Notify{Type: kind}, fmt.Errorf(format, args...)}
}

// NotifyFor returns the notify of the [Refusal] in err, or else one of the given type.
func NotifyFor(err error, otherwise payload.NotifyType) payload.Notify {
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return refusal.Notify
	}
	return payload.Notify{Type: otherwise}
}

func errorPayloads(err error) *wire.Payloads {
	return &wire.Payloads{Notifies: payload.Notifies{NotifyFor(err, payload.TemporaryFailure)}}
}

// syntaxRefusal answers a chain of payloads that could not be parsed.
func syntaxRefusal(err error) error {
	if critical, ok := errors.AsType[wire.CriticalError](err); ok {
		return &Refusal{payload.Notify{Type: payload.UnsupportedCriticalPayload, Data: []byte{byte(critical)}}, err}
	}
	return Refuse(payload.InvalidSyntax, "malformed message: %w", err)
}

// PeerError is an error notify from the peer, with all the notifies of its message.
type PeerError struct {
	payload.Notify
	All payload.Notifies
}

func (e *PeerError) Error() string { return "the peer sent " + e.Type.String() }

// peerError returns nil if notifies hold no error.
func peerError(notifies payload.Notifies) error {
	if failure, ok := notifies.Failure(); ok {
		return &PeerError{failure, notifies}
	}
	return nil
}

func peerSent(err error, kind payload.NotifyType) bool {
	refusal, ok := errors.AsType[*PeerError](err)
	return ok && refusal.Type == kind
}

// AlgorithmError says that a peer and the policy have nothing in common.
type AlgorithmError struct {
	offer string      // in strongSwan's syntax
	Needs suite.Level // the narrowest that would take it, if any would
}

func (e *AlgorithmError) Error() string { return "no allowed algorithms among " + e.offer }

func noProposal(purpose negotiate.Purpose, offer []wire.Proposal) error {
	cause := &AlgorithmError{offer: negotiate.Describe(offer)}
	for _, level := range suite.Levels() {
		if _, ok := negotiate.Choose(purpose, purpose.Allowed(level.Policy()), offer, suite.NoGroup); ok {
			cause.Needs = level
			break
		}
	}
	return &Refusal{payload.Notify{Type: payload.NoProposalChosen}, cause}
}

// Farewell is a cause for [Conn.Close] whose notify goes with the Delete, or the cause of an end by such a Delete.
type Farewell struct {
	Notify payload.Notify
	Cause  error
}

func (f *Farewell) Error() string { return f.Cause.Error() }
func (f *Farewell) Unwrap() error { return f.Cause }
