package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/terrace-cache/terrace/internal/status"
)

// topReasons is how many of the reasons for not caching are listed.
const topReasons = 5

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show a running node's tiers, origins and members", Args: cobra.NoArgs}
	client := addAdminFlags(cmd)
	client.addJSONFlag(cmd)
	cmd.RunE = action(func(*cobra.Command, []string) error {
		_, err := call(client, "/v1/status", nil, describeNode)
		return err
	})
	return cmd
}

func healthCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "health", Short: "Exit 0 if a node is alive, and 1 if not", Args: cobra.NoArgs}
	ready := cmd.Flags().Bool("ready", false, "also require that it has caught up with its peers and is not draining")
	client := addAdminFlags(cmd)
	cmd.RunE = action(func(*cobra.Command, []string) error {
		if _, err := client.send(either(*ready, "/readyz", "/healthz"), nil); err != nil {
			return exitError{exitFailure, err} // Docker reserves exit code 2.
		}
		fmt.Println("ok")
		return nil
	})
	return cmd
}

func describeNode(out io.Writer, n status.Node) {
	var hits uint64
	for _, count := range n.Traffic.Hits {
		hits += count
	}
	fmt.Fprintf(out, "%s: %s, up %s, version %s\n", printable(n.Name), either(n.Ready, "ready", "not ready"),
		time.Since(n.Started).Round(time.Second), printable(n.Version))
	fmt.Fprintf(out, "requests: %d, of which %.1f%% hits; connections: %d\n",
		n.Traffic.Requests, 100*float64(hits)/float64(max(n.Traffic.Requests, 1)), n.Traffic.Connections)
	fmt.Fprintf(out, "ledger: %s; records: %d\n", either(n.Ledger.Durable, "durable", "CANNOT WRITE"), n.Ledger.Records)

	table := newTable(out)
	defer table.Flush()
	fmt.Fprintln(table, "\nTIER\tSTATE\tOBJECTS\tUSED\tSIZE\tHITS\tERRORS")
	for _, t := range n.Tiers {
		fill := "-\t-\t-" // The node does not know.
		if t.Capacity > 0 {
			fill = fmt.Sprintf("%d\t%s\t%s", t.Objects, bytesText(t.Bytes), bytesText(t.Capacity))
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%d\n", printable(t.Name), health(t.Healthy), fill, t.Hits, t.Errors)
		for _, server := range t.Servers {
			fmt.Fprintf(table, "  %s\t%s\n", printable(server.Address), health(server.Healthy))
		}
	}
	fmt.Fprintln(table, "\nORIGIN\tSITE\tSTATE\tREQUESTS\tFAILURES")
	for _, o := range n.Origins {
		fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%d\n", printable(o.URL), printable(o.Site), health(o.Healthy), o.Requests, o.Failures)
	}
	fmt.Fprintln(table, "\nMEMBER\tSTATE\tADDRESS")
	for _, m := range n.Members {
		fmt.Fprintf(table, "%s\t%s\t%s\n", printable(m.Name), printable(m.State), printable(cmp.Or(m.Address, "-")))
	}
	describeReasons(table, n.Traffic.Reasons)
}

func describeReasons(table io.Writer, counts map[string]uint64) {
	maps.DeleteFunc(counts, func(_ string, count uint64) bool { return count == 0 })
	reasons := slices.SortedFunc(maps.Keys(counts), func(a, b string) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b))
	})
	if len(reasons) > 0 {
		fmt.Fprintln(table, "\nNOT CACHED\tREQUESTS")
	}
	for _, reason := range reasons[:min(len(reasons), topReasons)] {
		fmt.Fprintf(table, "%s\t%d\n", printable(reason), counts[reason])
	}
}

func newTable(out io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(out, 0, 0, 2, ' ', 0) }

func bytesText(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

func health(healthy bool) string { return either(healthy, "healthy", "FAILING") }

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}
