package tiered

import (
	"context"
	"fmt"
	"hash/maphash"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/dgraph-io/ristretto/v2"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/pages"
	"github.com/terrace-cache/terrace/internal/status"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// memory is the first tier, and the queue that leads from it to the second.
type memory struct {
	seed     maphash.Seed
	size     int64
	opened   int64
	index    index
	accesses accesses
	history  history
	// room and population let promotion judge the main part without the lock.
	room, population atomic.Int64

	mu         sync.Mutex
	closed     bool
	capacity   int64 // size, or less under memory pressure
	maxObjects int
	window     list
	main       residents
	policy     *ristretto.Cache[uint64, *entry]
	// outcasts is filled by Ristretto's goroutine, while the holder of mu waits for it.
	outcasts          []*entry
	ghosts            ghosts
	queue             *queue // nil without a disk
	orphans           map[object.ID]orphan
	pagedBytes        int64
	writes, evictions uint64
}

func newMemory(cfg config.Memory, q *queue) (*memory, error) {
	m := &memory{
		seed: maphash.MakeSeed(), size: int64(cfg.Size), capacity: int64(cfg.Size), opened: time.Now().UnixNano(),
		maxObjects: cfg.MaxObjects, queue: q, orphans: make(map[object.ID]orphan),
	}
	if m.maxObjects <= 0 {
		m.maxObjects = math.MaxInt
	}
	if q != nil {
		q.ready.L = &m.mu
	}
	// Ten counters an object, if objects average 2.5 KiB.
	counters := min(max(m.size/256, 1<<14), 1<<26)
	m.accesses.period, m.accesses.wake = uint64(counters), make(chan struct{}, 1)
	m.ghosts = make(ghosts, counters/2)
	cast := func(item *ristretto.Item[*entry]) {
		if item.Value != nil {
			m.outcasts = append(m.outcasts, item.Value)
		}
	}
	var err error
	m.policy, err = ristretto.NewCache(&ristretto.Config[uint64, *entry]{
		NumCounters: counters, MaxCost: max(m.mainBytes(), 1), BufferItems: ristrettoBuffer,
		IgnoreInternalCost: true, OnEvict: cast, OnReject: cast,
	})
	if err != nil {
		return nil, fmt.Errorf("memory tier: %w", err)
	}
	m.room.Store(m.mainBytes())
	return m, nil
}

func (m *memory) hash(key string) uint64 { return nonZero(maphash.String(m.seed, key)) }

// view returns key as a string, which must not be kept.
func view(key []byte) string { return unsafe.String(unsafe.SliceData(key), len(key)) }

func (m *memory) find(key string) *entry { return m.index.find(m.hash(key), key) }

// Get implements tier.
func (m *memory) Get(_ context.Context, key []byte) *object.Object {
	if e := m.find(view(key)); e != nil {
		return e.object
	}
	return nil
}

// Stats implements tier.
func (m *memory) Stats() status.Tier {
	m.mu.Lock()
	defer m.mu.Unlock()
	return status.Tier{
		Name: Memory.String(), Healthy: true, Bytes: m.bytes(), Capacity: m.size,
		Objects: int64(m.window.count + m.main.count), Writes: m.writes, Evictions: m.evictions,
	}
}

func (m *memory) bytes() int64 { return m.window.bytes + m.main.bytes }

func (m *memory) unlock() {
	room := m.mainBytes() - m.main.bytes
	if m.main.count >= m.mainObjects() {
		room = 0
	}
	m.room.Store(room)
	m.population.Store(int64(m.window.count + m.main.count))
	m.mu.Unlock()
}

// put adds an entry that comes from the origin or from Memcached, unless its
// key is known to have a newer version.
func (m *memory) put(e *entry, fromShared bool) bool {
	m.mu.Lock()
	defer m.unlock()
	old := m.index.find(e.hash, e.key)
	if m.closed || versioned(e.object) && !m.inOrder(e, old, fromShared) {
		return false
	}
	if old != nil {
		e.heat.word.Store(old.heat.word.Load())
		m.detach(old)
		m.orphan(old.object)
	}
	// Ristretto does not hear of a key's first fetch, so a scan neither
	// crowds its counters nor ages them.
	if m.ghosts.seen(e.hash) {
		m.accesses.hit(e)
	}
	m.enter(e)
	return true
}

// inOrder reports whether e may follow old, and marks it if only the disk can tell.
func (m *memory) inOrder(e, old *entry, fromShared bool) bool {
	fetched, p := e.object.Fetched, m.history.of(e.hash)
	// A delete reaches Memcached late, and until then its copy must not come back.
	if p.hash == e.hash && (newer(p.fetched, fetched) || fromShared && p.deleted > fetched) {
		return false
	}
	switch {
	case old == nil:
		e.doubtful.Store(m.queue != nil && fetched < max(p.forgotten, m.opened))
	case old.object != nil:
		e.doubtful.Store(old.doubtful.Load())
		return !newer(old.object.Fetched, fetched)
	}
	return true
}

// restore adds an entry for what a disk read found, unless its key has been
// written or deleted since the history counted changes.
func (m *memory) restore(e *entry, changes uint32) {
	m.mu.Lock()
	defer m.unlock()
	if m.closed || m.history.of(e.hash).changes.Load() != changes || m.index.find(e.hash, e.key) != nil {
		return
	}
	if e.object != nil {
		m.enter(e)
	} else if m.queue.push(e) {
		m.index.set(e)
	}
}

func (m *memory) enter(e *entry) {
	m.writes++
	if len(m.orphans) > 0 && e.object.Chunked() {
		delete(m.orphans, e.object.ID)
	}
	e.place = inWindow
	m.window.push(e)
	m.countPages(e)
	m.index.set(e)
	m.drainWindow()
}

// countPages notes that a resident's body is paged, if it is.
func (m *memory) countPages(e *entry) {
	if body := e.object.Body(); body.Paged && !e.paged && e.resident() {
		e.paged = true
		m.pagedBytes += pages.Cost(len(body.Bytes))
	}
}

func (e *entry) resident() bool { return e.place == inWindow || e.place == inMain }

// detach takes e out of its place, and leaves it in the index.
func (m *memory) detach(e *entry) {
	switch e.place {
	case inWindow:
		m.window.remove(e)
	case inMain:
		m.main.remove(e)
		m.policy.Del(e.hash)
	case inQueue:
		m.queue.remove(e)
	}
	m.leave(e)
}

func (m *memory) leave(e *entry) {
	if e.paged {
		e.paged = false
		m.pagedBytes -= pages.Cost(len(e.object.Body().Bytes))
	}
	e.place = nowhere
}

// forget takes a detached entry out of the index, which uncovers the disk's copy.
func (m *memory) forget(e *entry) {
	m.remember(e)
	m.index.remove(e)
}

func (m *memory) remember(e *entry) {
	if p := m.history.of(e.hash); e.object != nil && versioned(e.object) {
		p.record(e.hash, e.object.Fetched)
	} else {
		p.changes.Add(1)
	}
}

// drop forgets a detached entry without writing it, and lets no older copy outlive it.
func (m *memory) drop(e *entry) {
	if m.queue == nil || e.saved.Load() != unsaved || !versioned(e.object) {
		m.forget(e)
		return
	}
	m.remember(e)
	m.bury(e.hash, e.key, e.object.Fetched)
}

// bury puts a tombstone in the place of the key's detached entry, if it has one.
func (m *memory) bury(hash uint64, key string, fetched int64) {
	// The key may be a part of the object's one string, which it would keep alive.
	tombstone := newTombstone(hash, strings.Clone(key))
	if m.queue.push(tombstone) {
		m.index.set(tombstone)
		return
	}
	m.history.of(hash).condemn(fetched)
	if e := m.index.find(hash, key); e != nil {
		m.index.remove(e)
	}
}

// discard removes an entry whose object has been purged or has expired for good.
func (m *memory) discard(e *entry) {
	m.mu.Lock()
	defer m.unlock()
	if !m.closed && m.index.current(e) {
		m.discardLocked(e)
	}
}

func (m *memory) discardLocked(e *entry) {
	m.detach(e)
	m.orphan(e.object)
	m.drop(e)
}

// yield removes an entry that has turned out to be older than the disk's copy.
func (m *memory) yield(e *entry) {
	m.mu.Lock()
	defer m.unlock()
	if m.index.current(e) {
		m.detach(e)
		m.index.remove(e)
	}
}

// delete removes the key from memory at once, and from the disk in its turn.
func (m *memory) delete(hash uint64, key string) {
	now := time.Now().UnixNano()
	m.mu.Lock()
	defer m.unlock()
	if m.closed {
		return
	}
	e := m.index.find(hash, key)
	if e != nil {
		m.detach(e)
		m.orphan(e.object)
		m.remember(e)
	}
	p := m.history.of(hash)
	p.record(hash, 0)
	p.deleted = now
	if m.queue != nil {
		m.bury(hash, key, now)
	} else if e != nil {
		m.index.remove(e)
	}
}

// freeze refuses further objects, and lets the workers end once the queue is empty.
func (m *memory) freeze() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
	if m.queue != nil {
		m.queue.ready.Broadcast()
	}
}

// close follows freeze, once nothing else uses Ristretto.
func (m *memory) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.policy.Close()
	m.outcasts = nil
}
