package harness

import (
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// Purge is the body of POST /v1/purge.
type Purge struct {
	URLs     []string `json:"urls,omitempty"`
	Tags     []string `json:"tags,omitempty"`
	Prefixes []string `json:"prefixes,omitempty"`
	Hosts    []string `json:"hosts,omitempty"`
	Patterns []string `json:"patterns,omitempty"`
	All      bool     `json:"all,omitempty"`
	Soft     bool     `json:"soft,omitempty"`
}

// Receipt is the answer to a purge.
type Receipt struct {
	Status, ID       string
	Nodes, Confirmed int
	Pending          []string
}

// TryPurge sends a purge to the admin API, and leaves the answer to the caller.
func (n *Node) TryPurge(p Purge) *Response {
	body, _ := json.Marshal(p) // Strings and bools cannot fail.
	return n.Admin.Try(Request{
		Method: http.MethodPost, Target: "/v1/purge", Header: []string{"Content-Type: application/json"}, Body: strings.NewReader(string(body)),
	})
}

// Purge requires that the node takes a purge. Other nodes may be pending.
func (n *Node) Purge(p Purge) (receipt Receipt) {
	n.t.Helper()
	n.TryPurge(p).WantStatus(http.StatusOK).JSON(&receipt)
	return receipt
}

// PurgeTags purges by tag.
func (n *Node) PurgeTags(tags ...string) Receipt {
	n.t.Helper()
	return n.Purge(Purge{Tags: tags})
}

// PurgeURL purges one target on Host.
func (n *Node) PurgeURL(target string) Receipt {
	n.t.Helper()
	return n.Purge(Purge{URLs: []string{URL(target)}})
}

// Status is GET /v1/status, as far as scenarios read it.
type Status struct {
	Name    string
	Ready   bool
	Traffic struct {
		Requests, Collapsed, Stale, Aborted, Connections int64
		Lane                                             int64 `json:"lane_requests"`
		LaneHits                                         int64 `json:"lane_hits"`
		Refused                                          int64 `json:"refused_connections"`
		Fetches                                          int64 `json:"fetches_in_flight"`
		Hits, Forwarded, Reasons, Statuses               map[string]int64
	}
	Tiers   []Tier
	Origins []struct {
		Site, URL          string
		Healthy            bool
		InFlight           int64 `json:"in_flight"`
		Requests, Failures int64
	}
	Ledger struct {
		Durable                                                              bool
		Position, Records, Patterns, Errors, Purges, Invalidations, Received int64
	}
	Cluster struct {
		CaughtUp        bool `json:"caught_up"`
		Repairs, Resets int64
	}
	Members []struct{ Name, State string }
	Purges  []struct {
		Sender, Dialect, Meaning string
		Soft                     bool
	} `json:"recent_purges"`
}

// Tier is one tier's status.
type Tier struct {
	Name                                                                       string
	Healthy                                                                    bool
	Bytes, Capacity, Objects, Hits, Writes, Evictions, Errors, Dropped, Queued int64
}

// Status asks the node how it is.
func (n *Node) Status() (status Status) {
	n.t.Helper()
	n.Admin.Get("/v1/status").WantStatus(http.StatusOK).JSON(&status)
	return status
}

// Tier returns the status of "memory", "disk" or "memcached".
func (n *Node) Tier(name string) Tier {
	n.t.Helper()
	for _, tier := range n.Status().Tiers {
		if tier.Name == name {
			return tier
		}
	}
	n.t.Errorf("%s has no tier %q", n.Name, name)
	return Tier{}
}

// Alive returns the sorted names of the members that are alive.
func (s Status) Alive() (names []string) {
	for _, member := range s.Members {
		if member.State == "alive" {
			names = append(names, member.Name)
		}
	}
	slices.Sort(names)
	return names
}

// WaitReady waits until the node has caught up with its peers.
func (n *Node) WaitReady() {
	n.t.Helper()
	Eventually(n.t, n.Name+" is ready", func() bool { return n.Admin.Get("/readyz").Status == http.StatusOK })
}

// Explanation is GET /v1/explain.
type Explanation struct {
	Key, Site, Reason string
	Rules, Vary       []string
	Cached            bool
	Variants          []struct {
		Key, Tier, State string
		Status           int
		Size, Age, TTL   int64
		Tags             []string
	}
}

// Explain asks about an absolute URL, or about a target on Host.
func (n *Node) Explain(target string) (explanation Explanation) {
	n.t.Helper()
	if strings.HasPrefix(target, "/") {
		target = URL(target)
	}
	n.Admin.Get("/v1/explain?url=" + url.QueryEscape(target)).WantStatus(http.StatusOK).JSON(&explanation)
	return explanation
}

// Metric sums the samples of a metric that have all the labels, each written as `tier="disk"`. There must be one.
func (n *Node) Metric(name string, labels ...string) (sum float64) {
	n.t.Helper()
	found := false
	for line := range strings.Lines(n.Admin.Get("/metrics").WantStatus(http.StatusOK).Body) {
		if !strings.HasPrefix(line, name+" ") && !strings.HasPrefix(line, name+"{") ||
			slices.ContainsFunc(labels, func(label string) bool { return !strings.Contains(line, label) }) {
			continue
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
		sum, found = sum+value, found || err == nil
	}
	if !found {
		n.t.Errorf("%s has no metric %s with %q", n.Name, name, labels)
	}
	return sum
}
