package tiered

import (
	"context"
	"math"
	"strconv"

	"github.com/terrace-cache/terrace/internal/object"
)

// Source is the tier that an object was found in.
type Source uint8

// The tiers, fastest first, and their number.
const (
	Memory Source = iota
	Disk
	Memcached
	Sources
)

func (s Source) String() string {
	if s >= Sources {
		return "tier " + strconv.Itoa(int(s))
	}
	return [Sources]string{"memory", "disk", "memcached"}[s]
}

// Found is the outcome of a lookup. The caller calls Release on its object when
// it is done with the body, and until then does not share it.
type Found struct {
	// Object is nil for a miss.
	Object *object.Object
	Source Source
	// StaleSince is when a soft purge matched the object, or zero.
	StaleSince int64
}

// check reports whether o is neither purged nor expired for good.
func (s *Store) check(o *object.Object, now int64) (staleSince int64, live bool) {
	if o.Expires <= now {
		return 0, false
	}
	verdict := s.ledger.Check(o)
	return verdict.StaleSince, !verdict.Gone
}

// Local looks in memory, which takes no lock and allocates nothing, and then on disk.
func (s *Store) Local(key []byte, now int64) Found {
	m := s.memory
	hash := m.hash(view(key))
	e := m.index.find(hash, view(key))
	if e == nil || e.doubtful.Load() && !s.disk.confirm(e) {
		if s.disk == nil {
			return Found{}
		}
		return s.fromDisk(hash, view(key), now)
	}
	if e.object == nil {
		return Found{}
	}
	staleSince, live := s.check(e.object, now)
	if !live {
		m.discard(e)
		return Found{}
	}
	if hits := m.accesses.hit(e); hits > 0 {
		s.pager.consider(e, hits)
	}
	return Found{e.object, Memory, staleSince}
}

func (s *Store) fromDisk(hash uint64, key string, now int64) Found {
	m := s.memory
	changes := m.history.of(hash).changes.Load()
	o, mark := s.disk.serve(hash, key)
	if o == nil {
		return Found{}
	}
	staleSince, live := s.check(o, now)
	if !live {
		o.Release()
		// Left there, it would be read again and again, and kept for being read.
		if !m.queue.crowded() {
			m.restore(newTombstone(hash, o.Key), changes)
		}
		return Found{}
	}
	m.accesses.add(hash)
	// What a promotion evicts must find room in the queue. One under a retiring
	// key is promoted so that it will be written again.
	if !m.queue.crowded() && (mark != s.disk.mark() || s.promoter.wants(m, hash, o, now)) {
		o.Own()
		e := newEntry(hash, o)
		e.saved.Store(mark)
		e.heat.set(m.accesses.epoch.Load(), 1)
		m.restore(e, changes)
	}
	return Found{o, Disk, staleSince}
}

// Get looks in every tier.
func (s *Store) Get(ctx context.Context, key []byte, now int64) Found {
	if found := s.Local(key, now); found.Object != nil {
		return found
	}
	return s.Newer(ctx, key, math.MinInt64, now)
}

// Newer looks in Memcached for a copy whose fetch began after than, and promotes it.
func (s *Store) Newer(ctx context.Context, key []byte, than, now int64) Found {
	if !s.sharing() {
		return Found{}
	}
	o := s.shared.Get(ctx, key)
	if o == nil || o.Fetched <= than {
		return Found{}
	}
	staleSince, live := s.check(o, now)
	if !live {
		return Found{}
	}
	if e := newEntry(s.memory.hash(o.Key), o); s.memory.put(e, true) && (!e.doubtful.Load() || s.disk.confirm(e)) {
		return Found{o, Memcached, staleSince}
	}
	// This node knows better: it has deleted the key, or seen a later version.
	found := s.Local(key, now)
	if found.Object != nil && found.Object.Fetched <= than {
		found.Object.Release()
		return Found{}
	}
	return found
}

// Inspect is Get, but counts and promotes nothing.
func (s *Store) Inspect(ctx context.Context, key []byte, now int64) Found {
	for source, t := range s.tiers {
		if t == nil || Source(source) == Memcached && !s.sharing() {
			continue
		}
		if o := t.Get(ctx, key); o != nil {
			if staleSince, live := s.check(o, now); live {
				return Found{o, Source(source), staleSince}
			}
			o.Release()
		}
	}
	return Found{}
}

// chunk returns a chunk from a local tier, or nil. It counts and promotes nothing.
func (s *Store) chunk(id object.ID, index int) *object.Object {
	key := id.AppendChunkKey(nil, index)
	for _, t := range s.tiers[:Memcached] {
		if t == nil {
			continue
		}
		if o := t.Get(context.Background(), key); o != nil {
			return o
		}
	}
	return nil
}

// maxProbes is how many chunks Holds asks for.
const maxProbes = 256

// Holds reports whether a body's chunks in [from, to) are all in memory or on disk. Of
// very many it asks for the first, the last and an even spread between them: the
// disk loses whole regions, which hold many neighbours.
func (s *Store) Holds(m *object.Meta, from, to int) bool {
	var buffer [32]byte
	chunks := to - from
	probes := min(chunks, maxProbes)
	for i := range probes {
		key := view(m.ID.AppendChunkKey(buffer[:0], from+i*(chunks-1)/max(probes-1, 1)))
		if e := s.memory.find(key); e != nil && e.object == nil || e == nil && (s.disk == nil || !s.disk.contains(key)) {
			return false
		}
	}
	return true
}
