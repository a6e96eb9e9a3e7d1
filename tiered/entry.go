package tiered

import (
	"sync/atomic"

	"github.com/terrace-cache/terrace/internal/object"
)

// place is where an entry is.
type place uint8

const (
	nowhere place = iota
	inWindow
	inMain
	inQueue
	beingWritten
)

// entryOverhead is what an entry takes besides its object: itself, and its
// shares of the index and of Ristretto's maps and counters.
const entryOverhead = 288

// entry is one version of one key. Without an object it is a tombstone, which
// hides the disk's copy until that has been deleted.
type entry struct {
	key    string
	object *object.Object
	hash   uint64
	heat   heat
	// doubtful means that the disk may hold a newer copy, and has yet to be asked.
	doubtful atomic.Bool
	// saved is the diskTier.mark under which the disk was given this version, or else
	// unsaved or cleared.
	saved atomic.Uint64

	// The rest is guarded by memory.mu.
	prev, next *entry
	cost       int32
	rank       int32 // where it is in its class of residents
	place      place
	paged      bool
}

// Values of entry.saved.
const (
	unsaved = iota // the disk may hold an older copy
	cleared        // the disk holds no copy
	firstMark
)

func newEntry(hash uint64, o *object.Object) *entry {
	return &entry{key: o.Key, object: o, hash: hash, cost: int32(costOf(o))}
}

func newTombstone(hash uint64, key string) *entry {
	return &entry{key: key, hash: hash, cost: int32(len(key) + 128)}
}

// costOf includes what the allocator rounds a body up by.
func costOf(o *object.Object) int64 {
	const largeObject, heapPage = 32 << 10, 8 << 10
	size := cap(o.Body().Bytes)
	rounding := size / 16
	if size > largeObject {
		rounding = -size & (heapPage - 1)
	}
	return o.Footprint() + int64(rounding) + entryOverhead
}

// versioned reports whether another fetch can bring another object under the same
// key. The keys of the other kinds name their fetch.
func versioned(o *object.Object) bool {
	return o.Kind == object.Response || o.Kind == object.Variants
}

// list is a FIFO of entries that knows their total cost.
type list struct {
	oldest, newest *entry
	count          int
	bytes          int64
}

func (l *list) push(e *entry) {
	e.prev, e.next = l.newest, nil
	if l.newest == nil {
		l.oldest = e
	} else {
		l.newest.next = e
	}
	l.newest = e
	l.count++
	l.bytes += int64(e.cost)
}

func (l *list) remove(e *entry) {
	if e.prev == nil {
		l.oldest = e.next
	} else {
		e.prev.next = e.next
	}
	if e.next == nil {
		l.newest = e.prev
	} else {
		e.next.prev = e.prev
	}
	e.prev, e.next = nil, nil
	l.count--
	l.bytes -= int64(e.cost)
}
