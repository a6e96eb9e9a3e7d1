package main

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/node"
)

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve (--origin URL | --config FILE)",
		Short: "Cache a site",
		Long: `Run a node. Flags override TERRACE_* variables, which override the file.

SIGHUP reloads the config and reopens the access log; a bad config leaves the old
one running. SIGTERM or Ctrl-C lets requests finish and writes memory to disk. A
second one exits at once, as does a stop that outlasts stop_timeout.`,
		Example: `  terrace serve --origin http://127.0.0.1:3000
  terrace serve --config /etc/terrace/terrace.toml --set memory.size=2GiB`,
		Args: noArgs,
	}
	flags := addConfigFlags(cmd)
	cmd.RunE = action(func(*cobra.Command, []string) error {
		sources, err := flags.sources()
		if err != nil {
			return usageError(err)
		}
		return serve(sources)
	})
	return cmd
}

func serve(sources config.Sources) error {
	// Before anything slow, since an unhandled SIGHUP would end the process.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)

	cfg, err := loadChecked(sources)
	if err == nil {
		err = requireSecrets(cfg)
	}
	if err != nil {
		return usageError(err)
	}
	log := newLogger(cfg.Log, os.Stderr)
	stop := stopSignal(cfg, log, syscall.SIGTERM, syscall.SIGINT)
	running, err := node.Start(cfg, version(), log)
	if err != nil {
		return adviseOnListener(err, cfg)
	}
	if isTerminal(os.Stderr) {
		proxy := "http://" + dialable(running.Addr()) + "/"
		fmt.Fprintf(os.Stderr, "\nTerrace is at %s, and its dashboard at http://%s/\n", proxy, dialable(running.AdminAddr()))
		fmt.Fprintf(os.Stderr, "Run this twice, and read Cache-Status:  curl -so /dev/null -D - %s\n\n", proxy)
	}

	sources.Reload = true
	go reloadOn(hangups, reloadPatience, log, func() error { return reload(running, sources) })
	<-stop.Done()
	return running.Stop()
}
