// Package pki loads the gateway's certificate and key, and makes those of a lab.
package pki
