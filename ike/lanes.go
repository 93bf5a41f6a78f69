package ike

import (
	"context"
	"sync/atomic"
	"time"

	"epdg/ike/suite"
)

// lane lets only so much public-key work run at once, so that it leaves CPU for all else.
type lane struct {
	places  chan struct{}
	backlog atomic.Int32 // of IKE_SA_INITs that have been admitted to it
}

// enter waits for a place, which leave gives back.
func (l *lane) enter(ctx context.Context, patience time.Duration) (entered bool) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	select {
	case l.places <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

func (l *lane) leave() { <-l.places }

// lanes keep each kind of work from waiting for another. The large MODP groups take up to a hundred times as long.
type lanes struct {
	doubted, doubtedSlow lane // new peers that are not clean pass these too, so that few of them are ahead of one that is
	first, firstSlow     lane // key exchanges of new peers
	later, laterSlow     lane // those of tunnels that are up
	signing              lane
}

func (l *lanes) open(width int) {
	for _, wide := range []*lane{&l.doubted, &l.first, &l.later, &l.signing} {
		wide.places = make(chan struct{}, width)
	}
	for _, narrow := range []*lane{&l.doubtedSlow, &l.firstSlow, &l.laterSlow} {
		narrow.places = make(chan struct{}, max(1, (width+1)/4))
	}
}

func isSlow(group suite.Group) bool {
	return group == suite.MODP3072 || group == suite.MODP4096 || group == suite.MODP8192
}

// forNewPeer returns the lanes to pass in turn. A clean peer skips the first.
func (l *lanes) forNewPeer(slow bool) []*lane {
	if slow {
		return []*lane{&l.doubtedSlow, &l.firstSlow}
	}
	return []*lane{&l.doubted, &l.first}
}

func (l *lanes) forRekey(group suite.Group) []*lane {
	if isSlow(group) {
		return []*lane{&l.laterSlow}
	}
	return []*lane{&l.later}
}
