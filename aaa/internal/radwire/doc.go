// Package radwire adds to layeh.com/radius what its client and its server both lack: the
// Message-Authenticator (RFC 3579 3.2), and a listener with limits that answers a repeated request alike.
package radwire
