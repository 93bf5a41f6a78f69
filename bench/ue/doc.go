// Package ue is a soft handset: it attaches to an ePDG with a software USIM and
// passes IP packets through its tunnel, all in user space.
//
// Start at [Station] in station.go, then attach.go and [Connection]. phones.go has the profiles of real phones.
package ue
