package ledger

import (
	"strings"
	"sync/atomic"

	"github.com/zeebo/xxh3"

	"github.com/terrace-cache/terrace/internal/header"
)

// shape is a kind of key. Each that can be scoped is followed by its form with a host.
type shape uint8

const (
	urlShape    shape = 0
	prefixShape shape = 2
	tagShape    shape = 4
	// casedShape is the lower case of a tag that was purged with capitals in it.
	casedShape shape = 6
	hostShape  shape = 8
	allShape   shape = 9
	shapes           = 10

	onHost shape = 1
)

const (
	shardBits = 6
	// maxPrefix is how much of a prefix counts. The rest is dropped, which purges more.
	maxPrefix   = 1024
	recentCells = 1 << 12
	foldCells   = 1 << 17
)

// index answers whether any record after a stamp names an object. Keys are 64-bit hashes
// under a secret seed; a collision purges more. Writers hold the ledger's lock and finish
// before they publish the position. Readers take no lock.
type index struct {
	seed uint64
	// timed indexes keep when each record came.
	timed bool
	// ration, if not nil, limits what is folded. The rest lapses.
	ration *ration

	// These hold the position of the last record: of any kind, of a shape, and of a length
	// of prefix. With them a check hashes only what a newer record could name.
	latest  atomic.Uint64
	byShape [shapes]atomic.Uint64
	allTime atomic.Int64
	// recent is the same by hash. It fits the processor's cache, and spares a check that is
	// only a few records behind from touching the tables.
	recent   atomic.Pointer[[recentCells]atomic.Uint64]
	byLength [maxPrefix + 1]atomic.Uint64

	shards [1 << shardBits]atomic.Pointer[table]
	// fold holds what was forgotten: a key raises two cells to its position.
	fold atomic.Pointer[[foldCells]atomic.Uint64]
	// floor is the last position that was forgotten. The tables need not keep it.
	floor uint64
}

func (x *index) hash(s string) uint64 { return xxh3.HashStringSeed(s, x.seed) }

// makeKey is never zero. Its parts come from the file too, so it must not change.
func makeKey(s shape, host, value uint64) uint64 {
	h := value + host*0x9e3779b97f4a7c15 + uint64(s)*0xc2b2ae3d27d4eb4f
	return (h^h>>32)*0xff51afd7ed558ccd | 1
}

func recentCell(key uint64) uint64         { return key >> 32 % recentCells }
func foldCellsOf(key uint64) (a, b uint64) { return key >> 44 % foldCells, key >> 15 % foldCells }

func (x *index) shard(key uint64) *atomic.Pointer[table] { return &x.shards[key>>(64-shardBits)] }

// eachKey visits the keys of a selector that is neither a Pattern nor All.
func (x *index) eachKey(s Selector, visit func(shape, uint64)) {
	var scope shape
	var host uint64
	if s.Host != "" {
		scope, host = onHost, x.hash(header.CanonicalHost(s.Host, ""))
	}
	scoped := func(s shape, value string) { visit(s+scope, makeKey(s+scope, host, x.hash(value))) }
	switch s.Kind {
	case Host:
		visit(hostShape, makeKey(hostShape, host, 0))
	case URL:
		scoped(urlShape, s.Value)
	case Prefix:
		scoped(prefixShape, s.Value[:min(len(s.Value), maxPrefix)])
	case Tag:
		scoped(tagShape, s.Value)
		if lower := strings.ToLower(s.Value); lower != s.Value {
			scoped(casedShape, lower)
		}
	}
}

func raise(cell *atomic.Uint64, position uint64) {
	if cell.Load() < position {
		cell.Store(position)
	}
}

func (x *index) add(s Selector, position uint64, time int64) {
	switch s.Kind {
	case Pattern:
		return
	case All:
		x.widen("", position, time)
		return
	case Prefix:
		raise(&x.byLength[min(len(s.Value), maxPrefix)], position)
	}
	x.eachKey(s, func(s shape, key uint64) { x.put(s, key, position, time) })
}

func (x *index) put(s shape, key, position uint64, time int64) {
	shard := x.shard(key)
	t := shard.Load()
	if t.full() {
		t = t.successor(x.floor, x.timed)
		shard.Store(t)
	}
	t.put(key, position, time)
	x.announce(s, key, position)
}

func (x *index) announce(s shape, key, position uint64) {
	if x.recent.Load() == nil {
		x.recent.Store(new([recentCells]atomic.Uint64))
	}
	raise(&x.recent.Load()[recentCell(key)], position)
	raise(&x.byShape[s], position)
	raise(&x.latest, position)
}

// widen purges a whole host, or everything, as of a position that may be long past.
// No record stands behind it, so it goes where the file's snapshot keeps it.
func (x *index) widen(host string, position uint64, time int64) {
	if host != "" {
		key := makeKey(hostShape, x.hash(host), 0)
		x.foldKey(key, position)
		x.announce(hostShape, key, position)
	} else if x.byShape[allShape].Load() < position {
		x.allTime.Store(time)
		x.byShape[allShape].Store(position)
		raise(&x.latest, position)
	}
}

// forget lets go of a selector's exact entry. It reports whether that lifts the purge.
func (x *index) forget(s Selector, position uint64, time int64) (lapsed bool) {
	x.eachKey(s, func(_ shape, key uint64) {
		if last, _ := x.shard(key).Load().get(key); last > position {
			return // a later record stands for this one
		}
		if x.ration == nil || x.ration.take(time) {
			x.foldKey(key, position)
		} else {
			lapsed = true
		}
	})
	x.floor = position
	return lapsed
}

func (x *index) foldKey(key, position uint64) {
	if x.fold.Load() == nil {
		x.fold.Store(new([foldCells]atomic.Uint64))
	}
	a, b := foldCellsOf(key)
	raise(&x.fold.Load()[a], position)
	raise(&x.fold.Load()[b], position)
}
