package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/terrace-cache/terrace/internal/config"
)

// keyFlags are the keys that have a flag of their own.
var keyFlags = []struct{ name, key, help string }{
	{"origin", "origin", "the `URL` of the site to cache"},
	{"listen", "listen", "the `address` for clients (default \":8080\")"},
	{"admin", "admin.listen", "the `address` of the dashboard and admin API (default \"127.0.0.1:8081\")"},
	{"data-dir", "data_dir", "the `folder` for the disk tier and the purge ledger"},
}

// configFlags are the flags that serve and check share.
type configFlags struct {
	cmd  *cobra.Command
	file string
	set  []string
}

func addConfigFlags(cmd *cobra.Command) *configFlags {
	f := &configFlags{cmd: cmd}
	cmd.Flags().SortFlags = false
	cmd.Flags().StringVarP(&f.file, "config", "c", "", "a TOML `file` (default $TERRACE_CONFIG)")
	for _, flag := range keyFlags {
		cmd.Flags().String(flag.name, "", flag.help)
	}
	cmd.Flags().StringArrayVar(&f.set, "set", nil, "any other `key=value`, such as memory.size=1GiB; repeatable")
	return f
}

func (f *configFlags) sources() (config.Sources, error) {
	sources := config.Sources{File: f.file, Environ: os.Environ()}
	for _, assignment := range f.set {
		key, value, ok := strings.Cut(assignment, "=")
		if !ok {
			return sources, errors.New("--set takes key=value, such as --set memory.size=1GiB")
		}
		sources.Flags = append(sources.Flags, config.Flag{Name: "--set", Key: strings.TrimSpace(key), Value: value})
	}
	for _, flag := range keyFlags {
		if given := f.cmd.Flag(flag.name); given.Changed {
			sources.Flags = append(sources.Flags, config.Flag{Name: "--" + flag.name, Key: flag.key, Value: given.Value.String()})
		}
	}
	return sources, nil
}

// flagFor returns how a key is set on the command line, up to its value.
func flagFor(key string) string {
	for _, flag := range keyFlags {
		if flag.key == key {
			return "--" + flag.name + " "
		}
	}
	return "--set " + key + "="
}

// noArgs names the flag that a stray argument was probably meant for.
func noArgs(_ *cobra.Command, args []string) error {
	switch {
	case len(args) == 0:
		return nil
	case strings.Contains(args[0], ":"):
		return fmt.Errorf("unexpected argument; did you mean --origin %s?", args[0])
	}
	return fmt.Errorf("unexpected argument; did you mean --config %s?", args[0])
}
