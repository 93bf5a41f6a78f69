package rig

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"epdg/internal/lab"
	"epdg/internal/wait"
)

const startTime = time.Minute

type process struct {
	name, log string
	pid       int
	done      chan struct{}
}

// run starts a program on its host's cores, and waits until ready says so. Ctrl-C does not reach it, but it ends with us.
func (r *Rig) run(ctx context.Context, host *lab.Host, name string, cmd *exec.Cmd, ready func() bool) (*process, error) {
	p := &process{name: name, log: r.file(name + ".log"), done: make(chan struct{})}
	log, err := os.Create(p.log)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	if cmd.Stdout, cmd.Stderr = log, log; cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig, cmd.SysProcAttr.Setpgid = syscall.SIGKILL, true
	cmd.Env = slices.DeleteFunc(cmd.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "EPDG_") }) // those are for the user's own gateway
	cores := r.options.Cores
	if err := host.Do(func() error {
		return errors.Join(unix.SchedSetaffinity(0, cores.of(host == r.host)), cmd.Start(), unix.SchedSetaffinity(0, &cores.generator))
	}); err != nil {
		return nil, err
	}
	p.pid = cmd.Process.Pid
	go func() {
		_ = cmd.Wait() // its log says more
		close(p.done)
	}()
	r.undo = append(r.undo, func() { // all that it holds goes with its namespace
		_ = cmd.Process.Kill()
		<-p.done
	})

	ctx, cancel := context.WithTimeoutCause(ctx, startTime, fmt.Errorf("%s did not become ready", name))
	defer cancel()
	for !ready() {
		select {
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-p.done:
			return nil, p.fault()
		case <-time.After(20 * time.Millisecond):
		}
	}
	return p, nil
}

func (p *process) fault() error {
	select {
	case <-p.done:
		log, _ := os.ReadFile(p.log)
		return fmt.Errorf("%s has ended:\n%s", p.name, bytes.TrimSpace(log[max(0, len(log)-2000):]))
	default:
		return nil
	}
}

// Memory is the gateway's, in octets.
type Memory struct {
	Resident int
	// Kernel is all the host's small objects that cannot be reclaimed, such as ciphers and sockets. Only its growth means anything.
	Kernel int
	// Maps is what the gateway's BPF maps take for each tunnel that they have room for.
	Maps int
}

// PerTunnel returns what each of so many tunnels has added since an earlier reading.
func (m Memory) PerTunnel(earlier Memory, tunnels int) float64 {
	return float64(m.Resident-earlier.Resident+max(0, m.Kernel-earlier.Kernel))/float64(tunnels) + float64(m.Maps)
}

// Memory first leaves the gateway idle for a while, unless ctx ends.
func (r *Rig) Memory(ctx context.Context) Memory {
	const rest = 2 * time.Second
	wait.For(ctx, rest)
	return Memory{
		Resident: r.Resident(),
		Kernel:   1024 * field("/proc/meminfo", "SUnreclaim"),
		Maps:     r.maps / r.options.Subscribers,
	}
}

// Resident returns the gateway's resident memory now, in octets.
func (r *Rig) Resident() int {
	return 1024 * field(fmt.Sprintf("/proc/%d/smaps_rollup", r.gateway.pid), "Rss")
}

// mapsSize is for a gateway with no tunnels yet. What those add to hash maps is among the kernel's small objects.
func (p *process) mapsSize() (octets int) {
	for _, size := range p.maps() {
		octets += size
	}
	return octets
}

// maps returns the size of each BPF map that it has open, by its id. It may have several descriptors of one.
func (p *process) maps() map[int]int {
	sizes := map[int]int{}
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", p.pid))
	for _, info := range descriptors {
		if id := field(info, "map_id"); id != 0 {
			sizes[id] = field(info, "memlock")
		}
	}
	return sizes
}

// field returns the number after a name in one of the kernel's files, or zero.
func field(path, name string) (value int) {
	text, _ := os.ReadFile(path)
	_, rest, _ := strings.Cut(string(text), "\n"+name+":")
	_, _ = fmt.Sscan(rest, &value)
	return value
}
