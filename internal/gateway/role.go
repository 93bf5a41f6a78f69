package gateway

import (
	"cmp"
	"errors"
	"slices"

	"epdg/config"
	"epdg/ike/payload"
)

// role is all that sets a PDG's procedures apart from an ePDG's, but for its AAA client's interface and its defaults.
type role struct {
	// standIns replace the error notifies that its handsets do not know.
	standIns map[payload.NotifyType]payload.NotifyType
	// epc says that they know the rest of what TS 24.302 adds to IKEv2.
	epc bool
	// oneTunnelPerDevice is for handsets with no UICC (TS 24.234 8.2.2.6).
	oneTunnelPerDevice bool
}

var roles = map[config.Role]role{
	config.RoleEPDG: {epc: true},
	config.RolePDG: {oneTunnelPerDevice: true, standIns: map[payload.NotifyType]payload.NotifyType{
		payload.Non3GPPAccessNotAllowed: payload.AuthenticationFailed, // TS 24.234 8.2.2.2.1
		payload.UserUnknown:             payload.AuthenticationFailed,
		payload.NoAPNSubscription:       payload.AuthenticationFailed,
		payload.AuthorizationRejected:   payload.AuthenticationFailed,
		payload.IllegalME:               payload.AuthenticationFailed,
		payload.RATTypeNotAllowed:       payload.AuthenticationFailed,
		payload.IMEINotAccepted:         payload.AuthenticationFailed,
		payload.PLMNNotAllowed:          payload.AuthenticationFailed,
		payload.NoUnprovedEmergency:     payload.AuthenticationFailed,
		payload.PDNConnectionRejection:  payload.InternalAddressFailure,
		payload.MaxConnectionReached:    payload.InternalAddressFailure,
		payload.NetworkFailure:          payload.TemporaryFailure,
	}},
}

// errDeviceHasTunnel is the one cause of UNABLE_TO_COMPLY, which has the number of MAX_CONNECTION_REACHED (TS 24.234 annex B).
var errDeviceHasTunnel = errors.New("the handset has no UICC, and has a tunnel already")

// refusal returns the notify to send in place of an ePDG's, and its name.
func (r role) refusal(notify payload.Notify, cause error) (_ payload.Notify, name string) {
	if errors.Is(cause, errDeviceHasTunnel) {
		return payload.Notify{Type: payload.MaxConnectionReached}, "UNABLE_TO_COMPLY (8193)"
	}
	if kind := cmp.Or(r.standIns[notify.Type], notify.Type); kind != notify.Type {
		notify = payload.Notify{Type: kind}
	}
	return notify, notify.Type.String()
}

// statuses leaves out those that the role's handsets do not know.
func (r role) statuses(notifies ...payload.Notify) payload.Notifies {
	const firstPrivate = 40960
	return slices.DeleteFunc(notifies, func(n payload.Notify) bool { return !r.epc && n.Type >= firstPrivate })
}
