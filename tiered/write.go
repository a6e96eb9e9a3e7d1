package tiered

import (
	"context"
	"sync"

	"github.com/terrace-cache/terrace/internal/object"
)

// Put stores any object but a chunk, in memory now and in the other tiers later.
// It never waits for a device. If the key has a copy with a later Fetched, that one
// stays. The object must borrow nothing, and must not be changed afterwards.
func (s *Store) Put(o *object.Object) {
	if !o.Encodable() {
		s.Delete(o.Key)
		return
	}
	e := newEntry(s.memory.hash(o.Key), o)
	purged := s.ledger.Check(o).Gone
	if s.shared != nil {
		defer s.inTurn(e.hash).Unlock()
	}
	switch {
	case !s.memory.put(e, false):
	case purged:
		// It was put all the same, so that no older copy outlives it.
		s.memory.discard(e)
	case s.shared == nil:
	case e.doubtful.Load():
		select {
		case s.doubts <- e:
		default:
		}
	default:
		s.share(o)
	}
}

func (s *Store) share(o *object.Object) {
	id := o.ID
	s.shared.Put(o, func(index int) *object.Object { return s.chunk(id, index) })
}

// maxDoubts bounds the entries that wait for settleDoubts. Further ones are not shared.
const maxDoubts = 32

// settleDoubts sends doubtful entries to Memcached once the disk has shown no newer copy.
func (s *Store) settleDoubts() {
	for {
		select {
		case <-s.stop:
			return
		case e := <-s.doubts:
			if s.disk.confirm(e) {
				turn := s.inTurn(e.hash)
				if s.memory.index.current(e) {
					s.share(e.object)
				}
				turn.Unlock()
			}
		}
	}
}

func (s *Store) inTurn(hash uint64) *sync.Mutex {
	turn := &s.order[hash%uint64(len(s.order))]
	turn.Lock()
	return turn
}

// PutChunk stores a piece of a body of total bytes, or of that many so far, and
// reports whether it was kept. A body of more than an eighth of memory.size goes
// straight to disk. PutChunk may wait for the disk, for a few seconds at most.
func (s *Store) PutChunk(ctx context.Context, chunk *object.Object, total int64) bool {
	m := s.memory
	// Evictions that overflow the queue are lost. So while it is crowded any chunk goes
	// straight to disk, which evicts nothing and holds a fast fetch back.
	if s.disk != nil && total <= s.maxOnDisk() && (total > m.size/8 || m.queue.crowded()) &&
		m.queue.admits(chunk) && s.disk.stream(ctx, chunk) {
		return true
	}
	return total <= s.maxInMemory() && m.put(newEntry(m.hash(chunk.Key), chunk), false)
}

// MaxObject returns the size of the largest body worth storing.
func (s *Store) MaxObject() int64 { return max(s.maxInMemory(), s.maxOnDisk(), object.ChunkSize) }

func (s *Store) maxInMemory() int64 { return s.memory.size / 2 }

func (s *Store) maxOnDisk() int64 {
	if s.disk == nil {
		return 0
	}
	return s.disk.maxBody
}

// Delete removes the key from every tier. Unlike a purge it is not durable, and
// does not stop a fetch in flight from storing its response.
func (s *Store) Delete(key string) {
	hash := s.memory.hash(key)
	if s.shared != nil {
		defer s.inTurn(hash).Unlock()
		s.shared.Delete(key)
	}
	s.memory.delete(hash, key)
}
