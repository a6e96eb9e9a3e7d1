package memlimit

import (
	"math"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"testing"
	"time"
)

func TestSettings(t *testing.T) {
	const none = math.MaxInt64
	for name, c := range map[string]struct {
		usage   usage
		want    settings
		pressed bool
	}{
		"an empty cache is collected seldom": {usage{256 * mib, none, none, 2 * mib, 0}, settings{428 * mib, 1600}, false},
		"a full cache":                       {usage{256 * mib, none, none, 280 * mib, 0}, settings{428 * mib, 100}, false},
		"paged bodies count":                 {usage{256 * mib, none, none, 20 * mib, 250 * mib}, settings{178 * mib, 400}, false},
		"85% is pressure":                    {usage{256 * mib, none, none, 64 * mib, 300 * mib}, settings{128 * mib, 100}, true},
		"a small container":                  {usage{256 * mib, 200 * mib, none, 180 * mib, 0}, settings{200 * mib, 100}, true},
		"the budget yields to what is live":  {usage{16 * mib, none, none, 600 * mib, 0}, settings{700 * mib, 100}, true},
		"the container does not":             {usage{16 * mib, 650 * mib, none, 600 * mib, 10 * mib}, settings{640 * mib, 100}, true},
		"GOMEMLIMIT stands":                  {usage{16 * mib, none, 900 * mib, 600 * mib, 0}, settings{900 * mib, 100}, false},
	} {
		if got := c.usage.settings(); got != c.want || c.usage.pressed() != c.pressed {
			t.Errorf("%s: got %+v and pressure %v, want %+v and %v", name, got, c.usage.pressed(), c.want, c.pressed)
		}
	}
}

// cache holds its bytes off the heap, where they need not exist.
type cache struct {
	held, spare atomic.Int64
}

func (*cache) Size() int64          { return 100 * mib }
func (c *cache) OffHeap() int64     { return c.held.Load() }
func (c *cache) Shed()              { c.held.Store(c.held.Load() / 5 * 4) }
func (c *cache) Regrow(spare int64) { c.spare.Store(spare) }

func collectUntil(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(10 * time.Millisecond) {
		if runtime.GC(); time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func TestPressureShedsUntilItEnds(t *testing.T) {
	c := new(cache)
	c.held.Store(220 * mib)
	defer Watch(c)()
	collectUntil(t, "the cache may grow again", func() bool { return c.spare.Load() > 0 })
	if held := c.held.Load(); held != 220*mib/5*4/5*4 {
		t.Errorf("the cache holds %d MiB, want two fifths shed in turn", held/mib)
	}
}

func TestCachesAddUpAndTheLastRestoresTheRuntime(t *testing.T) {
	t.Setenv("GOGC", "")
	defer debug.SetGCPercent(debug.SetGCPercent(77))
	limitIs := func(want int64) func() bool {
		return func() bool { return debug.SetMemoryLimit(-1) == min(want, cgroupCeiling()) }
	}
	stopFirst, stopSecond := Watch(new(cache)), Watch(new(cache))
	collectUntil(t, "the limit is for two", limitIs(344*mib))
	stopFirst()
	stopFirst()
	collectUntil(t, "the limit is for one", limitIs(194*mib))
	stopSecond()
	if limit, percent := debug.SetMemoryLimit(-1), debug.SetGCPercent(77); limit != math.MaxInt64 || percent != 77 {
		t.Errorf("the limit is left at %d and the percentage at %d", limit, percent)
	}
}
