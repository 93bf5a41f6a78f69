// Package load makes the load of the harness: many soft handsets, their attaches, and traffic that is counted where it arrives.
//
// Start at [Fleet] in fleet.go. crowd.go paces attaches, and traffic.go runs a [Trial].
package load
