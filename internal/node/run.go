package node

import (
	"context"
	"errors"
	"os"
	"sync"
	"syscall"
)

// Run runs a gateway until it has been drained, or is signalled to stop. SIGTERM leaves the tunnels up for the next process,
// SIGINT ends them, and SIGHUP reloads. It calls ready whenever handsets can begin to attach.
func Run(options Options, signals <-chan os.Signal, ready func()) error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	started := sync.OnceFunc(func() { go keepMemorySmall(ctx) })
	if options.Files.Config.State.Redis.Enabled() {
		return runInCluster(options, signals, func() { started(); ready() })
	}
	n, err := Start(options)
	if err != nil {
		return err
	}
	started()
	ready()
	return n.serve(signals)
}

func (n *Node) serve(signals <-chan os.Signal) error {
	for log := n.options.Log; ; {
		select {
		case signal := <-signals:
			switch signal {
			case syscall.SIGHUP:
				_, _ = n.Reload(false) // it logs the outcome
			case syscall.SIGTERM:
				log.Info("gateway stopping", "tunnels", "stay up for the next start")
				return n.Leave()
			default:
				log.Info("gateway stopping", "tunnels", "end")
				return n.Close()
			}
		case <-n.fenced():
			return n.fence()
		case <-n.Drained():
			log.Info("gateway drained", "redirected", n.outcome.Redirected, "ended", n.outcome.Ended)
			return n.Close()
		case <-n.Datapath.Halted():
			return errors.Join(ErrDeviceDeleted, n.Leave())
		}
	}
}
