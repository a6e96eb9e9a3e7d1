package tiered

import (
	"time"

	"github.com/terrace-cache/terrace/internal/object"
)

// admissionBatch is how many bytes leave the window together. Each batch costs
// a round trip to Ristretto's goroutine.
const admissionBatch = 512 * kib

// windowShare is the window's fraction of the tier. With no disk behind it, a chunk
// that is refused spoils its whole body, so bodies need a longer time to earn hits.
func (m *memory) windowShare() int {
	if m.queue == nil {
		return 4
	}
	return 16
}

func (m *memory) windowBytes() int64 {
	return max(m.capacity/int64(m.windowShare()), min(m.capacity/4, mib))
}
func (m *memory) mainBytes() int64   { return m.capacity - m.windowBytes() }
func (m *memory) windowObjects() int { return max(m.maxObjects/m.windowShare(), 1) }
func (m *memory) mainObjects() int   { return m.maxObjects - m.windowObjects() }

// drainWindow offers the oldest entries of a window that has overflowed to the main part.
func (m *memory) drainWindow() {
	limit := m.windowBytes()
	if m.window.bytes <= limit && m.window.count <= m.windowObjects() {
		return
	}
	low := limit - min(limit/8, admissionBatch)
	now := time.Now().UnixNano()
	// Ristretto's queue drops what does not fit in its 32,768 places.
	const maxOffers = 1024
	for offers := 1; m.window.bytes > limit || m.window.count > m.windowObjects() ||
		m.window.bytes > low && m.window.count > 1; offers++ {
		m.offer(m.window.oldest, now)
		if offers%maxOffers == 0 {
			m.settle()
		}
	}
	m.settle()
}

func (m *memory) offer(e *entry, now int64) {
	if e.object.Expires <= now {
		m.discardLocked(e)
		return
	}
	if !m.makeRoom(e, now) || !m.policy.Set(e.hash, e, int64(e.cost)) {
		m.evict(e)
		return
	}
	m.window.remove(e)
	m.main.add(e)
	e.place = inMain
}

// makeRoom takes the decisions that Ristretto cannot: expiry, priorities, the cap on
// objects, and keys that it has not heard of. It reports whether e should be offered.
func (m *memory) makeRoom(e *entry, now int64) bool {
	cost, epoch := int64(e.cost), m.accesses.epoch.Load()
	if cost > m.mainBytes() {
		return false
	}
	for m.main.bytes+cost > m.mainBytes() || m.main.count >= m.mainObjects() {
		var victim *entry
		switch {
		case m.main.count >= m.mainObjects() || !m.main.allLike(e):
			if coldest, least := m.main.coldest(epoch, now); least <= worth(e, epoch, now) {
				victim = coldest
			}
		case e.heat.hits(epoch) == 0:
			// Ristretto's estimate would be that of the keys it collides with, and a
			// long scan has enough of those to displace everything.
			victim = m.main.idle(epoch, now)
		default:
			if victim = m.main.random(); victim.object.Expires > now {
				return true
			}
		}
		switch {
		case victim == nil:
			return false
		case victim.object.Expires <= now:
			m.discardLocked(victim)
		default:
			m.evict(victim)
		}
	}
	return true
}

// settle waits for Ristretto's verdicts, and evicts what it refused or displaced.
func (m *memory) settle() {
	m.policy.Wait()
	for _, e := range m.outcasts {
		if e.place == inMain {
			m.main.remove(e)
			m.leave(e)
			m.spill(e)
		}
	}
	clear(m.outcasts)
	m.outcasts = m.outcasts[:0]
}

func (m *memory) evict(e *entry) {
	m.detach(e)
	m.spill(e)
}

// spill sends a detached entry on its way to the disk.
func (m *memory) spill(e *entry) {
	m.evictions++
	if m.queue == nil || !m.queue.admits(e.object) || !m.queue.push(e) {
		m.drop(e)
	}
}

// shrink lowers the capacity by a step toward target, at the cost of the coldest
// entries, and reports whether it has arrived.
func (m *memory) shrink(target int64) bool {
	const step = 512 * kib
	now := time.Now().UnixNano()
	m.mu.Lock()
	defer m.unlock()
	if m.closed || m.capacity <= target {
		return true
	}
	m.capacity = max(min(m.capacity, m.bytes())-step, target)
	for m.main.bytes > m.mainBytes() {
		victim, _ := m.main.coldest(m.accesses.epoch.Load(), now)
		m.evict(victim)
	}
	m.policy.UpdateMaxCost(max(m.mainBytes(), 1))
	m.drainWindow()
	return m.capacity == target
}

// regrow lets the tier hold up to spare bytes more than it does, within its size.
func (m *memory) regrow(spare int64) {
	m.mu.Lock()
	defer m.unlock()
	m.capacity = min(max(m.capacity, m.bytes()+spare), m.size)
	m.policy.UpdateMaxCost(max(m.mainBytes(), 1))
}

const (
	maxOrphans = 4096
	// orphanGrace lets clients finish reading a body that has just been replaced or purged.
	orphanGrace = time.Minute
)

// orphan is a chunked body whose response is gone. Its chunks have no end of their
// own, and the hits that they once earned would keep them in memory.
type orphan struct {
	chunks int
	since  int64
}

func (m *memory) orphan(o *object.Object) {
	if o != nil && o.Chunked() && len(m.orphans) < maxOrphans {
		m.orphans[o.ID] = orphan{int(min(int64(o.Chunks()), m.size/object.ChunkSize)), time.Now().UnixNano()}
	}
}

func (m *memory) evictOrphans(now int64) {
	m.mu.Lock()
	defer m.unlock()
	var key []byte
	for id, o := range m.orphans {
		if m.closed || now-o.since < int64(orphanGrace) {
			continue
		}
		delete(m.orphans, id)
		for i := range o.chunks {
			key = id.AppendChunkKey(key[:0], i)
			if e := m.find(view(key)); e != nil && e.resident() {
				m.evict(e)
			}
		}
	}
}
