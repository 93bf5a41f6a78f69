// Package eaptls is EAP-TLS (RFC 5216) in which only the server has a certificate, for
// emergency calls from handsets with no UICC (TS 33.234 7.1). It speaks TLS 1.2.
package eaptls
