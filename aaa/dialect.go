package aaa

import (
	"cmp"

	"epdg/aaa/internal/diameter"
)

// Interface is the reference point toward the server.
type Interface uint8

// The interfaces.
const (
	SWm Interface = iota
	Wm
)

// dialect is all that sets one apart.
type dialect struct {
	application   diameter.Application // of a session
	authorisation diameter.Application // of its AAR
	// beginsEmpty has the first DER name the user, and carry no EAP packet (TS 33.234 6.1.5.1).
	beginsEmpty bool
	// These return the particular AVPs of a DER and of an AAR.
	authenticate, authorise func(Access) diameter.AVPs
	// identity returns the subscriber that a successful answer confirms. If renamed, the handset gave another name in EAP than the one asked about.
	identity func(answer diameter.AVPs, asked string, renamed bool) string
}

// authorisesApart reports whether an AAR must follow EAP.
func (d dialect) authorisesApart() bool { return d.authorisation != d.application }

var dialects = map[Interface]dialect{
	SWm: {
		application: diameter.SWm, authorisation: diameter.SWm,
		authenticate: authenticateOnSWm,
		authorise:    func(a Access) diameter.AVPs { return diameter.AVPs{diameter.UELocalIPAddress.With(a.Address)} },
		identity:     func(answer diameter.AVPs, _ string, _ bool) string { return diameter.MobileNodeIdentifier.In(answer) },
	},
	Wm: {
		application: diameter.DiameterEAP, authorisation: diameter.NASREQ, beginsEmpty: true,
		authenticate: func(a Access) diameter.AVPs {
			return diameter.AVPs{diameter.NASPortType.With(diameter.PortVirtual), diameter.WLANAPNID.With(a.APN)}
		},
		authorise: func(a Access) diameter.AVPs {
			return diameter.AVPs{diameter.SessionRequestType.With(diameter.AuthorizationRequest), diameter.WLANAPNID.With(a.APN)}
		},
		identity: identityOnWm,
	},
}

func authenticateOnSWm(a Access) diameter.AVPs {
	features, service := uint64(diameter.FeatureGTPv2), diameter.ServiceSelection.With(a.APN)
	if a.Emergency {
		service = diameter.EmergencyServices.With(diameter.Emergency)
	} else if a.LocalAddresses {
		features |= diameter.FeatureMIP6Integrated
	}
	return diameter.AVPs{
		diameter.RATType.With(diameter.RATWLAN), service, diameter.MIP6FeatureVector.With(features), diameter.UELocalIPAddress.With(a.Address),
	}
}

// identityOnWm falls back on the name that was authorised: the server need send the IMSI only if that lacks it (TS 33.234 6.1.5.1).
func identityOnWm(answer diameter.AVPs, asked string, renamed bool) string {
	for _, id := range diameter.SubscriptionID.All(answer) {
		if diameter.SubscriptionIDType.Or(id, diameter.E164) == diameter.IMSI {
			return diameter.SubscriptionIDData.In(id)
		}
	}
	if name := cmp.Or(diameter.UserName.In(answer), asked); name != asked || !renamed {
		return name
	}
	return "" // it may be another subscriber's
}
