package gateway

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
	"unique"

	"epdg/aaa"
	"epdg/ike"
	"epdg/ike/payload"
	"epdg/internal/swu"
)

// Why the AAA server's word ends a tunnel.
var (
	errAborted         = errors.New("the AAA server aborted the session")
	errSessionTimeout  = errors.New("the AAA server's Session-Timeout ran out")
	errNotRenewed      = errors.New("the AAA server asked for a new authentication, and the handset made none")
	errUnauthorised    = errors.New("re-authorisation")
	errAPNUnsubscribed = errors.New("the APN is no longer in the subscriber's profile")
)

// authority is what the AAA server has allowed a tunnel, and until when.
type authority struct {
	renewing sync.Mutex // one AAR at a time

	// These are under the tunnel's lock.
	expiry    *time.Timer
	expiresAt int64 // in nanoseconds since 1970, if there is such a timer
	revoked   bool  // a new authentication has been asked for
	ended     bool
}

func withReactivation(cause error) error {
	return &ike.Farewell{Notify: payload.Notify{Type: payload.ReactivationRequested}, Cause: cause}
}

// watchAAA returns any notify for the last IKE_AUTH response.
func (t *tunnel) watchAAA(profile *aaa.Profile) payload.Notifies {
	if t.isEmergency() { // TS 24.234 8.3.2.3
		return nil
	}
	defer t.session.Watch(aaaWatcher{t})
	if profile.Lifetime == 0 {
		return nil
	}
	t.expireIn(profile.Lifetime, errSessionTimeout)
	return payload.Notifies{swu.AuthLifetime(profile.Lifetime)}
}

// expireIn replaces any earlier term, unless a new authentication has been asked for.
func (t *tunnel) expireIn(left time.Duration, cause error) (replaced bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.revoked || t.ended {
		return false
	}
	t.expiresAt, t.revoked = time.Now().Add(left).UnixNano(), errors.Is(cause, errNotRenewed)
	t.armLocked()
	return true
}

func (t *tunnel) armLocked() {
	if t.expiry != nil {
		t.expiry.Stop()
	}
	cause := errSessionTimeout
	if t.revoked {
		cause = errNotRenewed
	}
	t.expiry = time.AfterFunc(time.Until(t.expires()), func() { t.conn.Close(withReactivation(cause)) })
}

// resumeExpiry is for a term that an earlier process has set.
func (t *tunnel) resumeExpiry() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.ended {
		t.armLocked()
	}
}

func (a *authority) expires() time.Time {
	if a.expiresAt == 0 {
		return time.Time{}
	}
	return time.Unix(0, a.expiresAt)
}

func (t *tunnel) endAuthority() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ended = true; t.expiry != nil {
		t.expiry.Stop()
	}
}

// awaitsSuccessor reports whether a new attach to the APN is the handset's answer to AUTH_LIFETIME.
func (t *tunnel) awaitsSuccessor(sameAddress bool) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.revoked || t.expiry != nil && sameAddress
}

// aaaWatcher is a tunnel's [aaa.Watcher].
type aaaWatcher struct{ *tunnel }

func (t aaaWatcher) Abort() { t.conn.Close(errAborted) }

// Reauthenticate uses RFC 4478, since only an initiator can start EAP.
func (t aaaWatcher) Reauthenticate() {
	t.announce(t.gateway.current.Load().Config.SWu.ReauthenticationTimeout, errNotRenewed)
}

func (t aaaWatcher) announce(left time.Duration, cause error) {
	if t.expireIn(left, cause) {
		t.conn.Tell(swu.AuthLifetime(left))
	}
}

// Reauthorise keeps the tunnel if the server gives no verdict (TS 29.273 7.1.2.2).
func (t aaaWatcher) Reauthorise() {
	t.renewing.Lock()
	defer t.renewing.Unlock()
	profile, err := t.session.Authorise(context.Background())
	if refusal, refused := errors.AsType[*aaa.RefusedError](err); err != nil && (!refused || !refusal.Final()) {
		t.gateway.Log.Warn("tunnel kept without re-authorisation", "subscriber", t.imsi, "apn", t.apn, "cause", err)
	} else if t.obey(profile, err) && profile.Lifetime > 0 {
		t.announce(profile.Lifetime, errSessionTimeout)
	}
}

// obey takes a profile or a verdict, and reports whether the tunnel stays.
func (t *tunnel) obey(profile *aaa.Profile, verdict error) bool {
	switch {
	case verdict != nil:
		t.conn.Close(fmt.Errorf("%w: %w", errUnauthorised, verdict))
		return false
	case !profile.Subscribed:
		t.conn.Close(errAPNUnsubscribed)
		return false
	}
	if t.apply(termsOf(profile)) {
		t.conn.Save()
	}
	return true
}

func (t *tunnel) apply(given terms) (changed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	given.HostMobility = t.terms.Value().HostMobility // as it was agreed
	changed, t.terms = given != t.terms.Value(), unique.Make(given)
	if t.s2b != nil {
		t.s2b.Resubscribe(given.QoS, given.AMBR)
	} else if changed && t.gateway.S2b == nil && !t.ended {
		_ = t.setLocalBearers() // only TEIDs can clash
	}
	return changed
}
