package tiered

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

// forgetHistory gives the key's slot to another key, as traffic would.
func (n *node) forgetHistory(name string) {
	n.memory.mu.Lock()
	defer n.memory.mu.Unlock()
	hash := n.memory.hash(keyOf(name))
	n.memory.history.of(hash).record(hash+historySlots, 1)
}

func TestASlowFetchDoesNotReplaceALaterOne(t *testing.T) {
	for place, move := range map[string]func(n *node) (then func()){
		"in memory":              func(*node) func() { return nil },
		"in the queue":           func(n *node) func() { release := n.holdWorkers(); n.evict("a"); return release },
		"on disk":                func(n *node) func() { n.toDisk("a"); return nil },
		"on disk, and forgotten": func(n *node) func() { n.toDisk("a"); n.forgetHistory("a"); return nil },
		"on disk, restarted":     func(n *node) func() { n.restart(); return nil },
	} {
		for _, evicted := range []bool{false, true} {
			t.Run(fmt.Sprint(place, ", evicted unread ", evicted), func(t *testing.T) {
				shared := newRemote()
				n := start(t, mib, 8*mib, shared.attach)
				older := n.fetch("a", 2*kib)
				later := n.put("a", 100)
				then := move(n)
				n.Put(older)
				if then != nil {
					then()
				}
				if evicted {
					n.toDisk("a")
				}
				if n.get("a").ID != later.ID || shared.Get(ctx, []byte(later.Key)).ID != later.ID {
					t.Error("the older copy won, here or in Memcached")
				}
				n.restart()
				n.expect("a", "disk", later)
			})
		}
	}
}

func TestAnEqualCopyReplacesAndADoubtedOneStands(t *testing.T) {
	shared := newRemote()
	n := start(t, mib, 8*mib, shared.attach)
	first := n.put("a", 100)
	n.toDisk("a")
	second := n.fetch("a", 100, func(m *object.Meta) { m.Fetched = first.Fetched })
	n.Put(second)
	n.expect("a", "memory", second)

	old := n.fetch("b", 100, func(m *object.Meta) { m.Fetched -= int64(time.Hour) })
	n.Put(old)
	n.expect("b", "memory", old)
	eventually(t, "it is shared", func() bool { return shared.Get(ctx, []byte(old.Key)) != nil })
}

func TestACopyFromTheFutureDoesNotKeepOthersOut(t *testing.T) {
	n := start(t, mib, 8*mib)
	for _, evicted := range []bool{false, true} {
		n.put("a", 100, func(m *object.Meta) { m.Fetched += int64(time.Hour) })
		if evicted {
			n.toDisk("a")
		}
		n.expect("a", "memory", n.put("a", 100))
	}
}

func TestAnOlderCopyDoesNotOutliveALaterOne(t *testing.T) {
	for end, lose := range map[string]func(n *node){
		"deleted": func(n *node) { n.put("a", 100); n.Delete(keyOf("a")) },
		"expired": func(n *node) { n.put("a", 100, expiring(1)); n.get("a") },
		"expired in the queue": func(n *node) {
			n.put("a", 100, expiring(1))
			n.evict("a")
		},
		"purged": func(n *node) { n.put("a", 100, tagged("new")); _ = n.purge("new", false); n.get("a") },
		"purged in flight": func(n *node) {
			o := n.fetch("a", 100, tagged("new"))
			_ = n.purge("new", false)
			n.Put(o)
		},
		"not admitted": func(n *node) {
			n.memory.queue.probability = 0.5
			n.put("a", 100, func(m *object.Meta) { m.ID[3] = 0xff })
			n.evict("a")
		},
		"dropped by a full queue": func(n *node) {
			defer n.holdWorkers()()
			n.fillQueue()
			n.put("a", object.ChunkSize)
			n.evict("a")
			n.expect("a", "nowhere", nil)
		},
		"too long to encode": func(n *node) { n.put("a", 100, tagged(strings.Repeat("t", 2*mib))) },
	} {
		for _, size := range []int{100, 8 * kib} {
			t.Run(fmt.Sprint(end, size), func(t *testing.T) {
				n := start(t, mib, 32*mib)
				n.put("a", size)
				n.toDisk("a")
				lose(n)
				n.expect("a", "nowhere", nil)
				n.drain()
				n.expect("a", "nowhere", nil)
				n.restart()
				n.expect("a", "nowhere", nil)
			})
		}
	}
}

func (n *node) fillQueue() {
	for i := 0; n.memory.queue.dropped.Load() == 0; i++ {
		name := fmt.Sprint("filler", i)
		n.put(name, object.ChunkSize)
		n.evict(name)
	}
}

func TestADeleteHoldsWhenEvenTombstonesOverflow(t *testing.T) {
	n := start(t, mib, 8*mib)
	n.put("a", 100)
	n.toDisk("a")
	release := n.holdWorkers()
	for i, length := 0, 8*kib; length > 0; i++ {
		dropped := n.memory.queue.dropped.Load()
		if n.Delete(fmt.Sprint(i, strings.Repeat("k", length))); n.memory.queue.dropped.Load() > dropped {
			length /= 2
		}
	}
	n.Delete(keyOf("a"))
	if n.memory.find(keyOf("a")) != nil {
		t.Fatal("the tombstone found room")
	}
	n.expect("a", "nowhere", nil)
	release()
	next := n.put("a", 100)
	n.toDisk("a")
	n.expect("a", "disk", next)
}

func TestASlowReadDoesNotPromoteWhatWasDeleted(t *testing.T) {
	n := start(t, mib, 8*mib)
	n.put("a", 8*kib)
	n.restart()
	reading, resume, done := make(chan struct{}), make(chan struct{}), make(chan answer)
	var first atomic.Bool
	n.failCache(func(op faultfs.Op) error {
		if op == faultfs.Read && first.CompareAndSwap(false, true) {
			close(reading)
			<-resume
		}
		return nil
	})
	go func() { done <- n.get("a") }()
	<-reading
	n.Delete(keyOf("a"))
	n.drain()
	close(resume)
	<-done
	n.expect("a", "nowhere", nil)
}

func TestMemcachedDoesNotUndoADelete(t *testing.T) {
	shared := newRemote()
	shared.loseDeletes = true
	n := start(t, mib, 0, shared.attach)
	n.put("a", 100)
	n.Delete(keyOf("a"))
	n.expect("a", "nowhere", nil)
	next := n.fetch("a", 100)
	shared.Put(next, nil)
	n.expect("a", "memcached", next)
}

// Writers race to store versions in any order. Once a Put has returned, no
// lookup that starts afterwards may find an earlier version.
func TestVersionsNeverGoBack(t *testing.T) {
	const keys = 60
	n := start(t, 128*kib, 16*mib)
	var failing atomic.Bool
	n.failCache(func(op faultfs.Op) error {
		if op == faultfs.Write && failing.Load() {
			return syscall.EIO
		}
		return nil
	})
	var stored [keys]atomic.Int64
	var wg sync.WaitGroup
	var fromDisk atomic.Int64
	for seed := range uint64(4) {
		wg.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			var inFlight [8]*object.Object
			for step := range scaled(1200, 100000) {
				k, slot := random.IntN(keys), &inFlight[random.IntN(len(inFlight))]
				if o := *slot; o != nil {
					n.Put(o)
					latest := &stored[o.Status-200]
					for old := latest.Load(); old < o.Fetched && !latest.CompareAndSwap(old, o.Fetched); {
						old = latest.Load()
					}
				}
				*slot = n.fetch(fmt.Sprint(k), random.IntN(4)*2*kib, func(m *object.Meta) { m.Status += uint16(k) })
				k = random.IntN(keys)
				least := stored[k].Load()
				if got := n.get(fmt.Sprint(k)); got.from != "nowhere" && got.Fetched < least {
					t.Errorf("key %d went back by %d ns, in %s", k, least-got.Fetched, got.from)
				} else if got.from == "disk" {
					fromDisk.Add(1)
				}
				if seed == 0 && step%100 == 0 {
					_ = n.disk.checkpoint(nil)
					failing.Store(step%1000 == 900)
				}
			}
		})
	}
	wg.Wait()
	if fromDisk.Load() == 0 {
		t.Error("the disk took no part")
	}
	n.audit()
}
