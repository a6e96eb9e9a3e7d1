package main

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/demo"
)

func demoCommand() *cobra.Command {
	options := demo.Options{Version: version(), Out: os.Stdout}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Cache a built-in sample site, and print what to try",
		Long: `Run a sample site behind Terrace, on loopback and in a temporary folder that is
removed at the end. With --nodes, run a cluster, which shares a Memcached of its
own if one is installed. Config files and TERRACE_* variables are not read.`,
		Args: cobra.NoArgs,
		RunE: action(func(*cobra.Command, []string) error {
			if options.Nodes < 1 || options.Nodes > demo.MaxNodes {
				return usageError(fmt.Errorf("--nodes must be from 1 to %d", demo.MaxNodes))
			}
			options.Log = newLogger(config.Log{Level: "warn", Format: "text"}, os.Stderr)
			err := demo.Run(stopSignal(config.Default(), options.Log, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP), options)
			switch {
			case errors.Is(err, demo.ErrAddress):
				return usageError(err)
			case errors.Is(err, syscall.EADDRINUSE):
				return fmt.Errorf("%w\nleave out --listen and --admin, and the demo finds free ports", err)
			}
			return err
		}),
	}
	cmd.Flags().StringVar(&options.Listen, "listen", "", "the `address` for clients (default 127.0.0.1:8080, or a free port)")
	cmd.Flags().StringVar(&options.Admin, "admin", "", "the loopback `address` of the dashboard (default 127.0.0.1:8081, or a free port)")
	cmd.Flags().IntVar(&options.Nodes, "nodes", 1, "how many nodes to run")
	return cmd
}
