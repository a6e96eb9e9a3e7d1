package admin

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/terrace-cache/terrace/internal/status"
)

func TestMetrics(t *testing.T) {
	n := newFakeNode("")
	n.status.Traffic = status.Traffic{
		Requests: 9, Hits: map[string]uint64{"disk": 4}, Forwarded: map[string]uint64{"uri-miss": 3},
		Reasons: map[string]uint64{"set-cookie": 2}, Statuses: map[string]uint64{"2xx": 9},
	}
	n.status.Tiers = []status.Tier{{Name: "memcached", Errors: 5, Servers: []status.Server{{Address: "m:11211", Healthy: true}}}}
	n.status.Origins = []status.Origin{{Site: "shop", URL: "http://app", WaitSeconds: 1.5}}
	n.status.Members = []status.Member{{Name: "a", State: "alive"}, {Name: "b", State: "alive"}}
	n.call("POST /v1/purge")

	text := n.call("GET /metrics").Body.String()
	want := []string{
		"terrace_requests_total 9\n", `terrace_hits_total{tier="disk"} 4`, `terrace_not_cached_total{reason="set-cookie"} 2`,
		`terrace_tier_errors_total{tier="memcached"} 5`, `terrace_memcached_server_healthy{server="m:11211"} 1`,
		`terrace_origin_wait_seconds_total{origin="http://app",site="shop"} 1.5`,
		`terrace_cluster_members{state="alive"} 2`, `terrace_cluster_members{state="dead"} 0`,
		`terrace_purge_requests_total{dialect="api",outcome="ok"} 1`, "go_goroutines ", "process_open_fds ",
	}
	for _, m := range metrics {
		want = append(want, "# HELP terrace_"+m.name+" ")
	}
	for _, line := range want {
		if !strings.Contains(text, "\n"+line) {
			t.Errorf("missing: %s", line)
		}
	}
	if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
}

func TestTheManualListsEveryMetric(t *testing.T) {
	table := "| Metric | Type | Labels | Meaning |\n|---|---|---|---|\n"
	for _, m := range metrics {
		kind := "gauge"
		if m.kind == prometheus.CounterValue {
			kind = "counter"
		}
		table += fmt.Sprintf("| `terrace_%s` | %s | %s | %s |\n", m.name, kind, strings.Join(m.labels, ", "), m.help)
	}
	manual, err := os.ReadFile("../../docs/admin.md")
	if err != nil || !strings.Contains(string(manual)+"\n", table+"\n") {
		t.Errorf("docs/admin.md (%v) should have this table:\n%s", err, table)
	}
}
