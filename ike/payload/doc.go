// Package payload names the parts of IKEv2 messages that users of package ike
// see: identities, notifications and configuration attributes.
package payload
