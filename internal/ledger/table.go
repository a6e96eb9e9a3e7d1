package ledger

import "sync/atomic"

// table maps hashed keys to the position of their last record. One goroutine writes it
// while any number read, with no lock: a key is stored after its values, and never moves
// or leaves. A full table is replaced by another.
type table struct {
	slots []slot
	times []atomic.Int64 // beside slots, for soft purges only
	used  int
}

type slot struct{ key, position atomic.Uint64 }

// find returns where key is, or else the empty slot where it would go.
func (t *table) find(key uint64) (at int, found bool) {
	at = int(uint64(uint32(key)) * uint64(len(t.slots)) >> 32)
	for {
		switch t.slots[at].key.Load() {
		case key:
			return at, true
		case 0:
			return at, false
		}
		if at++; at == len(t.slots) {
			at = 0
		}
	}
}

// get returns zeros for an absent key.
func (t *table) get(key uint64) (position uint64, time int64) {
	if t == nil {
		return 0, 0
	}
	at, found := t.find(key)
	if !found {
		return 0, 0
	}
	position = t.slots[at].position.Load()
	if t.times != nil {
		time = t.times[at].Load()
	}
	return position, time
}

func (t *table) full() bool { return t == nil || t.used >= len(t.slots)/4*3 }

func (t *table) put(key, position uint64, time int64) {
	at, found := t.find(key)
	if t.times != nil {
		t.times[at].Store(time)
	}
	t.slots[at].position.Store(position)
	if !found {
		t.slots[at].key.Store(key)
		t.used++
	}
}

// successor returns a half-empty table with the entries that lie after floor.
func (t *table) successor(floor uint64, timed bool) *table {
	if t == nil {
		t = new(table)
	}
	live := 0
	for i := range t.slots {
		if t.slots[i].position.Load() > floor {
			live++
		}
	}
	next := &table{slots: make([]slot, max(16, 2*live))}
	if timed {
		next.times = make([]atomic.Int64, len(next.slots))
	}
	for i := range t.slots {
		if position := t.slots[i].position.Load(); position > floor {
			var time int64
			if timed {
				time = t.times[i].Load()
			}
			next.put(t.slots[i].key.Load(), position, time)
		}
	}
	return next
}
