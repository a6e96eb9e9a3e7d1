package tiered

import (
	"math/bits"
	"sync"
	"time"

	"github.com/terrace-cache/terrace/internal/object"
)

const (
	// creditRefill is how long promotions on trust take to replace half of a full memory tier.
	creditRefill = 8 * time.Second
	// provenReads is how many disk reads in close succession show that an object is hot.
	provenReads  = 3
	maxSightings = 1 << 15
)

// promoter decides which disk hits are copied to memory. When far more is being
// read than memory holds, a copy is likely to be evicted before its next hit, and
// costs more than the read did. So a full tier takes objects on trust only at a
// modest rate, and beyond it those that keep coming back.
type promoter struct {
	mu        sync.Mutex
	credit    float64 // bytes
	creditAt  int64
	sightings [maxSightings]sighting
}

type sighting struct{ fingerprint, reads uint16 }

func (p *promoter) wants(m *memory, hash uint64, o *object.Object, now int64) bool {
	cost := costOf(o)
	if cost <= m.room.Load() {
		return true
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.keepsComing(hash, m.population.Load()) {
		return true
	}
	// One long download would use up all the credit.
	if o.Kind == object.Chunk {
		return false
	}
	if now > p.creditAt {
		full := float64(m.size / 2)
		p.credit = min(p.credit+full*float64(now-p.creditAt)/float64(creditRefill), full)
	}
	// Callers' clocks differ a little. A long step back is a clock that was set.
	if now > p.creditAt || p.creditAt-now > int64(creditRefill) {
		p.creditAt = now
	}
	if p.credit < float64(cost) {
		return false
	}
	p.credit -= float64(cost)
	return true
}

// keepsComing counts a key's reads until another key takes its slot. There are
// fewer slots than objects in memory, so a key that lasts would have lasted there too.
func (p *promoter) keepsComing(hash uint64, population int64) bool {
	slots := min(max(uint64(1)<<bits.Len64(uint64(population))/2, 16), maxSightings)
	s := &p.sightings[hash%slots]
	if fingerprint := uint16(hash >> 32); s.fingerprint != fingerprint {
		*s = sighting{fingerprint: fingerprint}
	}
	if s.reads++; s.reads < provenReads {
		return false
	}
	s.reads = 0
	return true
}
