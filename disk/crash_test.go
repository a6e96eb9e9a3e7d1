package disk

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/vfs"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

const crashKeys = 60

// A crashRun takes one folder through several lives of a process, each with its own faults.
// The seed fixes the workload and the kinds of fault; the scheduler still decides which of
// the cache's writes they meet.
type crashRun struct {
	*testing.T
	rand    *rand.Rand
	fs      *faultfs.FS
	options Options

	version int
	// No version below a key's floor may be read, and none below its saved floor after a crash.
	floors, savedFloors [crashKeys]int
	hitsAfterRestart    int
}

func TestCrashesNeverGiveWrongBytesOrOlderValues(t *testing.T) {
	runs, hits := scaled(25, 2000), 0
	for seed := range uint64(runs) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			r := &crashRun{T: t, rand: rand.New(rand.NewPCG(seed, 0)), fs: faultfs.New(seed)}
			r.options.Dir = "cache"
			r.reshape()
			for range 5 {
				r.live()
			}
			hits += r.hitsAfterRestart
		})
	}
	// A cache that forgot everything would pass the rest.
	if t.Logf("%d hits after restarts", hits); hits < 20*runs {
		t.Error("too few hits")
	}
}

func (r *crashRun) reshape() {
	pick := func(values ...int) int { return values[r.rand.IntN(len(values))] }
	cfg := settings(config.Size(pick(256, 400, 700) * kib))
	cfg.BigHashPercent, cfg.BloomBytes, cfg.CleanRegions = pick(0, 10, 10, 10, 40, 100), pick(0, 1, 8), pick(1, 3)
	cfg.BlockSize, cfg.BucketSize = config.Size(pick(512, 4*kib)), config.Size(pick(2*kib, 4*kib))
	cfg.DirectIO = pick(0, 1) == 1
	r.options.Config = cfg
}

func (r *crashRun) live() {
	if r.rand.IntN(5) == 0 {
		r.reshape()
	}
	if r.rand.IntN(2) == 0 {
		r.fs.CutPowerAt(1 + r.rand.IntN(300))
	}
	if r.rand.IntN(2) == 0 {
		r.injectErrors()
	}
	p := endless
	if r.rand.IntN(2) == 0 {
		p.rehash = 0
	}
	process := &mortalFS{FS: r.fs}
	r.options.FS = process
	c := startWith(r, r.options, p)
	r.floors = r.savedFloors
	for n := range crashKeys {
		if r.rand.IntN(2) == 0 && r.check(c, n) {
			r.hitsAfterRestart++
		}
	}
	for steps := r.rand.IntN(300); steps > 0 && !r.fs.PowerIsOff(); steps-- {
		r.step(c)
	}
	if r.rand.IntN(4) == 0 && c.Close() == nil {
		r.savedFloors = r.floors
	}
	process.kill()
	c.release()
	r.fs.SetHook(nil)
	r.fs.CutPowerAt(0)
	if r.fs.PowerIsOff() || r.rand.IntN(2) == 0 {
		r.fs.Restart()
	} else {
		r.fs.Kill()
	}
	if r.rand.IntN(4) == 0 {
		r.flipByte()
	}
}

func (r *crashRun) step(c *Cache) {
	n := r.rand.IntN(crashKeys)
	r.version++
	switch choice := r.rand.IntN(100); {
	case choice < 55:
		_ = c.Put(key(n), value(n, r.version, randomSize(r.rand))) // Failed or not, the old value is gone.
		r.floors[n] = r.version
	case choice < 65:
		must(r, c.Delete(key(n)))
		r.floors[n] = r.version
	case choice < 70:
		if c.Checkpoint() == nil {
			r.savedFloors = r.floors
		}
	case choice < 71 && r.rand.IntN(3) == 0:
		r.flipByte()
	default:
		r.check(c, n)
	}
}

func (r *crashRun) check(c *Cache, n int) bool {
	got := versionOf(r, c, n)
	if got != 0 && got < r.floors[n] {
		r.Fatalf("key %d has version %d, which was replaced or deleted at %d", n, got, r.floors[n])
	}
	return got != 0
}

func (r *crashRun) injectErrors() {
	var mu sync.Mutex
	dice := rand.New(rand.NewPCG(r.rand.Uint64(), 0))
	odds := 10 + r.rand.IntN(100)
	r.fs.SetHook(func(op faultfs.Op, _ string) error {
		mu.Lock()
		defer mu.Unlock()
		if roll := dice.IntN(odds); roll == 0 || roll < 3 && op == faultfs.Sync {
			return []error{syscall.EIO, syscall.ENOSPC}[dice.IntN(2)]
		}
		return nil
	})
}

func (r *crashRun) flipByte() {
	if names, _ := r.fs.ReadDir(r.options.Dir); len(names) > 0 {
		r.fs.FlipByte(filepath.Join(r.options.Dir, names[r.rand.IntN(len(names))]))
	}
}

// A mortalFS keeps the goroutines of a process that was killed from changing the folder.
type mortalFS struct {
	vfs.FS
	mu   sync.RWMutex
	dead bool
}

func (m *mortalFS) kill() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.dead = true
}

func (m *mortalFS) ifAlive(do func() error) error {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.dead {
		return errClosed
	}
	return do()
}

func (m *mortalFS) OpenFile(name string, flag int) (file vfs.File, err error) {
	err = m.ifAlive(func() error {
		file, err = m.FS.OpenFile(name, flag)
		return err
	})
	return file, err
}

func (m *mortalFS) Rename(from, to string) error {
	return m.ifAlive(func() error { return m.FS.Rename(from, to) })
}

func (m *mortalFS) Remove(name string) error {
	return m.ifAlive(func() error { return m.FS.Remove(name) })
}

func (m *mortalFS) SyncDir(dir string) error {
	return m.ifAlive(func() error { return m.FS.SyncDir(dir) })
}
