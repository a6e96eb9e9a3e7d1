package tiered

import (
	"encoding/binary"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/terrace-cache/terrace/internal/object"
)

const (
	// maxTombstoneBytes is a bound of its own, so that objects never crowd out deletes.
	maxTombstoneBytes = 4 * mib
	// A worker takes up to this much from the queue at a time.
	batchEntries, batchBytes = 64, 512 * kib
)

// queue holds what waits for the disk. It is guarded by memory.mu.
type queue struct {
	limit       int64
	probability float64

	ready   sync.Cond
	waiting list
	// These count the entries being written too.
	objectBytes, tombstoneBytes, length atomic.Int64
	dropped                             atomic.Uint64
}

func newQueue(memorySize int64, probability float64) *queue {
	return &queue{limit: min(max(memorySize/8, 6*mib), 64*mib), probability: probability}
}

// admits draws the lot of disk.admit_probability. It comes from the ID, so that
// all the parts of a body share it.
func (q *queue) admits(o *object.Object) bool {
	if q.probability >= 1 {
		return true
	}
	if o.ID == (object.ID{}) {
		return rand.Float64() < q.probability
	}
	return float64(binary.LittleEndian.Uint32(o.ID[:])) < q.probability*(1<<32)
}

func (q *queue) account(e *entry) (used *atomic.Int64, limit int64) {
	if e.object == nil {
		return &q.tombstoneBytes, maxTombstoneBytes
	}
	return &q.objectBytes, q.limit
}

// crowded tells those who can wait, or do without, to leave the rest for those who cannot.
func (q *queue) crowded() bool {
	return q != nil && (q.objectBytes.Load() > q.limit/2 || q.tombstoneBytes.Load() > maxTombstoneBytes/2)
}

func (q *queue) push(e *entry) bool {
	used, limit := q.account(e)
	if used.Load()+int64(e.cost) > limit {
		q.dropped.Add(1)
		return false
	}
	used.Add(int64(e.cost))
	q.length.Add(1)
	e.place = inQueue
	q.waiting.push(e)
	if q.waiting.count == 1 {
		q.ready.Signal()
	}
	return true
}

func (q *queue) remove(e *entry) {
	q.waiting.remove(e)
	q.release(e)
}

func (q *queue) release(e *entry) {
	used, _ := q.account(e)
	used.Add(-int64(e.cost))
	q.length.Add(-1)
}

// nextBatch forgets the entries that a worker has dealt with, and waits for more.
// It returns none once the tier is frozen and the queue empty.
func (m *memory) nextBatch(done []*entry) []*entry {
	m.mu.Lock()
	defer m.mu.Unlock()
	q := m.queue
	for _, e := range done {
		if e.place == beingWritten {
			m.leave(e)
			m.forget(e)
		}
		q.release(e)
	}
	clear(done)
	for q.waiting.count == 0 && !m.closed {
		q.ready.Wait()
	}
	batch := done[:0]
	for size := int32(0); q.waiting.count > 0 && len(batch) < batchEntries && size < batchBytes; {
		e := q.waiting.oldest
		q.waiting.remove(e)
		e.place = beingWritten
		batch, size = append(batch, e), size+e.cost
	}
	if q.waiting.count > 0 {
		q.ready.Signal()
	}
	return batch
}
