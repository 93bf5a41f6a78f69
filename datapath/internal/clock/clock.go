// Package clock reads the time that the BPF programs see.
package clock

import (
	"time"

	"golang.org/x/sys/unix"
)

// Kernel returns what bpf_ktime_get_ns would.
func Kernel() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has that clock
	return time.Duration(now.Nano())
}
