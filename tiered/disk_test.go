package tiered

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

func TestWhatMemoryGivesUpIsOnDiskAndComesBack(t *testing.T) {
	n := start(t, mib, 32*mib)
	n.fill("small", 1000, 100)
	n.fill("large", 300, 16*kib)
	if lost := n.count("small", 1000, "nowhere") + n.count("large", 300, "nowhere"); lost > 0 {
		t.Errorf("%d objects were lost", lost)
	}
	for i, promoted := 0, 0; promoted < 10; i++ {
		if name := fmt.Sprint("large", i); n.where(name) == "disk" {
			n.expect(name, "disk", nil)
			n.expect(name, "memory", nil)
			promoted++
		}
	}
	n.audit()
}

func TestTheQueueIsReadableAndBounded(t *testing.T) {
	n := start(t, mib, 32*mib)
	release := n.holdWorkers()
	o := n.put("a", kib)
	n.evict("a")
	n.fillQueue()
	n.expect("a", "memory", o)
	if q, s := n.memory.queue, n.stats(Disk); q.objectBytes.Load() > q.limit || s.Dropped == 0 || s.Queued == 0 {
		t.Errorf("the queue holds %d of %d bytes, and reports %+v", q.objectBytes.Load(), q.limit, s)
	}
	release()
	n.drain()
	n.expect("a", "disk", o)
}

func TestAnObjectIsWrittenAgainOnlyIfTheDiskLostIt(t *testing.T) {
	for _, size := range []int{100, 8 * kib} {
		n := start(t, mib, 8*mib)
		o := n.put("a", size)
		for range 3 {
			n.checkpoint()
			n.toDisk("a")
			n.expect("a", "disk", o)
		}
		if writes := n.stats(Disk).Writes; writes != 1 {
			t.Errorf("%d writes of one object", writes)
		}
		if err := namesOf(n.keys, o.Key).deleteFrom(n.disk.cache.Load()); err != nil {
			t.Fatal(err)
		}
		n.toDisk("a")
		n.expect("a", "disk", o)
	}
}

func TestACheckpointRestoresAHotObjectThatTheDiskEvicted(t *testing.T) {
	n := start(t, 4*mib, 4*mib)
	o := n.put("hot", 8*kib, ranked(object.High))
	n.get("hot")
	n.checkpoint()
	n.fill("cold", 400, 32*kib)
	if n.disk.contains(o.Key) {
		t.Fatal("the disk did not turn over")
	}
	n.checkpoint()
	n.crash(n.fs.Kill)
	n.open()
	n.expect("hot", "disk", o)
}

func TestAdmitProbability(t *testing.T) {
	for _, p := range []float64{0, 0.3} {
		n := start(t, 64*kib, 32*mib, func(n *node) { n.config.Disk.AdmitProbability = p })
		n.fill("", 2000, 2*kib)
		if share := float64(n.stats(Disk).Writes) / 2000; share < p*0.75 || share > p*1.25 {
			t.Errorf("at %v, %v of the objects were written", p, share)
		}
	}
}

func TestUniformReadsOfFarMoreThanMemoryAreNotPromoted(t *testing.T) {
	count, size := scaled(1000, 4000), scaled(8, 64)*kib
	n := start(t, count*size/8, 2*count*size, onRealDisk)
	n.fill("", count, size)
	random, at := rand.New(rand.NewPCG(1, 1)), now()
	before, fromDisk := n.stats(Memory).Writes, uint64(0)
	for range 10 * count {
		at += int64(50 * time.Microsecond)
		key := keyOf(fmt.Sprint(random.IntN(count)))
		if n.take(key, n.Local([]byte(key), at)).from == "disk" {
			fromDisk++
		}
	}
	promoted := n.stats(Memory).Writes - before
	t.Logf("%d of %d disk hits were promoted", promoted, fromDisk)
	if fromDisk < uint64(8*count) || promoted > fromDisk/40 {
		t.Errorf("%d of %d disk hits were promoted", promoted, fromDisk)
	}

	// An object that keeps being read gets in, however busy the node is.
	for i := range count {
		if key := keyOf(fmt.Sprint(i)); n.where(fmt.Sprint(i)) == "disk" {
			for range provenReads {
				n.take(key, n.Local([]byte(key), at))
			}
			n.expect(fmt.Sprint(i), "memory", nil)
			break
		}
	}
}

func TestARestartIsWarm(t *testing.T) {
	for name, stop := range map[string]func(n *node){
		"closed":    func(n *node) { _ = n.stopCleanly() },
		"killed":    func(n *node) { n.checkpoint(); n.crash(n.fs.Kill) },
		"power cut": func(n *node) { n.checkpoint(); n.crash(n.fs.Restart) },
	} {
		t.Run(name, func(t *testing.T) {
			n := start(t, mib, 32*mib)
			n.fill("large", 400, 4*kib)
			n.fill("small", 400, 200)
			n.fill("purged", 50, 200, tagged("old"))
			n.checkpoint()
			n.fill("late", 50, 2*kib)
			if err := n.purge("old", false); err != nil {
				t.Fatal(err)
			}
			stop(n)
			n.open()
			found := n.count("large", 400, "disk") + n.count("small", 400, "disk") + n.count("late", 50, "disk")
			if revived := n.count("purged", 50, "disk"); found != 850 || revived > 0 {
				t.Errorf("%d of 850 objects are back, and %d purged ones", found, revived)
			}
		})
	}
}

func TestCheckpointsComeByThemselves(t *testing.T) {
	n := start(t, mib, 8*mib, func(n *node) { n.config.Disk.Checkpoint = config.Duration(10 * time.Millisecond) })
	n.put("a", 8*kib)
	eventually(t, "the object is on disk", func() bool { return n.disk.contains(keyOf("a")) })
	n.expect("a", "memory", nil)
}

func TestObjectsOfAnotherLedgerAreMisses(t *testing.T) {
	n := start(t, mib, 8*mib)
	n.put("a", 100)
	n.restart()
	n.expect("a", "disk", nil)
	if err := n.stopCleanly(); err != nil {
		t.Fatal(err)
	}
	for _, name := range n.files("/ledger") {
		if err := n.fs.Remove(name); err != nil {
			t.Fatal(err)
		}
	}
	n.open()
	n.expect("a", "nowhere", nil)
}

func (n *node) files(folders ...string) (names []string) {
	for _, folder := range folders {
		dir := n.config.DataDir + folder
		list, _ := n.fs.ReadDir(dir) // A crash may have come before the folder did.
		for _, name := range list {
			names = append(names, dir+"/"+name)
		}
	}
	return names
}

func TestOnlyMemoryAnswersUntilTheNodeHasCaughtUp(t *testing.T) {
	shared := newRemote()
	n := start(t, mib, 32*mib, shared.attach)
	n.put("stored", 100)
	shared.Put(n.fetch("shared", 100), nil)
	n.restart()
	n.behind.Store(true)
	for _, name := range []string{"stored", "shared"} {
		if n.expect(name, "nowhere", nil); n.where(name) != "nowhere" {
			t.Errorf("Inspect found %s", name)
		}
	}
	fresh := n.put("fresh", 2*mib)
	if n.expect("fresh", "memory", fresh); n.chunkOf(&fresh.Meta, 0).from != "disk" {
		t.Error("the chunks of a new fetch are withheld")
	}
	n.behind.Store(false)
	n.expect("stored", "disk", nil)
	n.expect("shared", "memcached", nil)
}

func TestNodesShareThroughMemcached(t *testing.T) {
	shared := newRemote()
	a, b := start(t, 2*mib, 32*mib, shared.attach), start(t, 16*mib, 0, shared.attach)
	large := a.put("large", mib)
	if b.expect("large", "memcached", large); b.chunkOf(&large.Meta, 3).from != "memcached" {
		t.Error("the chunks did not follow their response")
	}
	first := a.put("a", 100)
	b.expect("a", "memcached", first)
	b.expect("a", "memory", first)
	key := []byte(first.Key)
	if b.Newer(ctx, key, first.Fetched, now()).Object != nil {
		t.Error("the same copy counts as newer")
	}
	second := a.put("a", 100)
	if got := b.take(first.Key, b.Newer(ctx, key, first.Fetched, now())); got.ID != second.ID {
		t.Error("the newer copy was not found")
	}
	b.expect("a", "memory", second)
	if b.Delete(first.Key); shared.Get(ctx, key) != nil {
		t.Error("the delete did not reach Memcached")
	}
	if _, won := a.Lease(ctx, key); won || a.Await(ctx, key) || len(a.Stats()) != 3 || len(b.Stats()) != 2 {
		t.Error("leases or statistics do not come from Memcached")
	}
}

func TestABodyFarLargerThanMemoryGoesStraightToDisk(t *testing.T) {
	size := scaled(24, 2048) * mib
	n := start(t, size/32, size/2*3, onRealDisk)
	n.fill("small", 20, kib)
	if n.MaxObject() < int64(size) || n.MaxObject() > int64(n.config.Disk.Size) {
		t.Errorf("MaxObject is %d", n.MaxObject())
	}
	o := n.put("large", size)
	if s := n.stats(Memory); s.Writes != 21 || !n.Holds(&o.Meta, 0, o.Chunks()) {
		t.Errorf("memory took %d objects; the body is whole: %v", s.Writes, n.Holds(&o.Meta, 0, o.Chunks()))
	}
	n.restart()
	n.expect("large", "disk", o)
	for i := range o.Chunks() {
		if got := n.chunkOf(&o.Meta, i); got.from != "disk" {
			t.Fatalf("chunk %d is %s", i, got.from)
		}
	}
	n.put("another", size)
	if n.Holds(&o.Meta, 0, o.Chunks()) {
		t.Error("a body that was overwritten counts as whole")
	}
	if n.PutChunk(ctx, o.NewChunk(0, nil), n.MaxObject()+1) {
		t.Error("a chunk of a body over MaxObject was kept")
	}
}

func TestABurstOfChunksIsHeldBackAndNotLost(t *testing.T) {
	n := start(t, 8*mib, 128*mib, onRealDisk)
	// With the workers held, only writing past the queue can save a chunk.
	release := n.holdWorkers()
	var bodies []*object.Object
	for i := range 24 {
		bodies = append(bodies, n.put(fmt.Sprint(i), mib))
	}
	release()
	for i, o := range bodies {
		if !n.Holds(&o.Meta, 0, o.Chunks()) {
			t.Errorf("body %d lost a chunk", i)
		}
	}
}

func TestAHungDiskDoesNotHoldUpPut(t *testing.T) {
	n := start(t, mib, 64*mib)
	hung := make(chan struct{})
	resume := sync.OnceFunc(func() { close(hung) })
	defer resume()
	n.failCache(func(op faultfs.Op) error {
		if op == faultfs.Write {
			<-hung
		}
		return nil
	})
	for i := 0; n.memory.queue.dropped.Load() == 0; i++ {
		n.expect(fmt.Sprint(i), "memory", n.put(fmt.Sprint(i), 100*kib))
	}
	resume()
	n.drain()
	o := n.put("after", 100*kib)
	n.toDisk("after")
	n.expect("after", "disk", o)
}

func TestTheDiskComesBackAfterRunningOutOfSpace(t *testing.T) {
	n := start(t, mib, 64*mib)
	var full atomic.Bool
	full.Store(true)
	n.failCache(func(op faultfs.Op) error {
		if op == faultfs.Write && full.Load() {
			return syscall.ENOSPC
		}
		return nil
	})
	n.fill("during", 100, 64*kib)
	eventually(t, "the fault is reported", func() bool { s := n.stats(Disk); return s.Errors > 0 && !s.Healthy })
	full.Store(false)
	eventually(t, "objects are stored again", func() bool {
		n.put("after", 64*kib)
		n.toDisk("after")
		return n.where("after") == "disk" && n.disk.checkpoint(nil) == nil && n.stats(Disk).Healthy
	})
}
