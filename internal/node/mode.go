package node

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"strings"

	"epdg/config"
	"epdg/datapath"
	"epdg/datapath/xdp"
	"epdg/datapath/xfrm"
)

// firstMode returns the first offload that datapath.mode allows and that works, or else userspace. It says why.
func firstMode(named config.Mode, try func(config.Mode) (fine string, _ error)) (_ config.Mode, why string, _ error) {
	if named == config.ModeUserspace {
		return named, "datapath.mode names it", nil
	}
	var failures []string
	for _, mode := range []config.Mode{config.ModeXFRM, config.ModeXDP} {
		if named != mode && named != config.ModeAuto {
			continue
		}
		fine, err := try(mode)
		if err == nil || named == mode {
			return mode, strings.Join(slices.Insert(failures, 0, fine), "; "), err
		}
		failures = append(failures, err.Error())
	}
	return config.ModeUserspace, strings.Join(failures, "; "), nil
}

func describeXFRM(lacking xfrm.Lacking) string {
	if len(lacking) == 0 {
		return "the kernel has ESP with every suite"
	}
	return "the kernel has ESP, but lacks " + strings.Join(lacking, ",") + ", which Go will do"
}

// chooseMode sets up the offload that datapath.mode calls for.
func (n *Node) chooseMode(options *datapath.Options, wanted datapath.OffloadOptions) error {
	c := n.options.Files.Config
	wanted.Endpoints, wanted.Tunnels, wanted.MTU = options.Endpoints, c.Limits.Tunnels, options.MTU
	wanted.Pins, wanted.Holder = string(c.Datapath.Pins), n.options.Holder
	wanted.Inherit = n.start.Number > 1 && !n.start.Moved
	// Go does a train for a third of the work, but on one core for each direction, and XDP on them all.
	const fewCores = 6
	wanted.HandOverTrains = c.Datapath.Bulk == config.BulkUserspace || c.Datapath.Bulk == config.BulkAuto && runtime.NumCPU() <= fewCores
	mode, why, err := firstMode(c.Datapath.Mode, func(mode config.Mode) (string, error) {
		if mode == config.ModeXFRM {
			offload, err := xfrm.Open(wanted)
			if err != nil {
				return "", err
			}
			options.Offload = offload
			return describeXFRM(offload.Lacking()), nil
		}
		if err := xfrm.Clean(wanted.Pins); err != nil {
			return "", err
		}
		offload, err := xdp.Open(wanted)
		if err == nil {
			options.Offload = offload
		}
		return "its programs run on " + strings.Join(wanted.Interfaces, ","), err
	})
	if err == nil && options.Offload == nil {
		err = errors.Join(xfrm.Clean(wanted.Pins), xdp.Clean(wanted.Pins))
	}
	if err != nil {
		return c.Problem("datapath.mode", err)
	}
	n.options.Log.Info("datapath chosen", "mode", mode, "why", why)
	if options.Offload != nil {
		for _, warning := range options.Offload.Warnings() {
			n.options.Log.Warn(warning)
		}
	}
	return nil
}

func (r *report) noteMode(c *config.Config, sides sides) {
	mode, why, err := firstMode(c.Datapath.Mode, func(mode config.Mode) (string, error) {
		if mode == config.ModeXFRM {
			lacking, err := xfrm.Probe(endpoints(c))
			return describeXFRM(lacking), err
		}
		err := xdp.Probe()
		if err == nil && len(sides.xdp) == 0 {
			err = errors.New("xdp: no Ethernet interface faces the handsets; name one in datapath.interfaces")
		}
		return "the kernel takes its programs", err
	})
	if err != nil {
		err = fmt.Errorf("%w; or set datapath.mode to auto", err)
	} else if mode == config.ModeUserspace && c.Datapath.Mode == config.ModeAuto {
		err = fmt.Errorf("userspace, which is slower: %s", why)
	}
	r.note("datapath", err, string(mode)+": "+why)
}

func endpoints(c *config.Config) (list []netip.AddrPort) {
	for _, addr := range c.SWu.Addresses {
		list = append(list, netip.AddrPortFrom(addr, c.SWu.NATPort))
	}
	return list
}
