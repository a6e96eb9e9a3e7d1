package tiered

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"time"

	"github.com/terrace-cache/terrace/disk"
	"github.com/terrace-cache/terrace/internal/object"
)

var valueWriters = sync.Pool{New: func() any { return new(valueWriter) }}

// work is one of disk.workers. It ends when memory is frozen and the queue empty.
func (d *diskTier) work() {
	var batch []*entry
	for {
		if batch = d.memory.nextBatch(batch); len(batch) == 0 {
			return
		}
		now := time.Now().UnixNano()
		for _, e := range batch {
			d.save(e, true, now)
		}
	}
}

// save leaves the disk with e's object or, if that is unwanted, dead or cannot be
// written, with no older copy. It reports whether it wrote the object.
func (d *diskTier) save(e *entry, wanted bool, now int64) bool {
	turn := &d.turns[e.hash%uint64(len(d.turns))]
	turn.Lock()
	defer turn.Unlock()
	// An entry that took e's place is unsaved, and so will have its own turn.
	if !d.memory.index.current(e) || e.doubtful.Load() && !d.confirm(e) {
		return false
	}
	w := valueWriters.Get().(*valueWriter)
	defer valueWriters.Put(w)

	o := e.object
	if wanted && o != nil && o.Expires > now && !d.ledger.Check(o).Gone {
		mark := d.mark()
		if e.saved.Load() == mark && d.contains(e.key) {
			return false
		}
		if d.write(w, o) {
			e.saved.Store(mark)
			return true
		}
	}
	if e.saved.Load() == unsaved {
		if w.names.set(d.ring, e.key); w.names.deleteFrom(d.cache.Load()) != nil {
			d.memory.history.of(e.hash).condemn(e.fetched())
		}
		e.saved.Store(cleared)
	}
	return false
}

func (e *entry) fetched() int64 {
	if e.object == nil {
		return 0
	}
	return e.object.Fetched
}

func (n names) deleteFrom(cache *disk.Cache) error {
	for i := range n {
		if err := cache.Delete(n[i][:]); err != nil {
			return err
		}
	}
	return nil
}

// write stores o under its first name, and leaves no copy under the others. The
// disk cache counts and logs its own errors.
func (d *diskTier) write(w *valueWriter, o *object.Object) bool {
	// Taken before the keys are read, so that no plain value enters a cache made for sealed ones.
	cache, body := d.cache.Load(), o.Body()
	env := envelope{ledger: d.ledger.ID(), sealKey: d.ring.Primary()}
	w.names.set(d.ring, o.Key)
	err := errors.Join(cache.Put(w.names[0][:], w.encode(d.ring, env, o, body.Bytes)...), w.names[1:].deleteFrom(cache))
	runtime.KeepAlive(body)
	clear(w.parts[:])
	if d.stalled.Load() {
		d.stalled.Store(false)
	}
	return err == nil
}

// streamTimeout bounds a fetch's wait for the disk.
const streamTimeout = 5 * time.Second

// stream writes a chunk past the queue, and so holds its fetch to the disk's pace.
// A chunk's key has only one version, so it needs no turn.
func (d *diskTier) stream(ctx context.Context, chunk *object.Object) bool {
	if d.stalled.Load() && len(d.streams) > 0 {
		return false
	}
	timeout := time.NewTimer(streamTimeout)
	defer timeout.Stop()
	tokens, written := d.streams, make(chan bool, 1)
	for {
		select {
		case tokens <- struct{}{}:
			tokens = nil
			go func() {
				w := valueWriters.Get().(*valueWriter)
				ok := d.write(w, chunk)
				valueWriters.Put(w)
				<-d.streams
				written <- ok
			}()
		case ok := <-written:
			return ok
		case <-timeout.C:
			d.stalled.Store(true)
			d.memory.queue.dropped.Add(1)
			return false
		case <-ctx.Done():
			return false
		}
	}
}
