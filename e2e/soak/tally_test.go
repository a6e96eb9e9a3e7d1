package soak

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	requests = "requests"
	// failedByStop counts requests to a node that was not running. Those have to fail.
	failedByStop = "failed: with the node stopped"
	// failedInOutage counts failures while the node was frozen or the origin down.
	failedInOutage  = "failed: in an outage"
	failedByOrigin  = "failed: on a flaky page"
	failedOtherwise = "failed: otherwise"
)

// tally counts what has happened, by name.
type tally struct {
	mu     sync.Mutex
	counts map[string]int
}

func (t *tally) add(what string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]int{}
	}
	t.counts[what]++
}

func (t *tally) snapshot() counts {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.counts)
}

type counts map[string]int

func (c counts) String() string {
	var text strings.Builder
	for _, what := range slices.Sorted(maps.Keys(c)) {
		fmt.Fprintf(&text, "%8d  %s\n", c[what], what)
	}
	return text.String()
}

// leastPerMinute is what a run must have seen, and at least once however short it is.
// The rates are a small part of what an idle machine reaches.
var leastPerMinute = map[string]float64{
	requests: 2000,

	"hit: memory": 150, "hit: disk": 15, "hit: memcached": 30,

	"answer: 206": 40, "answer: 304": 15, "answer: to HEAD": 30, "answer: to POST": 10, "answer: HTTP/2.0": 100,
	"answer: br": 10, "answer: gzip": 10, "answer: zstd": 10, "answer: private": 50, "answer: variant": 50,
	"answer: several chunks": 10, "answer: collapsed": 3, "answer: stale": 5,

	"answer after a purge: " + string(confirmed): 500, "answer after a purge: soft": 50,
	"answer after a purge: " + string(overdue): 2, "answer after a purge: " + string(missed): 1,
	"answer after a purge: " + string(posted): 10,

	"purge: url": 10, "purge: tag": 5, "purge: prefix": 2, "purge: pattern": 2, "purge: host": 0, "purge: all": 0,
	"purge: soft": 5, "purge: left a node pending": 2,

	"client: slow": 10, "client: left": 10,

	"origin: 206": 1, "origin: 304": 10, "origin: " + string(lateHead): 10, "origin: " + string(slowBody): 10,
	"origin: " + string(truncation): 3, "origin: " + string(reset): 2, "origin: " + string(failure): 3,

	"fault: " + kill: 0, "fault: " + restart: 0, "fault: " + freeze: 0, "fault: " + partition: 0, "fault: " + reload: 0,
	"fault: " + fullDisk: 0, "fault: " + memcachedKill: 0, "fault: " + memcachedFreeze: 0, "fault: " + originOutage: 0,
}

// shortfalls says what there was too little of, for a run of this length.
func (c counts) shortfalls(length time.Duration) (found []string) {
	for what, rate := range leastPerMinute {
		if least := max(1, int(rate*length.Minutes())); c[what] < least {
			found = append(found, fmt.Sprintf("%q happened %d times, want at least %d", what, c[what], least))
		}
	}
	slices.Sort(found)
	return found
}

// mostPercent bounds the share of requests that may fail.
var mostPercent = map[string]float64{failedInOutage: 20, failedByOrigin: 8, failedOtherwise: 0.5}

// excesses says which failures there were too many of.
func (c counts) excesses() (found []string) {
	for what, most := range mostPercent {
		// If the machine stalls once, every client's request may time out.
		if 100*float64(c[what]-nodeCount*clientsPerNode) > most*float64(c[requests]) {
			found = append(found, fmt.Sprintf("%d of %d requests %s, want at most %v%%", c[what], c[requests], what, most))
		}
	}
	slices.Sort(found)
	return found
}
