// Command epdg is the gateway that lets a phone on any Wi-Fi reach its operator's network.
//
// This package has only flags, wiring and printing. Start at main.go; internal/node does the work of `epdg run`.
package main
