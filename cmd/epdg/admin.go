package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"epdg/config"
	"epdg/internal/admin"
	"epdg/internal/node"
	"epdg/internal/starter"
)

func newTable(out io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(out, 0, 0, 2, ' ', 0) }

// asked is a program that has a socket.
type asked struct {
	program config.Program
	socket  func(*config.Config) string
}

var (
	theGateway   = asked{config.ForGateway, func(c *config.Config) string { return string(c.Admin.Socket) }}
	theAAAServer = asked{config.ForAAAServer, node.AAASocket}
)

// asking makes cmd one that asks a running program, and prints the answer as text or as JSON.
func asking[T any](whom asked, cmd *cobra.Command, ask func(admin.Client, []string) (T, error), show func(io.Writer, T)) *cobra.Command {
	path := cmd.Flags().StringP("config", "c", "", "the configuration `FILE`, which names the socket (default: "+starter.ConfigName+", if it is there)")
	socket := cmd.Flags().String("socket", whom.socket(config.Default()), "the admin socket")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if _, err := os.Stat(starter.ConfigName); err == nil && *path == "" {
			*path = starter.ConfigName
		}
		if *path != "" && !cmd.Flags().Changed("socket") {
			c, err := whom.program.Load(*path)
			if err != nil {
				return err
			}
			*socket = whom.socket(c)
		}
		answer, err := ask(admin.Client{Socket: *socket}, args)
		if err != nil {
			return err
		}
		if *asJSON {
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encoder.Encode(answer)
		}
		out := newTable(cmd.OutOrStdout())
		show(out, answer)
		return out.Flush()
	}
	return cmd
}

func newTunnels() *cobra.Command {
	cmd := &cobra.Command{Use: "tunnels", Short: "List the tunnels of a running gateway", Args: cobra.NoArgs}
	return asking(theGateway, cmd, func(client admin.Client, _ []string) ([]admin.Tunnel, error) { return client.Tunnels(cmd.Context()) }, showTunnels)
}

func showTunnels(out io.Writer, tunnels []admin.Tunnel) {
	if len(tunnels) == 0 {
		fmt.Fprintln(out, "No tunnels are up.")
		return
	}
	orDash := func(addr netip.Addr) string {
		if !addr.IsValid() {
			return "-"
		}
		return addr.String()
	}
	fmt.Fprintln(out, "IMSI\tAPN\tIPV4\tIPV6\tPEER\tDATAPATH\tESP\tPACKETS UP/DOWN\tAGE")
	for _, t := range tunnels {
		fmt.Fprintf(out, "%s\t%s\t%s\t%s\t%s\t%s\t%s\t%d/%d\t%s\n", cmp.Or(t.IMSI, "unproved"), t.APN, orDash(t.IPv4), orDash(t.IPv6), t.Peer,
			t.Datapath, t.ESP, t.Uplink.Packets, t.Downlink.Packets, time.Since(t.Since).Round(time.Second))
	}
}

func newStatus() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show the counts of a running gateway", Args: cobra.NoArgs}
	return asking(theGateway, cmd, func(client admin.Client, _ []string) (admin.Status, error) { return client.Status(cmd.Context()) }, showStatus)
}

func showStatus(out io.Writer, s admin.Status) {
	ready := "yes"
	if !s.Ready {
		ready = "no: no AAA peer is up"
	}
	fmt.Fprintf(out, "Ready\t%s\nDatapath\t%s\n", ready, s.Datapath)
	for _, peer := range slices.Sorted(maps.Keys(s.AAAPeers)) {
		fmt.Fprintf(out, "AAA peer %s\t%s\n", peer, map[bool]string{true: "up", false: "down"}[s.AAAPeers[peer]])
	}
	fmt.Fprintf(out, "Tunnels\t%d, of %d subscribers\nHalf open\t%d\n", s.Tunnels, s.Subscribers, s.HalfOpen)
	fmt.Fprintf(out, "Attaches\t%s\nWith a weak group\t%d\n", listCounts(s.Attaches), s.WeakGroups)
	fmt.Fprintf(out, "Dropped packets\t%s\nDropped IKE datagrams\t%d\n", listCounts(s.Drops), s.IKEDropped)
}

func listCounts(counts map[string]uint64) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		if counts[name] > 0 {
			parts = append(parts, fmt.Sprintf("%s: %d", name, counts[name]))
		}
	}
	if parts == nil {
		return "none"
	}
	return strings.Join(parts, ", ")
}

func newDisconnect() *cobra.Command {
	cmd := &cobra.Command{Use: "disconnect IMSI", Short: "End a subscriber's tunnels", Args: exactlyOne("an IMSI")}
	apn := cmd.Flags().String("apn", "", "end only the tunnels to this APN")
	return asking(theGateway, cmd, func(client admin.Client, args []string) (admin.Disconnected, error) {
		answer, err := client.Disconnect(cmd.Context(), args[0], *apn)
		if err == nil && answer.Tunnels+answer.Spared == 0 {
			err = fmt.Errorf("%s has no such tunnel", args[0])
		}
		return answer, err
	}, func(out io.Writer, answer admin.Disconnected) {
		fmt.Fprintf(out, "Tunnels ended: %d\n", answer.Tunnels)
		if answer.Spared > 0 {
			fmt.Fprintf(out, "Left up, since they are for an emergency: %d\n", answer.Spared)
		}
	})
}
