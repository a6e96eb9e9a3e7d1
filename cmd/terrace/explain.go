package main

import (
	"fmt"
	"io"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/terrace-cache/terrace/internal/status"
)

func explainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "explain URL",
		Short:   "Say where a URL is cached, or why it is not",
		Long:    "Look a URL up on a running node, without fetching it. Give the host as clients send it.",
		Example: "  terrace explain https://example.com/news",
		Args:    cobra.ExactArgs(1),
	}
	client := addAdminFlags(cmd)
	client.addJSONFlag(cmd)
	cmd.RunE = action(func(_ *cobra.Command, args []string) error {
		_, err := call(client, "/v1/explain?url="+url.QueryEscape(args[0]), nil, describeExplanation)
		return err
	})
	return cmd
}

func describeExplanation(out io.Writer, e status.Explanation) {
	table := newTable(out)
	defer table.Flush()
	row := func(name, value string) {
		if value != "" {
			fmt.Fprintf(table, "%s\t%s\n", name, printable(value))
		}
	}
	row("url", e.URL)
	row("key", e.Key)
	row("site", e.Site)
	row("rules", printableList(e.Rules))
	row("cached", either(e.Cached, "yes", "no"))
	row("varies on", printableList(e.Vary))
	if e.Reason != "" {
		row("reason", e.Reason+": "+e.ReasonHelp)
	} else if !e.Cached {
		row("reason", "None is known: it has not been requested lately, or has been purged or evicted since.")
	}
	for _, v := range e.Variants {
		fmt.Fprintln(table)
		if v.Key != e.Key {
			row("variant", v.Key)
		}
		row("tier", v.Tier)
		row("response", fmt.Sprintf("%d, %s", v.Status, bytesText(v.Size)))
		row("state", fmt.Sprintf("%s, age %s, ttl %s", v.State, time.Duration(v.Age)*time.Second, time.Duration(v.TTL)*time.Second))
		row("tags", printableList(v.Tags))
	}
}
