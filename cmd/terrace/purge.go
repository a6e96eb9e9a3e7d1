package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/terrace-cache/terrace/internal/purge"
	"github.com/terrace-cache/terrace/internal/status"
)

func purgeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "purge [URL…]",
		Short: "Purge URLs, tags, prefixes, hosts or everything, on every node",
		Long: `Purge through one node, which tells the others. Selectors can be repeated and
mixed; whatever matches any of them goes.

Exits 0 if every node confirmed, and 3 if some are pending. A pending node
applies the purge once it is reachable again.`,
		Example: `  terrace purge https://example.com/news
  terrace purge --tag product-42 --tag catalogue --soft
  terrace purge --prefix https://example.com/blog/`,
	}
	var request purge.APIBody
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringArrayVar(&request.Tags, "tag", nil, "responses with this `tag`, on every host")
	flags.StringArrayVar(&request.Prefixes, "prefix", nil, "URLs that start with this `URL`")
	flags.StringArrayVar(&request.Hosts, "host", nil, "everything on this `host`")
	flags.StringArrayVar(&request.Patterns, "pattern", nil, "URLs in which this `regexp` (RE2) is found; one that starts with / searches path and query")
	flags.BoolVar(&request.All, "all", false, "everything")
	flags.BoolVar(&request.Soft, "soft", false, "make stale instead, so that stale-while-revalidate and stale-if-error still apply")
	client := addAdminFlags(cmd)
	client.addJSONFlag(cmd)
	cmd.RunE = action(func(_ *cobra.Command, urls []string) error {
		request.URLs = urls
		if !request.All && len(urls)+len(request.Tags)+len(request.Prefixes)+len(request.Hosts)+len(request.Patterns) == 0 {
			return usageError(errors.New("say what to purge: a URL, --tag, --prefix, --host, --pattern or --all"))
		}
		receipt, err := call(client, "/v1/purge", request, describeReceipt)
		switch {
		case err != nil:
			return err
		case receipt.Confirmed == 0:
			return errors.New("no node confirmed the purge; is --admin the address of Terrace's admin API?")
		case len(receipt.Pending) > 0:
			return exitError{exitPending, fmt.Errorf("pending on %s", printableList(receipt.Pending))}
		}
		return nil
	})
	return cmd
}

func describeReceipt(out io.Writer, r status.Receipt) {
	fmt.Fprintf(out, "purge %s: confirmed by %d of %d nodes\n", printable(r.ID), r.Confirmed, r.Nodes)
}
