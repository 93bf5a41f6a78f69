package datapath

import (
	"sync/atomic"
	"time"
)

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

// Dispatcher is an [Offload] that can hand the forwarder trains of large packets.
type Dispatcher interface {
	// HandOver says whether the forwarder is there to take them.
	HandOver(bool)
}

// finishTrains has the offload keep all packets, and sends on those that wait, though they are overtaken.
func (d *Datapath) finishTrains() {
	const step, patience = 5 * time.Millisecond, 500 * time.Millisecond // some may have been lost on their way
	dispatcher, ok := d.options.Offload.(Dispatcher)
	if !ok {
		return
	}
	d.leaving.Store(true)
	dispatcher.HandOver(false)
	for range patience / step {
		if time.Sleep(step); !d.hasTrains() {
			return
		}
	}
}

func (d *Datapath) hasTrains() bool {
	d.table.RLock()
	defer d.table.RUnlock()
	for _, c := range d.table.bySPI {
		if c != nil && (c.state.trains[uplinkTrains].isWaiting() || c.state.trains[downlinkTrains].isWaiting()) {
			return true
		}
	}
	return false
}
