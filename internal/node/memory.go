package node

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// keepMemorySmall affects the whole process. Tunnels last for days and an attach is mostly arithmetic, so collecting early
// costs little. Until ctx ends it also gives back the garbage of a wave of attaches, which an idle runtime would keep for minutes.
func keepMemorySmall(ctx context.Context) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
	}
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
		// By then the runtime has collected several times itself, so this adds little.
		allocated, live := samples[0].Value.Uint64(), samples[1].Value.Uint64()
		if allocated-last < quiet && allocated-returned > max(leastGarbage, live) {
			debug.FreeOSMemory()
			returned = allocated
		}
		last = allocated
	}
}
