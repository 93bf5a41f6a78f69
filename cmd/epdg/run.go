package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/spf13/cobra"

	"epdg/config"
	"epdg/internal/node"
	"epdg/internal/starter"
)

// withConfig gives cmd the flag -c, and runs it with that file loaded.
func withConfig(cmd *cobra.Command, program *config.Program, run func(path string, c *config.Config) error) *cobra.Command {
	path := cmd.Flags().StringP("config", "c", starter.ConfigName, "the configuration `FILE`")
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(*cobra.Command, []string) error {
		c, err := program.Load(*path)
		if err != nil {
			return err
		}
		return run(*path, c)
	}
	return cmd
}

func newLogger(out io.Writer, c config.Log) *slog.Logger {
	options := &slog.HandlerOptions{Level: c.Level}
	if c.Format == config.LogJSON {
		return slog.New(slog.NewJSONHandler(out, options))
	}
	return slog.New(slog.NewTextHandler(out, options))
}

func newRun() *cobra.Command {
	cmd := &cobra.Command{Use: "run", Short: "Run the gateway"}
	return withConfig(cmd, new(config.ForGateway), func(_ string, c *config.Config) error {
		log := newLogger(cmd.ErrOrStderr(), c.Log)
		gateway, err := node.Start(node.Options{Config: c, Log: log})
		if err != nil {
			return err
		}
		log.Info("gateway ready", "version", buildVersion(), "addresses", c.SWu.Addresses)
		go node.KeepMemorySmall(cmd.Context())
		select {
		case <-cmd.Context().Done():
			log.Info("gateway stopping")
		case <-gateway.Datapath.Halted():
			err = node.ErrDeviceDeleted
		}
		return errors.Join(err, gateway.Close())
	})
}

func newCheck() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Validate a configuration, and report what this host can do",
		Long: `Validate a configuration and the files that it names, and report what this host can and cannot do.
Only an invalid file makes it fail, since the file may be meant for another host.`,
	}
	program := config.ForGateway
	cmd.Flags().Func("for", "the `COMMAND` that the file is for: run, aaa or pgw (default run)", func(name string) error {
		var known bool
		if program, known = map[string]config.Program{"run": config.ForGateway, "aaa": config.ForAAAServer, "pgw": config.ForPGWStub}[name]; !known {
			return errors.New("it must be run, aaa or pgw")
		}
		return nil
	})
	return withConfig(cmd, &program, func(path string, c *config.Config) error {
		files, err := node.Load(c)
		if err != nil {
			return err
		}
		out := newTable(cmd.OutOrStdout())
		fmt.Fprintf(out, "%s is valid.\n\n", path)
		for _, finding := range append(files.Findings(), node.Inspect(c)...) {
			verdict := "warning"
			if finding.OK {
				verdict = "ok"
			}
			fmt.Fprintf(out, "%s\t%s\t%s\n", verdict, finding.Subject, finding.Detail)
		}
		return out.Flush()
	})
}
