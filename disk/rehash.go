package disk

import (
	"errors"
	"os"
	"sync"

	"github.com/zeebo/xxh3"
)

const (
	// maxSuperseded bounds the keys that a rehash remembers. Past it, it gives up.
	maxSuperseded = 1 << 18
	// trimStep is how much of the old table is read before its space is given back.
	trimStep = 1 << 20
)

// A rehash moves the entries of a table of another geometry into the running cache. An entry
// is a miss until it has moved, and is lost if the process ends first.
type rehash struct {
	old  *bigHash
	done chan struct{}

	mu         sync.Mutex
	superseded map[uint64]struct{} // keys of the old table, put or deleted since the start
}

// retireTable moves the buckets file aside, and returns nil if it has nothing to give.
func (f *folder) retireTable(t *table, seed uint64) *rehash {
	if t.buckets == 0 {
		f.remove(bucketsName)
		return nil
	}
	if err := f.fs.Rename(f.path(bucketsName), f.path(oldBucketsName)); err != nil {
		if !errors.Is(err, os.ErrNotExist) {
			f.wrote(err)
		}
		return nil
	}
	// The old buckets may not be aligned for direct I/O.
	d := f.newDevice(oldBucketsName, bucketsKind, t.buckets*t.bucketSize, false)
	return &rehash{
		old:  &bigHash{table: t, device: d, seed: seed},
		done: make(chan struct{}), superseded: map[uint64]struct{}{},
	}
}

// supersede keeps a key's old entry from being moved. The key's lock is held.
func (r *rehash) supersede(hash uint64) {
	if !r.old.summary(r.old.home(hash)).mayHave(hash) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.superseded) < maxSuperseded {
		r.superseded[hash] = struct{}{}
	}
}

func (r *rehash) mayMove(hash uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, superseded := r.superseded[hash]
	return !superseded && len(r.superseded) < maxSuperseded
}

// runRehash works from the end of the old file, which shrinks as the new one fills.
func (c *Cache) runRehash(r *rehash) {
	old := r.old
	image := make([]byte, old.bucketSize)
	trimmed := old.buckets * old.bucketSize
	for bucket := old.buckets - 1; bucket >= 0 && !c.closed.Load(); bucket-- {
		known := old.summary(bucket)
		if known.count() == 0 {
			continue
		}
		for e := range eachEntry(old.load(bucket, image)) {
			if hash := xxh3.HashSeed(e.key(), c.seed); known.mayHave(hash) {
				c.adopt(r, &item{hash, e.key(), [][]byte{e.value()}, len(e.value())})
			}
		}
		if offset := bucket * old.bucketSize; trimmed-offset >= trimStep {
			old.device.trim(offset)
			trimmed = offset
		}
	}
	c.rehash.Store(nil)
	old.device.close()
	if !c.released.Load() {
		c.folder.remove(oldBucketsName)
		_ = c.Checkpoint() // It logs its own failure.
	}
	close(r.done)
}

func (c *Cache) adopt(r *rehash, it *item) {
	lock := c.keyLock(it.hash)
	lock.Lock()
	defer lock.Unlock()
	if r.mayMove(it.hash) {
		_ = c.store(it) // What no longer fits is dropped.
	}
}
