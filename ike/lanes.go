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
	resting atomic.Bool  // each place stays taken for twice as long again as its work took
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

// leaveAfter is leave for work that has taken so long.
func (l *lane) leaveAfter(work time.Duration) {
	if l.resting.Load() {
		time.AfterFunc(2*work, l.leave)
	} else {
		l.leave()
	}
}

// lanes keep each kind of work from waiting for another. The large MODP groups take up to a hundred times as long.
type lanes struct {
	usual, slow keyLanes
	signing     lane
}

type keyLanes struct {
	// A new peer passes these in turn, and the better its standing, the further on it begins. So few of a worse one are ever ahead of it.
	doubted, unknown, patient, known lane
	later                            lane // for tunnels that are up
}

func (l *lanes) open(width int) {
	l.signing.places = make(chan struct{}, width)
	l.usual.open(width)
	l.slow.open(max(1, (width+1)/4))
}

func (k *keyLanes) open(width int) {
	for _, l := range []*lane{&k.doubted, &k.unknown, &k.patient, &k.known, &k.later} {
		l.places = make(chan struct{}, width)
	}
}

func (l *lanes) of(group suite.Group) *keyLanes {
	if group == suite.MODP3072 || group == suite.MODP4096 || group == suite.MODP8192 {
		return &l.slow
	}
	return &l.usual
}

func (l *lanes) forNewPeer(group suite.Group, s standing) []*lane {
	k := l.of(group)
	return []*lane{&k.doubted, &k.unknown, &k.patient, &k.known}[crowded-min(s, crowded):]
}

func (l *lanes) forRekey(group suite.Group) []*lane { return []*lane{&l.of(group).later} }
