// Package ike runs IKEv2 security associations (RFC 7296), as responder and as
// initiator, where the initiator authenticates by EAP. It owns no socket and
// moves no ESP packet: an [Endpoint] is given datagrams and a way to send, and
// each [Conn] tells a [Tunnel] which Child SAs to carry.
//
// A Conn has one owner at a time. Datagrams, timers and calls reach it through
// its mailbox, which starts a goroutine only while there is work. An exchange
// that we begin is therefore written in a straight line, and an idle Conn is plain data.
//
// Start at [Endpoint] in endpoint.go. A responder goes on through admit.go, init.go and handshake.go, and an
// initiator through initiate.go. conn.go and tasks.go are the life of an established Conn.
package ike
