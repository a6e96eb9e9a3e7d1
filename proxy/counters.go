package proxy

import (
	"strconv"
	"sync/atomic"

	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/tiered"
)

// counters are spread over tallies, so that cores do not fight for one cache line.
type counters struct {
	tallies [32]tally
	dealt   atomic.Uint32
	fetches atomic.Int64
}

type tally struct {
	// hits is by tier, and then by whether the lane answered.
	hits                      [tiered.Sources][2]atomic.Uint64
	bytes                     atomic.Uint64
	statuses                  [statusClasses]atomic.Uint64
	laneOthers                atomic.Uint64
	collapsed, stale, aborted atomic.Uint64
	courses                   [courses]atomic.Uint64
	reasons                   [reason.Count]atomic.Uint64
}

// statusClasses ends at 5xx, as which a larger status counts (RFC 9110 §15).
const statusClasses = 6

func (c *counters) nextTally() *tally { return &c.tallies[int(c.dealt.Add(1))%len(c.tallies)] }

func (t *tally) count(o *outcome, onLane bool) {
	t.statuses[min(o.status/100, statusClasses-1)].Add(1)
	t.bytes.Add(uint64(o.bytes))
	switch {
	case o.course == hit && onLane:
		t.hits[o.source][1].Add(1)
	case o.course == hit:
		t.hits[o.source][0].Add(1)
	default:
		t.courses[o.course].Add(1)
		countIf(&t.laneOthers, onLane)
	}
	countIf(&t.reasons[o.reason], o.reason != reason.None)
	countIf(&t.collapsed, o.collapsed)
	countIf(&t.stale, o.stale)
	countIf(&t.aborted, o.aborted)
}

func countIf(counter *atomic.Uint64, happened bool) {
	if happened {
		counter.Add(1)
	}
}

// Traffic returns the counts so far, but for those of connections.
func (p *Proxy) Traffic() status.Traffic {
	sum := status.Traffic{
		Fetches: p.counters.fetches.Load(), LogDropped: p.parts.Access.Dropped(),
		Hits: map[string]uint64{}, Forwarded: map[string]uint64{}, Reasons: map[string]uint64{}, Statuses: map[string]uint64{},
	}
	for i := range p.counters.tallies {
		p.counters.tallies[i].addTo(&sum)
	}
	sum.Lane += sum.LaneHits
	return sum
}

func (t *tally) addTo(sum *status.Traffic) {
	sum.BodyBytes += t.bytes.Load()
	sum.Lane += t.laneOthers.Load()
	sum.Collapsed += t.collapsed.Load()
	sum.Stale += t.stale.Load()
	sum.Aborted += t.aborted.Load()
	for class := 1; class < statusClasses; class++ {
		n := t.statuses[class].Load()
		sum.Requests += n
		sum.Statuses[strconv.Itoa(class)+"xx"] += n
	}
	for source := range tiered.Sources {
		onLane := t.hits[source][1].Load()
		sum.LaneHits += onLane
		sum.Hits[source.String()] += onLane + t.hits[source][0].Load()
	}
	for c := forwardURIMiss; c < courses; c++ {
		sum.Forwarded[c.String()] += t.courses[c].Load()
	}
	for why := reason.None + 1; why < reason.Count; why++ {
		sum.Reasons[why.String()] += t.reasons[why].Load()
	}
}
