// Package node puts a gateway, an AAA server or a PGW stub together on a host: it
// loads what the configuration refers to, opens sockets and devices, and takes them down again.
//
// Start at [Run] in run.go and [Start] in node.go. Most other files wire in the part that they are named for.
package node
