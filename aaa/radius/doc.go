// Package radius is the client of a private network's own AAA servers (Wi, TS 29.161 and TS 29.061 16):
// authentication, accounting, and the servers' Disconnect-Requests.
package radius
