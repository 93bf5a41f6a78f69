package node

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// ReturnIdleMemory gives the host back the garbage of a wave of attaches once that has passed, until ctx ends. An idle
// process makes no more, so the runtime would keep it for minutes. This affects the whole process.
func ReturnIdleMemory(ctx context.Context) {
	const look, quiet, leastGarbage = time.Second / 2, 64 << 10, 8 << 20
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
	var last, returned uint64 // of all that was ever allocated
	for ticks := time.Tick(look); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		metrics.Read(samples)
		// By then the runtime would have collected once itself, so this at most doubles that cost.
		allocated, live := samples[0].Value.Uint64(), samples[1].Value.Uint64()
		if allocated-last < quiet && allocated-returned > max(leastGarbage, live) {
			debug.FreeOSMemory()
			returned = allocated
		}
		last = allocated
	}
}
