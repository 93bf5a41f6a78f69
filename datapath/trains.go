package datapath

import "sync/atomic"

// maxOvertakes is MAX_OVERTAKES in bpf/trains.h, which hands the forwarder trains of large packets.
const maxOvertakes = 32

// The indexes of a [State]'s trains.
const uplinkTrains, downlinkTrains = 0, 1

// trains is one direction of that, for one child. Only done is ours to write.
type trains struct {
	lastLarge, lastHanded, lastTrain uint64 //nolint:unused // the programs' own
	handed, done, overtakes          atomic.Uint32
	score                            int32 //nolint:unused // likewise
}

func (t *trains) isWaiting() bool { return int32(t.handed.Load()-t.done.Load()) > 0 }

// receipts are for the handed packets of a loop's batch.
type receipts []*trains

// take reports whether a packet may still go on.
func (r *receipts) take(t *trains) bool {
	if !t.isWaiting() {
		return true
	}
	*r = append(*r, t)
	return t.overtakes.Load() <= maxOvertakes
}

// sign must wait until the batch has left, since the offload may then send the next packets itself.
func (r *receipts) sign() {
	for _, t := range *r {
		if t.isWaiting() {
			t.done.Add(1)
		}
	}
	*r = (*r)[:0]
}
