package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/node"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check --config FILE",
		Short: "Validate a config, and print it in full with secrets masked",
		Long: `Validate what "terrace serve" would run with the same flags and variables, and
print the effective config as TOML. Nothing is opened for serving, so this is
safe beside a running node. A bad config exits 2.`,
		Args: noArgs,
	}
	flags := addConfigFlags(cmd)
	cmd.RunE = action(func(*cobra.Command, []string) error {
		sources, err := flags.sources()
		if err != nil {
			return usageError(err)
		}
		cfg, err := loadChecked(sources)
		if err != nil {
			return usageError(err)
		}
		if err := requireSecrets(cfg); err != nil {
			fmt.Fprintln(os.Stderr, "terrace: warning:", err)
		}
		_, err = fmt.Print(cfg.TOML())
		return err
	})
	return cmd
}

// loadChecked also compiles rules and sites, and reads certificates.
func loadChecked(sources config.Sources) (*config.Config, error) {
	cfg, err := config.Load(sources)
	if err != nil {
		return nil, err
	}
	if err := node.Check(cfg); err != nil {
		if sources.File != "" {
			err = fmt.Errorf("%s: %w", sources.File, err)
		}
		return nil, err
	}
	return cfg, nil
}

func requireSecrets(cfg *config.Config) error {
	if masked := cfg.Masked(); len(masked) > 0 {
		return errors.New(strings.Join(masked, ", ") + ": this is the mask that `terrace check` prints; put the secret back before serving")
	}
	return nil
}
