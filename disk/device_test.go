package disk

import (
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

func failing(failed faultfs.Op, err error) func(faultfs.Op, string) error {
	return func(op faultfs.Op, _ string) error {
		if op == failed {
			return err
		}
		return nil
	}
}

func observe(o *Options) *observer.ObservedLogs {
	core, logs := observer.New(zap.InfoLevel)
	o.Log = zap.New(core)
	return logs
}

// hang blocks every such operation until resume is called, and counts them.
func hang(t *testing.T, fs *faultfs.FS, hung faultfs.Op) (count *atomic.Int64, resume func()) {
	count, gate := new(atomic.Int64), make(chan struct{})
	fs.SetHook(func(op faultfs.Op, _ string) error {
		if op == hung {
			count.Add(1)
			<-gate
		}
		return nil
	})
	resume = sync.OnceFunc(func() { close(gate) })
	t.Cleanup(resume)
	return count, resume
}

func TestDirectIOFallsBackWithALogLine(t *testing.T) {
	fs, o := inMemory(4 * mib)
	o.Config.DirectIO = true
	logs := observe(&o)
	fs.SetHook(failing(faultfs.OpenDirect, syscall.EINVAL))
	c := start(t, o)
	fill(t, c, 0, 5, small)
	fill(t, c, 5, 10, large)
	must(t, c.Checkpoint())
	wantAll(t, c, 0, 10)
	if logs.FilterMessageSnippet("direct I/O refused").Len() == 0 || c.Stats().Errors != 0 {
		t.Errorf("logged %v; %+v", logs.All(), c.Stats())
	}
}

func TestWritingResumesAfterErrors(t *testing.T) {
	for _, fault := range []error{syscall.ENOSPC, syscall.EIO} {
		fs, o := inMemory(16 * mib)
		logs := observe(&o)
		c := start(t, o)
		fill(t, c, 0, 10, small)
		fill(t, c, 10, 20, large)
		must(t, c.Checkpoint())

		fs.SetHook(failing(faultfs.Write, fault))
		must(t, errors.Join(c.Put(key(0), value(0, 2, small)), c.Put(key(10), value(10, 2, large))))
		fill(t, c, 100, 300, large)
		if c.Checkpoint() == nil {
			t.Fatal("a checkpoint succeeded with no writes")
		}
		eventually(t, "the queue is empty", func() bool { return c.Stats().Queued == 0 })
		wantVersion(t, c, 0, 0)
		wantVersion(t, c, 10, 0)
		wantAll(t, c, 11, 20)
		if s := c.Stats(); s.Healthy || s.Errors < 3 || c.Contains(key(100)) {
			t.Errorf("while failing: %+v", s)
		}
		if limit := 1 + int(time.Since(c.folder.born)/logInterval); logs.Len() < 1 || logs.Len() > limit {
			t.Errorf("logged %v", logs.All())
		}

		fs.SetHook(nil)
		fill(t, c, 300, 310, small)
		fill(t, c, 310, 320, large)
		must(t, c.Close())
		if !c.Stats().Healthy {
			t.Error("it is still unhealthy")
		}
		fs.Restart()
		c = start(t, o)
		wantVersion(t, c, 0, 0)
		wantVersion(t, c, 10, 0)
		wantAll(t, c, 300, 320)
	}
}

func TestAFullDiskAtTheFirstStartIsNoError(t *testing.T) {
	for _, op := range []faultfs.Op{faultfs.Open, faultfs.Write} {
		fs, o := inMemory(4 * mib)
		fs.SetHook(failing(op, syscall.ENOSPC))
		c := start(t, o)
		if c.Stats().Healthy {
			t.Error("it is healthy with no files")
		}
		fs.SetHook(nil)
		fill(t, c, 0, 5, small)
		fill(t, c, 5, 10, large)
		must(t, c.Close())
		wantAll(t, start(t, o), 0, 10)
	}
}

func TestAReadErrorIsAPassingMiss(t *testing.T) {
	o := filled(t)
	c, fs := start(t, o), o.FS.(*faultfs.FS)
	fs.SetHook(failing(faultfs.Read, syscall.EIO))
	if got := present(t, c, 0, 40); got != 0 || c.Stats().Healthy || c.Stats().Errors != 40 {
		t.Errorf("%d hits; %+v", got, c.Stats())
	}
	fs.SetHook(nil)
	wantAll(t, c, 0, 40)
	if !c.Stats().Healthy {
		t.Error("it is still unhealthy")
	}
}

func TestAFailedSyncDoesNotReviveOlderValues(t *testing.T) {
	for seed := range uint64(20) {
		fs := faultfs.New(seed)
		o := Options{FS: fs, Dir: "cache", Config: settings(mib)}
		c := start(t, o)
		fill(t, c, 0, 10, small)
		must(t, c.Checkpoint())
		for n := range 10 {
			must(t, c.Put(key(n), value(n, 2, small)))
		}
		fs.SetHook(func(op faultfs.Op, name string) error {
			if op == faultfs.Sync && filepath.Base(name) == bucketsName {
				return syscall.EIO
			}
			return nil
		})
		if c.Checkpoint() == nil {
			t.Fatal("a checkpoint succeeded with no sync")
		}
		fs.SetHook(nil)
		must(t, c.Close())
		fs.Restart()
		c = start(t, o)
		for n := range 10 {
			if versionOf(t, c, n) == 1 {
				t.Fatalf("seed %d: key %d is back in its older form", seed, n)
			}
		}
	}
}

func TestHungWritesBlockNoReadAndNoCallerForLong(t *testing.T) {
	fs, o := inMemory(16 * mib)
	c := start(t, o)
	fill(t, c, 0, 20, small)
	fill(t, c, 20, 40, large)
	must(t, c.Close())
	hasty := endless
	hasty.write, hasty.checkpoint = 20*time.Millisecond, 20*time.Millisecond
	c = startWith(t, o, hasty)
	hung, resume := hang(t, fs, faultfs.Write)

	must(t, c.Put(key(0), value(0, 2, small)))
	eventually(t, "a bucket's write hangs", func() bool { return hung.Load() > 0 })
	fill(t, c, 40, 140, large)
	wantVersion(t, c, 0, 2)
	wantAll(t, c, 1, 140)

	// Fill every buffer and queue.
	for n := 1000; n < 2500; n++ {
		_ = c.Put(key(n), value(n, 1, []int{small, small, large}[n%3]))
	}
	for n, size := range map[int]int{0: small, 1: small, 20: large} {
		if err := c.Put(key(n), value(n, 3, size)); !errors.Is(err, errStalled) {
			t.Fatalf("Put of key %d: %v", n, err)
		}
	}
	must(t, errors.Join(c.Delete(key(2)), c.Delete(key(21))))
	gone := func() {
		t.Helper()
		for _, n := range []int{0, 1, 2, 20, 21} {
			wantVersion(t, c, n, 0)
		}
		wantAll(t, c, 22, 140)
	}
	gone()
	if err, s := c.Checkpoint(), c.Stats(); !errors.Is(err, errStalled) || s.Healthy || s.Dropped == 0 {
		t.Errorf("Checkpoint: %v; %+v", err, s)
	}

	resume()
	eventually(t, "Put works", func() bool { return c.Put(key(3000), value(3000, 1, large)) == nil })
	eventually(t, "the queues are empty", func() bool { return c.Stats().Queued == 0 })
	gone()

	hang(t, fs, faultfs.Sync)
	if err := c.Close(); !errors.Is(err, errStalled) {
		t.Errorf("Close: %v", err)
	}
}

func TestHungReadsHoldFewCallers(t *testing.T) {
	o := filled(t)
	hasty := endless
	hasty.read = 10 * time.Millisecond
	c := startWith(t, o, hasty)
	hung, resume := hang(t, o.FS.(*faultfs.FS), faultfs.Read)
	var held sync.WaitGroup
	for range maxReads {
		held.Go(func() { versionOf(t, c, 20) })
	}
	eventually(t, "the reads hang", func() bool { return hung.Load() == maxReads })
	if got := present(t, c, 0, 40); got != 0 || hung.Load() != maxReads || c.Stats().Healthy {
		t.Errorf("%d hits, %d reads; %+v", got, hung.Load(), c.Stats())
	}
	resume()
	held.Wait()
	wantAll(t, c, 0, 40)
}

func TestAFailedWriteDoesNotUncoverTheRecordOfTheLastLap(t *testing.T) {
	fs, o := inMemory(minDiskSize)
	c := start(t, o)
	lap := int(c.blocks.size / c.blocks.block) // A checkpoint pads each record to a block.
	for version := 1; version <= lap; version++ {
		must(t, errors.Join(c.Put(key(0), value(0, version, 2*kib)), c.Checkpoint()))
	}
	fs.SetHook(failing(faultfs.Write, syscall.EIO))
	must(t, c.Put(key(0), value(0, lap+1, 2*kib)))
	if c.Checkpoint() == nil {
		t.Fatal("a checkpoint succeeded with no writes")
	}
	wantVersion(t, c, 0, 0)
}
