package rig

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"epdg/internal/lab"
)

// Cores gives gateways the last core that this process may use, and keeps the process to the others.
type Cores struct {
	all, gateway, generator unix.CPUSet
	procs                   int
}

// SplitCores holds until [Cores.Close].
func SplitCores() (*Cores, error) {
	c := &Cores{}
	if err := unix.SchedGetaffinity(0, &c.all); err != nil {
		return nil, err
	}
	if c.all.Count() < 2 {
		return nil, errors.New("the lab needs two processor cores: one for the gateway, and one for its load")
	}
	last := len(c.all) * strconv.IntSize
	for !c.all.IsSet(last) {
		last--
	}
	c.generator = c.all
	c.generator.Clear(last)
	c.gateway.Set(last)
	c.procs = runtime.GOMAXPROCS(c.generator.Count() + 1) // one for a sender, which sleeps in the kernel
	pinThreads(&c.generator)
	return c, nil
}

// Close gives the process all its cores again.
func (c *Cores) Close() {
	pinThreads(&c.all)
	runtime.GOMAXPROCS(c.procs)
}

func pinThreads(to *unix.CPUSet) {
	for range 2 { // a thread may be born meanwhile
		threads, _ := os.ReadDir("/proc/self/task")
		for _, thread := range threads {
			id, _ := strconv.Atoi(thread.Name())
			_ = unix.SchedSetaffinity(id, to) // or have ended
		}
	}
}

func (c *Cores) of(gateway bool) *unix.CPUSet {
	if gateway {
		return &c.gateway
	}
	return &c.generator
}

// pinReceiver also lets the port's threads go before any process, as an interrupt would.
func (c *Cores) pinReceiver(port lab.Port, gateway bool) error {
	ids, err := receiverThreads(port)
	if err != nil || len(ids) == 0 {
		return fmt.Errorf("finding the kernel thread of %s, which takes Linux 6.8: %w", port.Name, cmp.Or(err, os.ErrNotExist))
	}
	for _, id := range ids {
		// In a PID namespace, the id may be that of another process.
		if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", id)); !strings.HasPrefix(string(name), "napi/"+port.Name) {
			return errors.New("the kernel's threads cannot be seen from here; in a container, share the host's PIDs")
		}
		if err := unix.SchedSetaffinity(id, c.of(gateway)); err != nil {
			return err
		}
		if unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1}, 0) != nil {
			_ = unix.Setpriority(unix.PRIO_PROCESS, id, -20) // the next best
		}
	}
	return nil
}

// Usage is all the time that cores were not idle: in any process, in the kernel's threads, and in interrupts.
type Usage struct {
	Elapsed, Gateway time.Duration
	Generator        time.Duration // the mean of its cores
}

// Measure returns a function that gives the usage from now on. That is exact to 10 ms where the kernel stops its tick when idle.
func (c *Cores) Measure() func() Usage {
	began := time.Now()
	gateway, generator := c.idle()
	return func() Usage {
		gatewayNow, generatorNow := c.idle()
		elapsed := time.Since(began)
		return Usage{elapsed, max(elapsed-(gatewayNow-gateway), 10*time.Millisecond), elapsed - (generatorNow - generator)}
	}
}

func (c *Cores) idle() (gateway, generator time.Duration) {
	proc, _ := procfs.NewDefaultFS() // threads have been pinned by way of it
	stat, _ := proc.Stat()
	for id, core := range stat.CPU {
		idle := time.Duration((core.Idle + core.Iowait) * float64(time.Second))
		if c.gateway.IsSet(int(id)) {
			gateway = idle
		} else if c.generator.IsSet(int(id)) {
			generator += idle / time.Duration(c.generator.Count())
		}
	}
	return gateway, generator
}
