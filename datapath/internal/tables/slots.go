package tables

import (
	"sync"
	"time"
)

// restTime is how long a freed slot stays untouched. A program that found it
// before it was freed is done within microseconds.
const restTime = time.Second

// slotQueue hands out the entries of an array, those that were freed longest ago first. It is safe for concurrent use.
type slotQueue struct {
	capacity uint32

	mu       sync.Mutex
	everUsed *uint32 // in the ledger
	unswept  bool    // any entry that was ever used may be a predecessor's
	resting  []restingSlot
}

type restingSlot struct {
	index uint32
	since time.Time
}

// take returns slotGo if there is none to give.
func (q *slotQueue) take() (index uint32) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case !q.unswept && len(q.resting) > 0 && time.Since(q.resting[0].since) >= restTime:
		index, q.resting = q.resting[0].index, q.resting[1:]
		return index
	case *q.everUsed < q.capacity:
		*q.everUsed++
		return *q.everUsed - 1
	}
	return slotGo
}

// put ignores slotGo.
func (q *slotQueue) put(index uint32) {
	if index != slotGo {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.resting = append(q.resting, restingSlot{index, time.Now()})
	}
}

// reopen frees all entries but those that are claimed.
func (q *slotQueue) reopen(claimed []bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.unswept, q.resting = false, nil
	now := time.Now()
	for index := range *q.everUsed {
		if !claimed[index] {
			q.resting = append(q.resting, restingSlot{index, now})
		}
	}
}
