package gateway

import (
	"context"
	"iter"
	"sync"
	"time"

	"epdg/internal/wait"
)

// crew runs only so many tasks at once.
type crew struct {
	sync.WaitGroup
	places chan struct{}
}

func newCrew(size int) *crew { return &crew{places: make(chan struct{}, size)} }

// do waits for a place.
func (c *crew) do(task func()) {
	c.places <- struct{}{}
	c.Go(func() {
		defer func() { <-c.places }()
		task()
	})
}

// paced yields so many tunnels a second, until ctx ends. It asks for the rate each time, since a reload may change that.
func paced(ctx context.Context, tunnels []*tunnel, rate func() int) iter.Seq[*tunnel] {
	const mostArrears = time.Second / 10
	return func(yield func(*tunnel) bool) {
		due := time.Now()
		for _, t := range tunnels {
			if !wait.For(ctx, time.Until(due)) || !yield(t) {
				return
			}
			if due = due.Add(time.Second / time.Duration(rate())); time.Since(due) > mostArrears {
				due = time.Now()
			}
		}
	}
}
