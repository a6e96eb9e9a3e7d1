package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/terrace-cache/terrace/internal/config"
)

func keygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen",
		Short: "Print a new key for cluster.keys, encryption.keys or a token",
		Args:  cobra.NoArgs,
		RunE: action(func(*cobra.Command, []string) error {
			_, err := fmt.Println(string(config.NewKey()))
			return err
		}),
	}
}
