package tiered

import (
	"iter"
	"math/bits"
	"sync/atomic"
)

const (
	shardBits = 8
	shards    = 1 << shardBits
)

// index maps keys to entries. Readers take no lock; writers must exclude each other.
//
// Each shard is a table with linear probing. One that fills up is replaced whole,
// and a reader that is still in it sees the shard as it was when the read began.
type index struct {
	tables [shards]atomic.Pointer[table]
}

type table struct {
	cells []cell
	taken int // cells with a hash
	live  int // cells with an entry
}

// A cell with no hash ends a probe. One whose entry was removed keeps its hash.
type cell struct {
	hash  atomic.Uint64
	entry atomic.Pointer[entry]
}

// nonZero makes a hash fit for the index.
func nonZero(hash uint64) uint64 { return max(hash, 1) }

func (x *index) shard(hash uint64) *atomic.Pointer[table] { return &x.tables[hash>>(64-shardBits)] }

func (x *index) find(hash uint64, key string) *entry {
	_, e := x.shard(hash).Load().probe(hash, key)
	return e
}

func (t *table) probe(hash uint64, key string) (*cell, *entry) {
	if t == nil {
		return nil, nil
	}
	for i, mask := hash, uint64(len(t.cells)-1); ; i++ {
		c := &t.cells[i&mask]
		switch c.hash.Load() {
		case 0:
			return nil, nil
		case hash:
			if e := c.entry.Load(); e != nil && e.key == key {
				return c, e
			}
		}
	}
}

// set adds e, or puts it in the place of its key's entry with no moment between them.
func (x *index) set(e *entry) {
	t := x.shard(e.hash).Load()
	if c, _ := t.probe(e.hash, e.key); c != nil {
		c.entry.Store(e)
		return
	}
	if t == nil || 3*(t.taken+1) > 2*len(t.cells) {
		t = t.rebuilt()
		x.shard(e.hash).Store(t)
	}
	t.add(e.hash, e)
}

func (t *table) add(hash uint64, e *entry) {
	for i, mask := hash, uint64(len(t.cells)-1); ; i++ {
		if c := &t.cells[i&mask]; c.entry.Load() == nil {
			c.entry.Store(e)
			if c.hash.Swap(hash) == 0 {
				t.taken++
			}
			t.live++
			return
		}
	}
}

func (t *table) rebuilt() *table {
	if t == nil {
		return &table{cells: make([]cell, 8)}
	}
	next := &table{cells: make([]cell, max(8, 1<<bits.Len(uint(2*t.live))))}
	for i := range t.cells {
		if e := t.cells[i].entry.Load(); e != nil {
			next.add(t.cells[i].hash.Load(), e)
		}
	}
	return next
}

func (x *index) remove(e *entry) {
	t := x.shard(e.hash).Load()
	if c, found := t.probe(e.hash, e.key); found == e {
		c.entry.Store(nil)
		t.live--
	}
}

// current reports whether e is still its key's entry.
func (x *index) current(e *entry) bool { return x.find(e.hash, e.key) == e }

// entries yields those of the shards in [from, to). Some may no longer be current.
func (x *index) entries(from, to int) iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		for shard := from; shard < to; shard++ {
			t := x.tables[shard].Load()
			for i := 0; t != nil && i < len(t.cells); i++ {
				if e := t.cells[i].entry.Load(); e != nil && !yield(e) {
					return
				}
			}
		}
	}
}
