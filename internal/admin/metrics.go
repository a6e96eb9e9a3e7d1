package admin

import "github.com/terrace-cache/terrace/internal/status"

// metrics is every metric of Terrace's own, without the prefix. Each label's
// values come from a fixed set or from the config, never from a request.
var metrics = []metric{
	gauge("build_info", "Always 1. The labels name the running build and the node.",
		series{[]string{"version", "node"}, buildInfo}),
	gauge("ready", "1 while the node is caught up and not draining, as /readyz says.",
		one(func(s *snapshot) float64 { return truth(s.Ready) })),

	counter("requests_total", "Requests on the proxy's ports, purges included.",
		one(func(s *snapshot) uint64 { return s.Traffic.Requests })),
	counter("responses_total", "Responses, by class of status.",
		by("class", func(s *snapshot) map[string]uint64 { return s.Traffic.Statuses })),
	counter("hits_total", "Requests answered from the cache, by the tier that held the response.",
		by("tier", func(s *snapshot) map[string]uint64 { return s.Traffic.Hits })),
	counter("forwarded_total", "Requests that needed the origin, by Cache-Status's fwd. Includes collapsed ones.",
		by("fwd", func(s *snapshot) map[string]uint64 { return s.Traffic.Forwarded })),
	counter("not_cached_total", "Responses not stored or not served, by Cache-Status's detail. Look here when the hit ratio is low.",
		by("reason", func(s *snapshot) map[string]uint64 { return s.Traffic.Reasons })),
	counter("collapsed_total", "Requests that shared another request's fetch.",
		one(func(s *snapshot) uint64 { return s.Traffic.Collapsed })),
	counter("stale_total", "Responses served stale, during revalidation or because the origin failed.",
		one(func(s *snapshot) uint64 { return s.Traffic.Stale })),
	counter("aborted_total", "Responses that broke off halfway.",
		one(func(s *snapshot) uint64 { return s.Traffic.Aborted })),
	counter("lane_requests_total", "Requests that the hit lane answered without net/http.",
		one(func(s *snapshot) uint64 { return s.Traffic.Lane })),
	counter("lane_hits_total", "Hits that the hit lane answered.",
		one(func(s *snapshot) uint64 { return s.Traffic.LaneHits })),
	counter("sent_bytes_total", "Bytes of response bodies sent to clients.",
		one(func(s *snapshot) uint64 { return s.Traffic.BodyBytes })),
	gauge("connections", "Open client connections.",
		one(func(s *snapshot) int64 { return s.Traffic.Connections })),
	counter("connections_refused_total", "Connections closed at the limit. If this climbs, raise clients.max_connections.",
		one(func(s *snapshot) uint64 { return s.Traffic.Refused })),
	gauge("fetches_in_flight", "Origin fetches under way.",
		one(func(s *snapshot) int64 { return s.Traffic.Fetches })),
	counter("access_log_dropped_total", "Access log lines lost because log.access could not take them fast enough.",
		one(func(s *snapshot) uint64 { return s.Traffic.LogDropped })),

	gauge("tier_healthy", "1 while the tier works. A broken tier is a miss, and is tried again unaided.",
		perTier(func(t status.Tier) float64 { return truth(t.Healthy) })),
	gauge("tier_bytes", "Bytes that the tier holds, where it can tell.",
		perTier(func(t status.Tier) int64 { return t.Bytes })),
	gauge("tier_capacity_bytes", "The tier's size, or 0 if the node does not know it.",
		perTier(func(t status.Tier) int64 { return t.Capacity })),
	gauge("tier_objects", "Entries that the tier holds, where it can tell. Purged ones count until they are reclaimed.",
		perTier(func(t status.Tier) int64 { return t.Objects })),
	counter("tier_writes_total", "Entries written to the tier.",
		perTier(func(t status.Tier) uint64 { return t.Writes })),
	counter("tier_evictions_total", "Entries given up for room. If hits fall as this climbs, the tier is too small.",
		perTier(func(t status.Tier) uint64 { return t.Evictions })),
	counter("tier_errors_total", "Reads and writes that failed. The log has the cause.",
		perTier(func(t status.Tier) uint64 { return t.Errors })),
	counter("tier_dropped_writes_total", "Writes given up because the queue was full: the tier is slower than the traffic.",
		perTier(func(t status.Tier) uint64 { return t.Dropped })),
	gauge("tier_queued_writes", "Writes waiting for the tier.",
		perTier(func(t status.Tier) int64 { return t.Queued })),
	gauge("memcached_server_healthy", "1 while the Memcached server answers.",
		series{[]string{"server"}, serverHealth}),

	gauge("origin_healthy", "1 while the origin passes its health checks.",
		perOrigin(func(o status.Origin) float64 { return truth(o.Healthy) })),
	gauge("origin_in_flight", "Requests under way at the origin. See upstream.max_fetches.",
		perOrigin(func(o status.Origin) int64 { return o.InFlight })),
	counter("origin_requests_total", "Requests sent to the origin.",
		perOrigin(func(o status.Origin) uint64 { return o.Requests })),
	counter("origin_failures_total", "Requests to the origin that failed.",
		perOrigin(func(o status.Origin) uint64 { return o.Failures })),
	counter("origin_wait_seconds_total", "Time spent waiting for response heads. Divide by origin requests for the mean.",
		perOrigin(func(o status.Origin) float64 { return o.WaitSeconds })),

	counter("purge_requests_total", "Purge requests to this node. The outcome is ok, pending, not-durable, malformed or forbidden.",
		series{[]string{"dialect", "outcome"}, purgeRequests}),
	counter("purges_total", "Purges that began on this node.",
		one(func(s *snapshot) uint64 { return s.Ledger.Purges })),
	counter("purges_unconfirmed_total", "Purges answered with some node pending. See purge.ack_timeout.",
		one(func(s *snapshot) uint64 { return s.Cluster.Unconfirmed })),
	counter("invalidations_total", "Invalidations that unsafe methods and forced refreshes caused on this node.",
		one(func(s *snapshot) uint64 { return s.Ledger.Invalidations })),
	counter("ledger_received_total", "Purge records that came from other nodes.",
		one(func(s *snapshot) uint64 { return s.Ledger.Received })),
	gauge("ledger_records", "Records that the ledger remembers. See purge.ledger_size.",
		one(func(s *snapshot) int64 { return s.Ledger.Records })),
	gauge("ledger_patterns", "Regular expressions in the ledger. Unlike other records, each costs a scan of the objects read after it.",
		one(func(s *snapshot) int64 { return s.Ledger.Patterns })),
	gauge("ledger_durable", "1 while the ledger can write. At 0, purges get 503 and would not survive a crash.",
		one(func(s *snapshot) float64 { return truth(s.Ledger.Durable) })),
	counter("ledger_errors_total", "Writes of the ledger that failed.",
		one(func(s *snapshot) uint64 { return s.Ledger.Errors })),

	gauge("cluster_members", "Nodes that this one knows, itself included, by state.",
		by("state", func(s *snapshot) map[string]uint64 { return s.membersByState() })),
	gauge("cluster_caught_up", "1 once the node has caught up after its start. Until then disk and Memcached are misses.",
		one(func(s *snapshot) float64 { return truth(s.Cluster.CaughtUp) })),
	counter("cluster_repairs_total", "Repairs of gaps in the ledger. A steady climb means that the network loses messages.",
		one(func(s *snapshot) uint64 { return s.Cluster.Repairs })),
	counter("cluster_resets_total", "Times the node was too far behind and purged everything. See purge.ledger_size.",
		one(func(s *snapshot) uint64 { return s.Cluster.Resets })),
}

func buildInfo(s *snapshot, emit emit) { emit(1, s.Version, s.Name) }

func serverHealth(s *snapshot, emit emit) {
	for _, tier := range s.Tiers {
		for _, server := range tier.Servers {
			emit(truth(server.Healthy), server.Address)
		}
	}
}

func purgeRequests(s *snapshot, emit emit) {
	for tally, count := range s.purges {
		emit(float64(count), tally.Dialect, tally.Outcome)
	}
}

func (s *snapshot) membersByState() map[string]uint64 {
	counts := map[string]uint64{status.Alive: 0, status.Dead: 0}
	for _, member := range s.Members {
		counts[member.State]++
	}
	return counts
}
