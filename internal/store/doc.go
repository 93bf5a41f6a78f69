// Package store keeps what outlives the process: the versioned databases of the state folder, and the records of tunnels.
package store
