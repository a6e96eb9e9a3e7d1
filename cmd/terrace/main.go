// Terrace is a caching reverse proxy. This package holds its commands, flags
// and signals; the node itself is internal/node.
package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
)

// Exit codes. Scripts rely on them.
const (
	exitFailure = 1
	exitUsage   = 2 // also a bad config
	exitPending = 3 // a purge that some node has not confirmed
)

// exitError is the error of a command that ran, as against one that could not be parsed.
type exitError struct {
	code int
	error
}

func (e exitError) Unwrap() error { return e.error }

func usageError(err error) error { return exitError{exitUsage, err} }

// action adapts a command's body to cobra. An error with no exit code of its own is a failure.
func action(body func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		err := body(cmd, args)
		if err == nil || errors.As(err, new(exitError)) {
			return err
		}
		return exitError{exitFailure, err}
	}
}

func main() {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "terrace",
		Short: "A caching reverse proxy with memory, disk and Memcached tiers",
		Example: `  terrace demo                                    see it work, with nothing to set up
  terrace serve --origin http://127.0.0.1:3000    cache your own site on :8080`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate(describeBuild())
	root.AddCommand(demoCommand(), serveCommand(), checkCommand(), purgeCommand(), statusCommand(),
		explainCommand(), healthCommand(), keygenCommand(), versionCommand())

	cmd, err := root.ExecuteC()
	if err == nil {
		return
	}
	for line := range strings.Lines(strings.TrimSpace(err.Error()) + "\n") {
		if strings.TrimSpace(line) != "" {
			fmt.Fprint(os.Stderr, "terrace: ", line)
		}
	}
	var exit exitError
	if errors.As(err, &exit) {
		os.Exit(exit.code)
	}
	fmt.Fprintf(os.Stderr, "See `%s --help`.\n", cmd.CommandPath())
	os.Exit(exitUsage)
}
