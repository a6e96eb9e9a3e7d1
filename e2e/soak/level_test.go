package soak

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

const (
	mib = 1 << 20

	// residentLimit is the bound that operators are given.
	residentLimit = memorySize*3/2 + 64*mib
	// heapSlack and residentSlack are how far what is in use may wander without being a leak.
	heapSlack     = 4 * mib
	residentSlack = 12 * mib

	spareGoroutines = 5
	// spareDescriptors is for idle connections to the origin and to Memcached, which the clients' number bounds.
	spareDescriptors = 6 * clientsPerNode
)

// series is measurements in bytes, at even steps through a run.
type series []int64

// rise returns how far the lowest of the last quarter lies above the lower quartile
// of the second. The first is for warming up, and a leak lifts even the lowest.
func (s series) rise() int64 {
	quarter := max(len(s)/4, 1)
	early := slices.Sorted(slices.Values(s[quarter : 2*quarter]))
	return slices.Min(s[len(s)-quarter:]) - early[len(early)/4]
}

func (s series) String() string {
	var text strings.Builder
	for _, bytes := range s {
		fmt.Fprintf(&text, "%.1f ", float64(bytes)/mib)
	}
	return text.String() + "MiB"
}

// memoryUse is one node's, under load.
type memoryUse struct{ heap, resident series }

const leastSamples, mostSamples = 8, 120

func (m *memoryUse) sample(t testing.TB, n *harness.Node) {
	// The profile ends with the runtime's figures, taken just after a collection. It takes two to empty the pools.
	n.Admin.Get("/debug/pprof/heap?gc=1")
	profile := n.Admin.Get("/debug/pprof/heap?gc=1&debug=1").WantStatus(http.StatusOK).Body
	_, figure, _ := strings.Cut(profile, "# HeapAlloc = ")
	var heap int64
	if _, err := fmt.Sscan(figure, &heap); err != nil {
		t.Fatalf("the heap profile of %s: %v", n.Name, err)
	}
	m.heap, m.resident = append(m.heap, heap), append(m.resident, n.RSS())
}

// problems leaves resident memory out for a node with the race detector, which multiplies it.
func (m *memoryUse) problems(race bool) (found []string) {
	if len(m.heap) < leastSamples {
		return []string{fmt.Sprintf("memory was measured only %d times", len(m.heap))}
	}
	if m.heap.rise() > heapSlack {
		found = append(found, "the live heap climbs: "+m.heap.String())
	}
	if !race && m.resident.rise() > residentSlack {
		found = append(found, "resident memory climbs: "+m.resident.String())
	}
	if !race && slices.Max(m.resident) > residentLimit {
		found = append(found, fmt.Sprintf("resident memory passes %d MiB: %s", residentLimit/mib, m.resident))
	}
	return found
}

// holdings is what a node holds while it has no load.
type holdings struct{ goroutines, descriptors int }

func measureHoldings(n *harness.Node) holdings {
	return holdings{int(n.Metric("go_goroutines")), int(n.Metric("process_open_fds"))}
}

// leaks waits for a quiet node to give back what it has taken since before, and says what it keeps.
func leaks(n *harness.Node, before holdings, patience time.Duration) (found []string) {
	for deadline := time.Now().Add(patience); ; time.Sleep(roundPause) {
		now := measureHoldings(n)
		if found = nil; now.goroutines > before.goroutines+spareGoroutines {
			found = append(found, fmt.Sprintf("%s has %d goroutines, and began with %d", n.Name, now.goroutines, before.goroutines))
		}
		if now.descriptors > before.descriptors+spareDescriptors {
			found = append(found, fmt.Sprintf("%s has %d descriptors, and began with %d", n.Name, now.descriptors, before.descriptors))
		}
		if found == nil || time.Now().After(deadline) {
			return found
		}
	}
}

// ailments says what has not come back by itself after the faults.
func ailments(status harness.Status) (found []string) {
	for _, tier := range status.Tiers {
		if !tier.Healthy {
			found = append(found, fmt.Sprintf("the %s tier of %s is not healthy", tier.Name, status.Name))
		}
		if tier.Name != "memcached" && tier.Bytes > tier.Capacity+tier.Capacity/20 {
			found = append(found, fmt.Sprintf("the %s tier of %s holds %d bytes of %d", tier.Name, status.Name, tier.Bytes, tier.Capacity))
		}
	}
	if !status.Ledger.Durable {
		found = append(found, "the ledger of "+status.Name+" is not durable")
	}
	if !status.Ready || len(status.Alive()) != nodeCount {
		found = append(found, fmt.Sprintf("%s (ready: %t) sees only %v", status.Name, status.Ready, status.Alive()))
	}
	return found
}
