// Package status is the vocabulary in which a node's parts report on
// themselves. The admin API, the metrics and the CLI all present these values;
// the JSON names are promised to users.
package status

import "time"

// Node is the answer to GET /v1/status. Counters count from the node's start.
type Node struct {
	Name    string    `json:"name"`
	Version string    `json:"version"`
	Started time.Time `json:"started"`
	Ready   bool      `json:"ready"`
	Traffic Traffic   `json:"traffic"`
	Tiers   []Tier    `json:"tiers"`
	Origins []Origin  `json:"origins"`
	Ledger  Ledger    `json:"ledger"`
	Cluster Cluster   `json:"cluster"`
	Members []Member  `json:"members"`
	Purges  []Purge   `json:"recent_purges"`
}

// Traffic counts what the proxy answered.
type Traffic struct {
	Requests uint64 `json:"requests"`
	// Lane counts the requests that the hit lane answered, and LaneHits those of them that were hits.
	Lane        uint64 `json:"lane_requests"`
	LaneHits    uint64 `json:"lane_hits"`
	BodyBytes   uint64 `json:"body_bytes"`
	Connections int64  `json:"connections"`
	// Refused counts connections closed at the limit.
	Refused   uint64 `json:"refused_connections"`
	Fetches   int64  `json:"fetches_in_flight"`
	Collapsed uint64 `json:"collapsed"`
	Stale     uint64 `json:"stale"`
	// Aborted counts responses that broke off halfway.
	Aborted    uint64 `json:"aborted"`
	LogDropped uint64 `json:"log_lines_dropped"`
	// Hits is by tier, Forwarded by Cache-Status's fwd, Reasons by its detail,
	// and Statuses by class, such as "2xx".
	Hits      map[string]uint64 `json:"hits"`
	Forwarded map[string]uint64 `json:"forwarded"`
	Reasons   map[string]uint64 `json:"reasons"`
	Statuses  map[string]uint64 `json:"statuses"`
}

// Tier describes memory, disk or memcached.
type Tier struct {
	Name     string `json:"name"`
	Healthy  bool   `json:"healthy"`
	Bytes    int64  `json:"bytes"`
	Capacity int64  `json:"capacity"`
	Objects  int64  `json:"objects"`
	// Hits counts requests answered from the tier, as Traffic.Hits does.
	Hits      uint64 `json:"hits"`
	Writes    uint64 `json:"writes"`
	Evictions uint64 `json:"evictions"`
	Errors    uint64 `json:"errors"`
	// Dropped counts writes given up because the queue was full, and Queued those waiting now.
	Dropped uint64   `json:"dropped"`
	Queued  int64    `json:"queued"`
	Servers []Server `json:"servers,omitempty"`
}

// Server is one Memcached server.
type Server struct {
	Address string `json:"address"`
	Healthy bool   `json:"healthy"`
}

// Origin is one origin of one site.
type Origin struct {
	Site     string `json:"site"`
	URL      string `json:"url"`
	Healthy  bool   `json:"healthy"`
	InFlight int64  `json:"in_flight"`
	Requests uint64 `json:"requests"`
	Failures uint64 `json:"failures"`
	// WaitSeconds is the total time spent waiting for response heads.
	WaitSeconds float64 `json:"wait_seconds"`
}

// Ledger describes the purge ledger.
type Ledger struct {
	Position uint64 `json:"position"`
	Records  int64  `json:"records"`
	Patterns int64  `json:"patterns"`
	// Durable is false while the ledger cannot write.
	Durable bool   `json:"durable"`
	Errors  uint64 `json:"errors"`
	// Purges and Invalidations began here; Received records came from peers.
	Purges        uint64 `json:"purges"`
	Invalidations uint64 `json:"invalidations"`
	Received      uint64 `json:"received"`
}

// Cluster describes replication.
type Cluster struct {
	CaughtUp bool   `json:"caught_up"`
	Repairs  uint64 `json:"repairs"`
	// Resets counts the times this node was too far behind and purged everything.
	Resets uint64 `json:"resets"`
	// Unconfirmed counts purges answered with some node pending.
	Unconfirmed uint64 `json:"unconfirmed_purges"`
}

// The states of a Member.
const (
	Alive = "alive"
	Dead  = "dead"
)

// Member is a node of the cluster.
type Member struct {
	Name    string `json:"name"`
	State   string `json:"state"`
	Address string `json:"address,omitempty"`
}

// Receipt is the answer to a purge.
type Receipt struct {
	Status    string   `json:"status"`
	ID        string   `json:"id"`
	Nodes     int      `json:"nodes"`
	Confirmed int      `json:"confirmed"`
	Pending   []string `json:"pending"`
}

// Purge is a purge that this node took.
type Purge struct {
	Time    time.Time `json:"time"`
	Sender  string    `json:"sender"`
	Dialect string    `json:"dialect"`
	Meaning string    `json:"meaning"`
	Soft    bool      `json:"soft"`
	Receipt Receipt   `json:"receipt"`
}

// Explanation is the answer to GET /v1/explain.
type Explanation struct {
	URL    string   `json:"url"`
	Key    string   `json:"key"`
	Site   string   `json:"site"`
	Rules  []string `json:"rules"`
	Cached bool     `json:"cached"`
	Vary   []string `json:"vary"`
	// Variants has one entry for each response stored for the URL.
	Variants []Variant `json:"variants"`
	// Reason is why the URL is bypassed, or else why it was last not stored.
	Reason     string `json:"reason,omitempty"`
	ReasonHelp string `json:"reason_help,omitempty"`
}

// Variant is one stored response.
type Variant struct {
	Key  string `json:"key"`
	Tier string `json:"tier"`
	// State is "fresh", "stale" or "soft-purged".
	State  string `json:"state"`
	Status int    `json:"status"`
	Size   int64  `json:"size"`
	// Age and TTL are in seconds. TTL is negative for a stale response.
	Age  int64    `json:"age"`
	TTL  int64    `json:"ttl"`
	Tags []string `json:"tags"`
}
