package tiered

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

var randomSizes = []int{0, 50, 50, 700, 700, 3 * kib, 3 * kib, 12 * kib, 40 * kib}

func randomSize(random *rand.Rand) int {
	if random.IntN(60) == 0 {
		return 300 * kib
	}
	return randomSizes[random.IntN(len(randomSizes))]
}

// One seeded history runs against stores of many shapes. Each answer must be the
// one that a map would give, or a miss if the store is too small for everything.
func TestTierSizesChangeOnlyWhereAnAnswerComesFrom(t *testing.T) {
	shapes := []struct {
		name         string
		memory, disk int
		complete     bool
		options      []option
	}{
		{"all in memory", 64 * mib, 0, true, nil},
		{"mostly on disk", 64 * kib, 64 * mib, true, nil},
		{"one byte of memory", 1, 64 * mib, true, []option{sealedBy(1)}},
		{"five objects", 8 * mib, 64 * mib, true, []option{func(n *node) { n.config.Memory.MaxObjects = 5 }}},
		{"no BigHash", 256 * kib, 64 * mib, true, []option{func(n *node) { n.config.Disk.BigHashPercent = 0 }}},
		{"only BigHash", 64 * kib, mib, false, []option{func(n *node) { n.config.Disk.BigHashPercent = 100 }}},
		{"cramped", 100 * kib, 300 * kib, false, nil},
		{"no disk", 200 * kib, 0, false, nil},
		{"choosy", 64 * kib, 8 * mib, false, []option{func(n *node) { n.config.Disk.AdmitProbability = 0.5 }}},
	}
	for seed := range uint64(scaled(1, 100)) {
		for _, shape := range shapes {
			t.Run(fmt.Sprintf("seed %d, %s", seed, shape.name), func(t *testing.T) {
				playHistory(start(t, shape.memory, shape.disk, shape.options...), seed, shape.complete)
			})
		}
	}
}

func playHistory(n *node, seed uint64, complete bool) {
	random, model, hits := rand.New(rand.NewPCG(seed, 1)), map[string]*object.Object{}, 0
	for step := range 800 {
		name, tag := fmt.Sprint(random.IntN(50)), fmt.Sprint("tag", random.IntN(12))
		switch action := random.IntN(100); {
		case action < 30:
			model[name] = n.put(name, randomSize(random), tagged(tag), ranked(object.Priority(random.IntN(3)-1)))
		case action < 33:
			n.Delete(keyOf(name))
			delete(model, name)
		case action < 35:
			if err := n.purge(tag, false); err != nil {
				n.t.Fatal(err)
			}
			for name, o := range model {
				if o.Tags == tag {
					delete(model, name)
				}
			}
		case action == 35 && n.disk != nil:
			n.checkpoint()
		case action == 36 && n.disk != nil:
			n.restart()
		default:
			got, want := n.get(name), model[name]
			if got.from == "nowhere" {
				if want != nil && complete {
					n.t.Fatalf("step %d: %s was lost", step, name)
				}
				continue
			}
			if hits++; want == nil || got.Meta != want.Meta {
				n.t.Fatalf("step %d: %s from %s is not the latest version", step, name, got.from)
			}
			for i := range got.Chunks() {
				if n.chunkOf(&got.Meta, i).from == "nowhere" && complete {
					n.t.Fatalf("step %d: chunk %d of %s was lost", step, i, name)
				}
			}
		}
		if n.memory.queue.crowded() {
			n.drain()
		}
	}
	if n.audit(); hits == 0 {
		n.t.Error("nothing was ever found")
	}
}

// Each run lives several lives on one file system, which fails in every way that
// it can. Whatever is found must be a version that was stored, whole, and not
// fetched before a purge of it that was confirmed.
func TestFaultsNeverBringAWrongByteOrARevivedPurge(t *testing.T) {
	runs, survivors := scaled(12, 1200), 0
	for seed := range uint64(runs) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			r := faultRun{random: rand.New(rand.NewPCG(seed, 2)), stored: map[object.ID]object.Meta{}, purged: map[object.ID]bool{}}
			r.node = start(t, 32*kib<<r.random.IntN(5), 300*kib<<r.random.IntN(5), func(n *node) {
				n.fs = faultfs.New(seed)
				n.config.Disk.BigHashPercent = []int{0, 10, 10, 50, 100}[r.random.IntN(5)]
				n.config.Disk.DirectIO = r.random.IntN(2) == 0
				if r.random.IntN(2) == 0 {
					n.keys = ring(t, 1)
				}
			})
			for range 4 {
				r.live()
				r.die()
				r.open()
				for i := range faultKeys {
					if r.look(fmt.Sprint(i)) {
						survivors++
					}
				}
			}
		})
	}
	t.Logf("%d objects were found after %d restarts", survivors, 4*runs)
	if survivors == 0 {
		t.Error("nothing survived, so nothing was checked")
	}
}

const faultKeys = 40

type faultRun struct {
	*node
	random *rand.Rand
	stored map[object.ID]object.Meta
	purged map[object.ID]bool
}

func (r *faultRun) live() {
	switch r.random.IntN(4) {
	case 0:
		r.fs.CutPowerAt(1 + r.random.IntN(60))
	case 1:
		r.failSometimes()
	}
	var inFlight *object.Object
	for range 120 {
		name, tag := fmt.Sprint(r.random.IntN(faultKeys)), fmt.Sprint("tag", r.random.IntN(10))
		switch action := r.random.IntN(100); {
		case action < 40:
			o := r.put(name, randomSize(r.random), tagged(tag))
			r.stored[o.ID] = o.Meta
		case action < 46:
			if inFlight != nil {
				r.Put(inFlight)
			}
			inFlight = r.fetch(name, 700, tagged(tag))
			r.stored[inFlight.ID] = inFlight.Meta
		case action < 48:
			r.Delete(keyOf(name))
		case action < 53:
			if r.purge(tag, false) == nil {
				for id, m := range r.stored {
					r.purged[id] = r.purged[id] || m.Tags == tag
				}
			}
		case action < 58:
			_ = r.disk.checkpoint(nil)
		case action == 58:
			r.flip("/cache")
		default:
			r.look(name)
		}
	}
}

func (r *faultRun) failSometimes() {
	var mu sync.Mutex
	random, odds := rand.New(rand.NewPCG(r.random.Uint64(), 3)), 2+r.random.IntN(20)
	r.fs.SetHook(func(op faultfs.Op, _ string) error {
		mu.Lock()
		defer mu.Unlock()
		switch {
		case random.IntN(odds) > 0:
			return nil
		case op == faultfs.Write && random.IntN(2) == 0:
			return syscall.ENOSPC
		}
		return syscall.EIO
	})
}

func (r *faultRun) die() {
	switch how := r.random.IntN(4); {
	case how == 0 && !r.fs.PowerIsOff():
		_ = r.stopCleanly()
		r.crash(r.fs.Restart)
	case how == 1 && !r.fs.PowerIsOff():
		r.crash(r.fs.Kill)
	default:
		r.crash(r.fs.Restart)
	}
	// Sometimes the next start meets the faults too.
	if r.random.IntN(3) > 0 {
		r.fs.SetHook(nil)
	}
	switch r.random.IntN(8) {
	case 0:
		r.flip("/ledger")
	case 1, 2:
		r.flip("/cache")
	case 3:
		r.config.Disk.Size = config.Size(300 * kib << r.random.IntN(5))
	}
}

func (r *faultRun) flip(folder string) {
	if names := r.files(folder); len(names) > 0 {
		r.fs.FlipByte(names[r.random.IntN(len(names))])
	}
}

func (r *faultRun) look(name string) (found bool) {
	got := r.get(name)
	if got.from == "nowhere" {
		return false
	}
	if got.Meta != r.stored[got.ID] {
		r.t.Fatalf("%s from %s was never stored like this: %+v", name, got.from, got.Meta)
	}
	if r.purged[got.ID] {
		r.t.Fatalf("%s came back from %s after its purge", name, got.from)
	}
	for i := range got.Chunks() {
		r.chunkOf(&got.Meta, i)
	}
	return true
}
