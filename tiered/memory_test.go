package tiered

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/terrace-cache/terrace/internal/object"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestAWriteIsReadableAtOnceInAFullTier(t *testing.T) {
	n := start(t, mib, 0)
	for i := range 3000 {
		name := fmt.Sprint(i % 700)
		n.expect(name, "memory", n.put(name, i%9*kib))
	}
	if n.stats(Memory).Evictions == 0 {
		t.Error("the tier never filled")
	}
	n.audit()
}

func TestLookupsNeverMissWhileTheIndexIsRebuilt(t *testing.T) {
	n := start(t, 64*mib, 0)
	var wg sync.WaitGroup
	for g := range 4 {
		wg.Go(func() {
			for i := range 1000 {
				name, brief := fmt.Sprint(g, "/", i), fmt.Sprint(g, "/brief/", i)
				n.expect(name, "memory", n.put(name, 10))
				n.put(brief, 10)
				n.Delete(keyOf(brief))
				n.expect(brief, "nowhere", nil)
				n.expect(fmt.Sprint(g, "/", i/2), "memory", nil)
			}
		})
	}
	wg.Wait()
	n.audit()
}

func TestSizeCountsKeysAndOverhead(t *testing.T) {
	const size = 4 * mib
	n := start(t, size, 0)
	before := liveHeap()
	n.fill("", 12000, 0)
	if grown := liveHeap() - before; grown > size+size/8 || grown < size/2 {
		t.Errorf("a full tier of %d bytes takes %d", size, grown)
	}
	n.audit()
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestMaxObjectsKeepsTheHotOnes(t *testing.T) {
	for _, limit := range []int{1, 2, 100} {
		n := start(t, 16*mib, 16*mib, func(n *node) { n.config.Memory.MaxObjects = limit })
		hot := limit / 4
		n.fill("hot", hot, 100)
		for i := range 3 * hot {
			n.get(fmt.Sprint("hot", i%hot))
		}
		n.fill("cold", 500, 100)
		if got := n.stats(Memory).Objects; got != int64(limit) {
			t.Errorf("max_objects is %d, and memory holds %d", limit, got)
		}
		if got := n.count("hot", hot, "memory"); got != hot {
			t.Errorf("%d of %d hot objects stayed", got, hot)
		}
		if lost := n.count("cold", 500, "nowhere"); lost > 0 {
			t.Errorf("%d objects over the cap did not reach the disk", lost)
		}
		n.audit()
	}
}

func TestPriorityDecidesWhatStays(t *testing.T) {
	n := start(t, 2*mib, 0)
	n.fill("high", 60, 4*kib, ranked(object.High))
	n.fill("low", 60, 4*kib, ranked(object.Low))
	n.fill("normal", 2000, 4*kib)
	if high, low := n.count("high", 60, "memory"), n.count("low", 60, "memory"); high != 60 || low != 0 {
		t.Errorf("%d high and %d low of 60 outlasted a flood of normal objects", high, low)
	}
	before := n.count("normal", 2000, "memory")
	n.fill("later", 2000, 4*kib, ranked(object.Low))
	if after := n.count("normal", 2000, "memory"); after < before/2 || n.count("high", 60, "memory") != 60 {
		t.Errorf("a flood of low objects left %d of %d normal ones, or took a high one", after, before)
	}
	n.audit()
}

func TestWhatIsPurgedOrExpiredIsAMiss(t *testing.T) {
	for _, tier := range []string{"memory", "disk", "memcached"} {
		t.Run(tier, func(t *testing.T) {
			shared := newRemote()
			n := start(t, mib, 8*mib, shared.attach)
			end := now() + int64(time.Hour)
			for _, name := range []string{"hard", "soft", "other"} {
				o := n.fetch(name, 100, tagged(name), expiring(end))
				if tier == "memcached" {
					shared.Put(o, nil)
				} else if n.Put(o); tier == "disk" {
					n.toDisk(name)
				}
			}
			if n.purge("hard", false) != nil || n.purge("soft", true) != nil {
				t.Fatal("a purge failed")
			}
			if got := n.Inspect(ctx, []byte(keyOf("other")), end); got.Object != nil || n.where("hard") != "nowhere" {
				t.Error("Inspect found what is expired or purged")
			}
			n.expect("hard", "nowhere", nil)
			for _, from := range []string{tier, "memory"} {
				if got := n.get("soft"); got.from != from || got.staleSince == 0 {
					t.Errorf("the soft-purged object came from %s, stale since %d", got.from, got.staleSince)
				}
			}
			if got := n.Get(ctx, []byte(keyOf("other")), end); got.Object != nil {
				t.Errorf("an expired object came from %v", got.Source)
			}
		})
	}
}

func TestTheSweepReclaimsWhatNobodyAsksFor(t *testing.T) {
	n := start(t, 8*mib, 8*mib)
	n.fill("purged", 300, kib, tagged("old"))
	n.fill("expired", 300, kib, expiring(now()+int64(100*time.Millisecond)))
	n.fill("kept", 300, kib)
	if err := n.purge("old", false); err != nil {
		t.Fatal(err)
	}
	eventually(t, "only live objects are left", func() bool { return n.stats(Memory).Objects == 300 })
	n.drain()
	if kept, writes := n.count("kept", 300, "memory"), n.stats(Disk).Writes; kept != 300 || writes != 0 {
		t.Errorf("%d of 300 live objects stayed, and %d dead ones were written", kept, writes)
	}
	n.audit()
}

func TestChunksLeaveMemoryAfterTheirResponse(t *testing.T) {
	n := start(t, 32*mib, 0)
	replaced, validated := n.put("replaced", mib), n.put("validated", mib)
	n.put("replaced", 10)
	n.Put(n.fetch("validated", mib, func(m *object.Meta) { m.ID = validated.ID }))
	n.memory.evictOrphans(now())
	if !n.Holds(&replaced.Meta, 0, replaced.Chunks()) {
		t.Error("a body was taken from under its readers")
	}
	n.memory.evictOrphans(now() + int64(orphanGrace))
	if n.chunkOf(&replaced.Meta, 3).from != "nowhere" || n.Holds(&replaced.Meta, 0, replaced.Chunks()) || !n.Holds(&validated.Meta, 0, validated.Chunks()) {
		t.Error("want the replaced body gone, and the validated one whole")
	}
}

func TestMemoryLookupsDoNotAllocate(t *testing.T) {
	n := start(t, mib, 0)
	n.put("a", kib)
	hit, miss, at := []byte(keyOf("a")), []byte(keyOf("b")), now()
	if allocs := testing.AllocsPerRun(1000, func() {
		if n.Local(hit, at).Object == nil || n.Local(miss, at).Object != nil {
			t.Fatal("wrong answer")
		}
	}); allocs != 0 {
		t.Errorf("%v allocations a lookup", allocs)
	}
}

func TestSheddingGivesTheColdestFifthToTheDisk(t *testing.T) {
	n := start(t, 8*mib, 32*mib)
	n.fill("hot", 100, 8*kib)
	for i := range 300 {
		n.get(fmt.Sprint("hot", i%100))
	}
	n.fill("cold", 700, 8*kib)
	before := n.stats(Memory).Bytes
	guarded{n.Store}.Shed()
	n.drain()
	if after := n.stats(Memory).Bytes; after > before/5*4 || after < before/10*7 {
		t.Errorf("shedding took %d bytes to %d", before, after)
	}
	if hot, lost := n.count("hot", 100, "memory"), n.count("cold", 700, "nowhere"); hot < 98 || lost > 0 {
		t.Errorf("%d of 100 hot objects stayed, and %d cold ones were lost", hot, lost)
	}
	n.fill("more", 400, 8*kib)
	if got := n.stats(Memory).Bytes; got > before/5*4 {
		t.Errorf("the tier grew back to %d bytes unbidden", got)
	}
	guarded{n.Store}.Regrow(1 << 30)
	n.fill("again", 400, 8*kib)
	if got := n.stats(Memory).Bytes; got < 7*mib {
		t.Errorf("the tier grew back only to %d bytes", got)
	}
	n.audit()
}

func TestOnlyAGuardedStoreChangesTheRuntime(t *testing.T) {
	original := debug.SetMemoryLimit(-1)
	start(t, mib, 0)
	if debug.SetMemoryLimit(-1) != original {
		t.Error("a plain store set the memory limit")
	}
	n := start(t, 1<<30, 0, func(n *node) { n.guard = true })
	if limit := debug.SetMemoryLimit(-1); limit > 3<<29+64*mib {
		t.Errorf("the limit is %d", limit)
	}
	if err := n.Close(); err != nil || debug.SetMemoryLimit(-1) != original {
		t.Errorf("Close gave %v, and left the limit at %d", err, debug.SetMemoryLimit(-1))
	}
}

func TestReserveHasAShare(t *testing.T) {
	n := start(t, 64*mib, 0)
	if !n.ReserveSpare(16*mib) || n.ReserveSpare(1) {
		t.Error("want exactly 16 MiB granted to slow clients")
	}
	if !n.Reserve(16*mib) || n.Reserve(64*kib+1) {
		t.Error("want exactly 32 MiB granted in all")
	}
	var small int64
	for n.Reserve(64 * kib) {
		small += 64 * kib
	}
	if small != 4*mib {
		t.Errorf("small claims got %d bytes more, want 4 MiB", small)
	}
	if n.Unreserve(small + mib); !n.Reserve(mib) {
		t.Error("what was given back is not granted again")
	}
}

func TestAStoreMayBeClosedUnderLoad(t *testing.T) {
	n := start(t, mib, 8*mib)
	var wg sync.WaitGroup
	for range 3 {
		wg.Go(func() {
			for range 400 {
				name := fmt.Sprint(rand.IntN(200))
				n.put(name, []int{10, 20 * kib, 40 * kib, 300 * kib}[rand.IntN(4)])
				n.get(fmt.Sprint(rand.IntN(200)))
				n.Delete(keyOf(fmt.Sprint(rand.IntN(200))))
				n.Stats()
			}
		})
	}
	eventually(t, "objects are spilling", func() bool { return n.stats(Disk).Writes > 20 })
	if err := n.Close(); err != nil {
		t.Error(err)
	}
	wg.Wait()
	n.put("late", 10)
	n.expect("late", "nowhere", nil)
}
