package xdp

import (
	"time"

	"golang.org/x/sys/unix"
)

// stayAwake has the programs hand over trains until the offload is closed, or the process stands still for a lease.
func (o *Offload) stayAwake() {
	const beat, lease = 25 * time.Millisecond, 100 * time.Millisecond
	stop, stopped := make(chan struct{}), make(chan struct{})
	o.tables.Undo(func() error {
		close(stop)
		<-stopped
		return nil
	})
	go func() {
		defer close(stopped)
		var last, from time.Duration
		for beats := time.Tick(beat); ; {
			now := kernelTime()
			if last != 0 && now-last > lease { // the forwarder must first drop what has gone stale
				from = now + lease
			}
			if last = now; now >= from {
				_ = o.objects.GoAwakeUntil.Set(uint64(now + lease)) // if it fails, the programs keep every packet
			}
			select {
			case <-stop:
				return
			case <-beats:
			}
		}
	}()
}

func kernelTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has that clock
	return time.Duration(now.Nano())
}
