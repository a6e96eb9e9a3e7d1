// Package memlimit keeps the process within its memory budget.
//
// The budget is 1.5 times the cache's size plus 64 MiB, or nine tenths of the
// cgroup's limit if that is less. The package paces the collector to stay within
// it, and asks the cache to give memory up when 85% of it is live. GOMEMLIMIT in
// the environment takes the budget's place, and GOGC turns the pacing off.
//
// The runtime's settings belong to the process. Several caches in one process
// add their sizes up, and the last to leave restores the settings.
package memlimit

import (
	"math"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"sync"
	"time"

	cgroup "github.com/KimMachineGun/automemlimit/memlimit"
)

const (
	interval = 100 * time.Millisecond
	// A container can be resized while it runs.
	cgroupInterval = 30 * time.Second
)

// Cache is what holds most of the memory, and can give it up.
type Cache interface {
	// Size returns the configured size.
	Size() int64
	// OffHeap returns the resident bytes that the runtime knows nothing of.
	OffHeap() int64
	// Shed gives up the coldest fifth, and keeps the cache that small.
	Shed()
	// Regrow lets a cache that has shed hold up to spare bytes more than it does.
	Regrow(spare int64)
}

var process struct {
	sync.Mutex
	guard *guard
}

// Watch puts the cache under the process's budget until stop is called.
func Watch(cache Cache) (stop func()) {
	process.Lock()
	defer process.Unlock()
	if process.guard == nil {
		process.guard = startGuard()
	}
	g := process.guard
	g.mu.Lock()
	defer g.mu.Unlock()
	g.caches = append(g.caches, cache)
	g.adjust()
	return sync.OnceFunc(func() { leave(cache) })
}

// MakeRoom is for a cache whose OffHeap has just grown by bytes that it is about to use.
// The runtime would give pages back only in its own time, and the two would add up.
func MakeRoom() {
	process.Lock()
	g := process.guard
	process.Unlock()
	if g == nil {
		return
	}
	g.mu.Lock()
	if len(g.caches) > 0 {
		g.adjust()
	}
	limit := g.current.limit
	g.mu.Unlock()

	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	if metrics.Read(samples); int64(samples[0].Value.Uint64()-samples[1].Value.Uint64()) > limit {
		debug.FreeOSMemory()
	}
}

func leave(cache Cache) {
	process.Lock()
	defer process.Unlock()
	g := process.guard
	g.mu.Lock()
	defer g.mu.Unlock()
	g.caches = slices.DeleteFunc(g.caches, func(c Cache) bool { return c == cache })
	if len(g.caches) == 0 {
		close(g.stop)
		debug.SetMemoryLimit(g.original.limit)
		debug.SetGCPercent(g.original.percent)
		process.guard = nil
	}
}

type guard struct {
	stop     chan struct{}
	original settings
	paced    bool

	mu      sync.Mutex
	caches  []Cache
	current settings
	ceiling int64
	// nextCycle is the first collection that will have seen what the caches last did.
	nextCycle uint64
}

func startGuard() *guard {
	g := &guard{stop: make(chan struct{}), paced: os.Getenv("GOGC") == "", ceiling: cgroupCeiling()}
	g.original = settings{limit: debug.SetMemoryLimit(-1), percent: debug.SetGCPercent(100)}
	debug.SetGCPercent(g.original.percent)
	g.current = g.original
	go g.run()
	return g
}

func cgroupCeiling() int64 {
	limit, err := cgroup.FromCgroup()
	if err != nil || limit == 0 || limit > math.MaxInt64 {
		return math.MaxInt64
	}
	return int64(limit / 10 * 9)
}

func (g *guard) run() {
	tick, reread := time.NewTicker(interval), time.NewTicker(cgroupInterval)
	defer tick.Stop()
	defer reread.Stop()
	ceiling := g.ceiling
	for {
		select {
		case <-g.stop:
			return
		case <-reread.C:
			ceiling = cgroupCeiling()
		case <-tick.C:
			g.mu.Lock()
			if g.ceiling = ceiling; len(g.caches) > 0 {
				g.adjust()
			}
			g.mu.Unlock()
		}
	}
}

func (g *guard) adjust() {
	u := usage{ceiling: g.ceiling, chosen: g.original.limit}
	for _, cache := range g.caches {
		u.size += cache.Size()
		u.offHeap += cache.OffHeap()
	}
	cycle := u.measure()
	g.apply(u.settings())
	if cycle < g.nextCycle {
		return
	}
	g.nextCycle = cycle + 1
	for _, cache := range g.caches {
		if u.pressed() {
			cache.Shed()
		} else if spare := u.spare(); spare > 0 {
			cache.Regrow(spare / int64(len(g.caches)))
		}
	}
	if u.pressed() {
		// A collection that is under way may have marked what was shed.
		g.nextCycle = u.measure() + 2
	}
}

// apply passes over small changes, since each one stops the world.
func (g *guard) apply(s settings) {
	if change := s.limit - g.current.limit; change > mib || change < -mib {
		g.current.limit = s.limit
		debug.SetMemoryLimit(s.limit)
	}
	if g.paced && s.percent != g.current.percent {
		g.current.percent = s.percent
		debug.SetGCPercent(s.percent)
	}
}

// measure fills in what the runtime knows, and returns how many collections have ended.
func (u *usage) measure() (cycle uint64) {
	samples := []metrics.Sample{
		{Name: "/gc/cycles/total:gc-cycles"},
		{Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/heap/stacks:bytes"},
		{Name: "/memory/classes/metadata/other:bytes"},
	}
	metrics.Read(samples)
	u.live = 0
	for _, sample := range samples[1:] {
		u.live += int64(sample.Value.Uint64())
	}
	return samples[0].Value.Uint64()
}
