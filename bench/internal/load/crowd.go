package load

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"epdg/ike"
	"epdg/internal/wait"
)

// Limits of a [Crowd].
const (
	maxUnfinished = 8192
	maxCauses     = 32 // for each kind of act
	maxLateness   = 100 * time.Millisecond
)

// Act is something that a handset does.
type Act string

// The acts, in the order of reports.
const (
	Attach Act = "attach"
	Churn  Act = "churn"
	Rekey  Act = "rekey"
	Move   Act = "move"
)

// Record is how one kind of act has gone.
type Record struct {
	Done     int
	Failures map[string]int // by cause
	Latency  Delays         // of those done, from when they were due
}

// Second is one of a run.
type Second struct {
	Up, Done, Failed int
	Slowest          time.Duration
	// Late says that the generator itself could not begin an act in time.
	Late bool
}

var (
	errSwamped  = errors.New("not begun: too many were unfinished")
	errNoTunnel = errors.New("not begun: no tunnel was free")
)

// Crowd is handsets that act on a schedule, whether or not the gateway keeps up. It is safe for concurrent use.
type Crowd struct {
	fleet  *Fleet
	acting sync.WaitGroup

	mu         sync.Mutex
	idle       []*Tunnel
	up, lost   int
	unfinished int
	records    map[Act]*Record
	second     Second
}

// NewCrowd has no tunnels yet.
func (f *Fleet) NewCrowd() *Crowd { return &Crowd{fleet: f, records: map[Act]*Record{}} }

// Schedule is Count acts, at a Rate a second that is reached evenly within Ramp.
type Schedule struct {
	Count int
	Rate  float64
	Ramp  time.Duration
}

// Due returns when the act with that index is to begin.
func (s Schedule) Due(index int) time.Duration {
	n, ramp := float64(index), s.Ramp.Seconds()
	seconds := n/s.Rate + ramp/2
	if n < s.Rate*ramp/2 {
		seconds = math.Sqrt(2 * n * ramp / s.Rate)
	}
	return time.Duration(seconds * float64(time.Second))
}

// Play begins each act when it is due, and returns once the last has begun.
func (c *Crowd) Play(ctx context.Context, s Schedule, act Act, do func(context.Context) error) {
	began := time.Now()
	for i := range s.Count {
		due := began.Add(s.Due(i))
		if !wait.For(ctx, time.Until(due)) {
			return
		}
		c.mu.Lock()
		c.unfinished, c.second.Late = c.unfinished+1, c.second.Late || time.Since(due) > maxLateness
		swamped := c.unfinished > maxUnfinished
		if c.mu.Unlock(); swamped {
			c.record(ctx, act, due, errSwamped)
		} else {
			c.acting.Go(func() { c.record(ctx, act, due, do(ctx)) })
		}
	}
}

// record leaves out an act that the end of ctx has cut short.
func (c *Crowd) record(ctx context.Context, act Act, due time.Time, err error) {
	took := time.Since(due)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unfinished--; err != nil && ctx.Err() != nil {
		return
	}
	r := c.records[act]
	if r == nil {
		r = &Record{Failures: map[string]int{}, Latency: newDelays()}
		c.records[act] = r
	}
	if err == nil {
		r.Latency.add(took)
		r.Done, c.second.Done, c.second.Slowest = r.Done+1, c.second.Done+1, max(c.second.Slowest, took)
		return
	}
	cause := causeOf(err)
	if r.Failures[cause] == 0 && len(r.Failures) >= maxCauses {
		cause = "other"
	}
	r.Failures[cause]++
	c.second.Failed++
}

// causeOf may return a gateway's own words, so it quotes what is not printable.
func causeOf(err error) string {
	if refusal, ok := errors.AsType[*ike.PeerError](err); ok {
		return refusal.Type.String()
	}
	quoted := fmt.Sprintf("%.160q", err.Error())
	return quoted[1 : len(quoted)-1]
}

// Attach is an act.
func (c *Crowd) Attach(ctx context.Context) error {
	t, err := c.fleet.Attach(ctx)
	if err == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.idle, c.up = append(c.idle, t), c.up+1
	}
	return err
}

// Visit is an act: an attach whose tunnel is deleted at once.
func (c *Crowd) Visit(ctx context.Context) error {
	t, err := c.fleet.Attach(ctx)
	if err == nil {
		t.Detach()
	}
	return err
}

// Churn is an act: one handset leaves, and another attaches.
func (c *Crowd) Churn(ctx context.Context) error {
	if t := c.pick(); t != nil {
		c.mu.Lock()
		c.up--
		c.mu.Unlock()
		t.Detach()
	}
	return c.Attach(ctx)
}

// Rekey is an act, on a Child SA or, one time in four, on the IKE SA.
func (c *Crowd) Rekey(ctx context.Context) error {
	return c.withTunnel(ctx, func(t *Tunnel) error {
		if rand.IntN(4) == 0 {
			return t.IKE.RekeyIKE()
		}
		return t.IKE.RekeyChildren()
	})
}

// Move is an act.
func (c *Crowd) Move(ctx context.Context) error { return c.withTunnel(ctx, (*Tunnel).Roam) }

func (c *Crowd) withTunnel(ctx context.Context, do func(*Tunnel) error) error {
	t := c.pick()
	if t == nil {
		return errNoTunnel
	}
	stop := context.AfterFunc(ctx, t.Close) // or a silent gateway would hold up the end
	err := do(t)
	c.mu.Lock()
	defer c.mu.Unlock()
	if stop() {
		c.idle = append(c.idle, t)
	} else {
		c.up--
	}
	return err
}

// pick takes a tunnel that is up out of the idle ones.
func (c *Crowd) pick() *Tunnel {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.idle) > 0 {
		i, last := rand.IntN(len(c.idle)), len(c.idle)-1
		t := c.idle[i]
		if c.idle[i], c.idle = c.idle[last], c.idle[:last]; !c.isLostLocked(t) {
			return t
		}
	}
	return nil
}

func (c *Crowd) isLostLocked(t *Tunnel) bool {
	if t.Context().Err() == nil {
		return false
	}
	c.up, c.lost = c.up-1, c.lost+1
	c.fleet.giveBack(t.card)
	return true
}

// Second returns what has happened since the last call.
func (c *Crowd) Second() Second {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.idle = slices.DeleteFunc(c.idle, c.isLostLocked)
	s := c.second
	s.Up, c.second = c.up, Second{}
	return s
}

// Settle waits for the acts that have begun, and returns how many attaches have succeeded. No Play may be under way.
func (c *Crowd) Settle() (attached int) {
	if c.acting.Wait(); c.records[Attach] == nil {
		return 0
	}
	return c.records[Attach].Done
}

// Result is for a crowd that has settled. Lost tunnels ended without their handset's asking.
func (c *Crowd) Result() (records map[Act]*Record, up []*Tunnel, lost int) {
	c.Second()
	return c.records, c.idle, c.lost
}

// Leave deletes tunnels, a few at a time so that no Delete is lost in a flood.
func Leave(tunnels []*Tunnel) {
	const atOnce, pause = 64, 10 * time.Millisecond
	for group := range slices.Chunk(tunnels, atOnce) {
		for _, t := range group {
			t.Detach()
		}
		time.Sleep(pause)
	}
}
