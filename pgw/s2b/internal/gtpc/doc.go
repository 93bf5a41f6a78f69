// Package gtpc is GTPv2-C (TS 29.274) as far as S2b needs it: the codec, and an
// endpoint that makes its transactions reliable. Client and server share both.
package gtpc
