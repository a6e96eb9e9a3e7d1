package tiered

import (
	"math/rand/v2"
	"runtime"
	"sync/atomic"
)

const (
	// maxHits is where Ristretto's counters saturate.
	maxHits = 15
	// After exactHits, one hit in hitStride counts. That is cheaper, and tells
	// warm objects from hot ones over a wider range.
	exactHits, hitStride = 3, 8
)

// heat is an entry's recent hits, in the low four bits, and above them the epoch
// in which they were counted. Like Ristretto's counts they halve each epoch.
type heat struct{ word atomic.Uint32 }

func (h *heat) hits(epoch uint32) uint32 {
	word := h.word.Load()
	return (word & maxHits) >> ((epoch<<4 - word&^maxHits) >> 4)
}

// set may lose a concurrent hit, which costs less than a compare-and-swap.
func (h *heat) set(epoch, hits uint32) { h.word.Store(epoch<<4 | hits) }

const (
	accessRing = 1 << 13
	// accessBatch is how many accesses gather before the reporter is woken.
	accessBatch = 64
)

// accesses carries key hashes from lookups to Ristretto, whose own Get takes a
// lock and allocates now and then. It loses some when it is overrun.
type accesses struct {
	epoch  atomic.Uint32
	period uint64 // accesses in an epoch
	wake   chan struct{}

	_        [64]byte // every hit reads the epoch: keep it off the line that is written
	added    atomic.Uint64
	reported atomic.Uint64
	ring     [accessRing]atomic.Uint64
}

func (a *accesses) add(hash uint64) bool {
	if a.added.Load()-a.reported.Load() >= accessRing {
		return false
	}
	n := a.added.Add(1)
	a.ring[(n-1)%accessRing].Store(hash)
	if n%accessBatch == 0 {
		select {
		case a.wake <- struct{}{}:
		default:
		}
	}
	return true
}

// hit counts a hit and returns the entry's new count, or zero if that is unchanged.
// At a saturated count it writes nothing, so cores do not contend for a hot object.
func (a *accesses) hit(e *entry) uint32 {
	epoch := a.epoch.Load()
	hits := e.heat.hits(epoch)
	if hits == maxHits || hits >= exactHits && rand.Uint32()%hitStride != 0 {
		return 0
	}
	// A hit that Ristretto will not hear of is left for a later one to make up.
	if !a.add(e.hash) && hits > 0 {
		return 0
	}
	e.heat.set(epoch, hits+1)
	return hits + 1
}

// report passes accesses to learn until stop is closed.
func (a *accesses) report(learn func(hash uint64), stop <-chan struct{}) {
	for {
		select {
		case <-stop:
			return
		case <-a.wake:
		}
		for n, end := a.reported.Load(), a.added.Load(); n < end; n++ {
			if hash := a.ring[n%accessRing].Swap(0); hash != 0 {
				learn(hash)
			}
			a.reported.Store(n + 1)
			if (n+1)%a.period == 0 {
				a.epoch.Add(1)
			}
			// Ristretto drops what comes while three of its buffers are waiting.
			if (n+1)%(2*ristrettoBuffer) == 0 {
				runtime.Gosched()
			}
		}
	}
}

// ghosts remembers, by fingerprint, about as many keys as it is long.
type ghosts []uint16

// seen reports whether the key is remembered, and remembers it.
func (g ghosts) seen(hash uint64) bool {
	slot, fingerprint := &g[hash%uint64(len(g))], uint16(hash>>40)|1
	known := *slot == fingerprint
	*slot = fingerprint
	return known
}
