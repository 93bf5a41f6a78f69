package bench

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"epdg/bench/internal/load"
	"epdg/bench/internal/report"
	"epdg/bench/internal/rig"
	"epdg/internal/wait"
)

// AttachOptions describe a run of [Attach].
type AttachOptions struct {
	Target
	Output
	// Tunnels arrive at Rate a second, which is reached evenly within Ramp.
	Tunnels int
	Rate    float64
	Ramp    time.Duration
	// They are then held, with so many replaced, rekeyed and moved each second.
	Hold                 time.Duration
	Churn, Rekeys, Moves float64
	// Profiles is a list such as "android=3,iphone". Empty is the generic one.
	Profiles string
}

type attachFigures struct {
	Acts []actFigures `json:"acts"`
	// Tunnels were up at the end, and Lost had ended without their handset's asking.
	Tunnels          int             `json:"tunnels"`
	Lost             int             `json:"lost"`
	PerCPUSecond     float64         `json:"attaches_per_cpu_second,omitzero"`
	GeneratorLimited bool            `json:"generator_limited"`
	Seconds          []secondFigures `json:"seconds"`
}

type actFigures struct {
	Name     load.Act       `json:"name"`
	Done     int            `json:"done"`
	Failed   int            `json:"failed"`
	Failures map[string]int `json:"failures"`
	Latency  percentiles    `json:"latency_ms"`
}

type secondFigures struct {
	Tunnels int     `json:"tunnels"`
	Done    int     `json:"done"`
	Failed  int     `json:"failed"`
	Slowest float64 `json:"slowest_ms"`
}

// Attach loads a gateway's control plane. Failed attaches are findings, and an error only if none succeeded.
func Attach(ctx context.Context, o AttachOptions) error {
	if err := errors.Join(
		inRange("the number of tunnels", o.Tunnels, 1, maxTunnels), inRange("the rate", o.Rate, 0.01, maxActs),
		inRange("the ramp", o.Ramp, 0, maxLength), inRange("the hold", o.Hold, 0, maxLength),
		inRange("churn", o.Churn, 0, maxActs), inRange("the rate of rekeys", o.Rekeys, 0, maxActs), inRange("the rate of moves", o.Moves, 0, maxActs),
	); err != nil {
		return err
	}
	if o.Hold == 0 && o.Churn+o.Rekeys+o.Moves > 0 {
		return errors.New("churn, rekeys and moves happen during the hold, so give that a length")
	}
	o.progress("starting")
	// A subscriber that has left rests for a second, so that its Delete comes before its next attach.
	s, err := o.open(ctx, o.Tunnels+int(math.Ceil(o.Churn)), o.Profiles)
	if err != nil {
		return err
	}
	var figures attachFigures
	crowd := s.NewCrowd()
	stopWatching := o.watch(s, crowd, &figures)
	usage, arrived := o.play(ctx, s, crowd)
	stopWatching()
	records, tunnels, lost := crowd.Result()
	defer s.close(tunnels)
	figures.Tunnels, figures.Lost, figures.PerCPUSecond = len(tunnels), lost, perCPUSecond(float64(arrived), usage)
	r := figures.complete(records)
	r.Setting = s.setting
	if err = errors.Join(publish(ctx, o.Output, figures, r), s.fault()); err == nil && arrived == 0 && ctx.Err() == nil {
		err = errors.New("no attach succeeded")
	}
	return err
}

// play returns what the arrivals used, and how many succeeded.
func (o AttachOptions) play(ctx context.Context, s *stage, crowd *load.Crowd) (usage rig.Usage, arrived int) {
	used := s.measure()
	crowd.Play(ctx, load.Schedule{Count: o.Tunnels, Rate: o.Rate, Ramp: o.Ramp}, load.Attach, crowd.Attach)
	arrived, usage = crowd.Settle(), used()

	var holding sync.WaitGroup
	during := func(rate float64) load.Schedule {
		return load.Schedule{Count: int(rate * o.Hold.Seconds()), Rate: rate}
	}
	holding.Go(func() { crowd.Play(ctx, during(o.Churn), load.Churn, crowd.Churn) })
	holding.Go(func() { crowd.Play(ctx, during(o.Rekeys), load.Rekey, crowd.Rekey) })
	holding.Go(func() { crowd.Play(ctx, during(o.Moves), load.Move, crowd.Move) })
	wait.For(ctx, o.Hold)
	holding.Wait()
	crowd.Settle()
	return usage, arrived
}

// watch notes each second until it is stopped.
func (o AttachOptions) watch(s *stage, crowd *load.Crowd, figures *attachFigures) (stop func()) {
	stopped, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		failed, ticks := 0, time.Tick(time.Second)
		for over := false; !over; {
			used := s.measure()
			select {
			case <-ticks:
				usage := used()
				figures.GeneratorLimited = figures.GeneratorLimited || share(usage.Generator, usage.Elapsed) > busiest && usage.Generator > usage.Gateway
			case <-stopped:
				over = true
			}
			second := crowd.Second()
			figures.Seconds = append(figures.Seconds, secondFigures{second.Up, second.Done, second.Failed, milliseconds(second.Slowest)})
			figures.GeneratorLimited, failed = figures.GeneratorLimited || second.Late, failed+second.Failed
			o.progress("%d s: %d tunnels, %d done a second, the slowest in %.0f ms; %d failed", len(figures.Seconds), second.Up, second.Done, milliseconds(second.Slowest), failed)
		}
	}()
	return func() {
		close(stopped)
		<-done
	}
}

// complete fills in the acts, and returns all for a reader.
func (f *attachFigures) complete(records map[load.Act]*load.Record) report.Report {
	acts, failures := report.Table{append([]string{"ACT", "DONE", "FAILED"}, percentileNames...)}, report.Table{{"FAILED", "COUNT", "CAUSE"}}
	var names []string
	var delays []load.Delays
	f.Acts = []actFigures{}
	for _, act := range []load.Act{load.Attach, load.Churn, load.Rekey, load.Move} {
		record := records[act]
		if record == nil {
			continue
		}
		a := actFigures{Name: act, Done: record.Done, Failures: record.Failures, Latency: percentilesOf(record.Latency)}
		for _, cause := range slices.Sorted(maps.Keys(a.Failures)) {
			a.Failed += a.Failures[cause]
			failures = append(failures, []string{string(act), numbers(a.Failures[cause])[0], cause})
		}
		f.Acts, acts = append(f.Acts, a), append(acts, slices.Concat([]string{string(act)}, numbers(a.Done, a.Failed), a.Latency.cells()))
		names, delays = append(names, string(act)), append(delays, record.Latency)
	}
	r := report.Report{Title: "Attaches", Tables: []report.Table{acts}, Plots: append(f.plots(), latencyPlot("Milliseconds from when it was due", names, delays))}
	if len(failures) > 1 {
		r.Tables = append(r.Tables, failures)
	}
	r.Notes = []string{fmt.Sprintf("At the end %d tunnels were up, and %d had been lost.", f.Tunnels, f.Lost)}
	if f.PerCPUSecond > 0 {
		r.Notes = append(r.Notes, fmt.Sprintf("The gateway did %s attaches for each second of CPU.", report.Number(f.PerCPUSecond)))
	}
	if f.GeneratorLimited {
		r.Notes = append(r.Notes, "The generator was at its limit at times, so latencies include its own.")
	}
	return r
}

func (f *attachFigures) plots() []report.Plot {
	line := func(name string, value func(secondFigures) float64) report.Line {
		l := report.Line{Name: name, Points: []report.Point{{}}}
		for i, second := range f.Seconds {
			l.Points = append(l.Points, report.Point{X: float64(i + 1), Y: value(second)})
		}
		return l
	}
	return []report.Plot{
		{Title: "Tunnels", X: "seconds", Lines: []report.Line{line("up", func(s secondFigures) float64 { return float64(s.Tunnels) })}},
		{Title: "Acts each second", X: "seconds", Lines: []report.Line{
			line("done", func(s secondFigures) float64 { return float64(s.Done) }), line("failed", func(s secondFigures) float64 { return float64(s.Failed) }),
		}},
		{Title: "Milliseconds", X: "seconds", Lines: []report.Line{line("slowest", func(s secondFigures) float64 { return s.Slowest })}},
	}
}
