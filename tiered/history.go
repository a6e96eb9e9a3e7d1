package tiered

import (
	"sync/atomic"
	"time"
)

const historySlots = 1 << 14

// history remembers, in a fixed space, the versions that have left the index.
// Keys share slots, and a slot that forgets a key errs toward asking the disk.
type history [historySlots]past

type past struct {
	// changes tells a disk read whether a key of this slot came and went meanwhile.
	changes atomic.Uint32
	// condemned is the latest Fetched of the copies on disk that could not be deleted.
	condemned atomic.Int64

	// The rest is guarded by memory.mu.
	hash      uint64
	fetched   int64 // of that key's newest version
	deleted   int64 // when that key was last deleted
	forgotten int64 // the latest Fetched among the slot's earlier keys
}

func (h *history) of(hash uint64) *past { return &h[hash%historySlots] }

func (p *past) record(hash uint64, fetched int64) {
	if p.hash != hash {
		p.forgotten = max(p.forgotten, p.fetched)
		p.hash, p.fetched, p.deleted = hash, 0, 0
	}
	if !newer(p.fetched, fetched) {
		p.fetched = fetched
	}
	p.changes.Add(1)
}

// condemn makes a miss of all that the disk now holds for the slot's keys.
func (p *past) condemn(fetched int64) {
	until := max(fetched, time.Now().UnixNano())
	for old := p.condemned.Load(); old < until && !p.condemned.CompareAndSwap(old, until); {
		old = p.condemned.Load()
	}
	p.changes.Add(1)
}

const maxClockSkew = 5 * time.Second

// newer reports whether the fetch that began at a came after the one at b. A time
// in the future, from a wrong clock here or on another node, is not believed: it
// would keep every true version out.
func newer(a, b int64) bool {
	return a > b && a <= time.Now().Add(maxClockSkew).UnixNano()
}
