package memcached

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/status"
)

const (
	// chunkGrace is how long chunks outlast their object, for readers that are halfway.
	chunkGrace = 10 * time.Minute
	// chunksPerTimeout is how many chunks a lookup must be able to check within each timeout.
	chunksPerTimeout = 16
)

// Stamps translates between this node's ledger positions and a form that every node can read.
type Stamps interface {
	// Export returns false if an object fetched at that time should not be written to the server now.
	Export(server string, stamp uint64, fetched int64) ([]byte, bool)
	// Import is called for every lookup that a server answers, with the head
	// that was read along. Either slice is nil if absent. False means a miss.
	Import(server string, head, exported []byte) (uint64, bool)
}

// Tier stores objects in a Pool. It is safe for concurrent use.
type Tier struct {
	pool   *Pool
	stamps Stamps
	queue  *queue

	deleting        keyCounts
	writes, dropped atomic.Uint64
}

// NewTier starts the tier's writers. Close it before the pool.
func NewTier(pool *Pool, stamps Stamps) *Tier {
	return &Tier{pool: pool, stamps: stamps, queue: newQueue()}
}

// Close gives the queued writes a moment to finish, and drops the rest.
func (t *Tier) Close() { t.queue.close() }

// Get returns the object at key, or nil on a miss or any fault. Its stamp is
// set, and the caller has yet to check it against the ledger.
func (t *Tier) Get(ctx context.Context, key []byte) *object.Object {
	p := t.pool
	itemKey := p.codec.key(objectItem, key)
	s := p.pick(itemKey)
	if s == nil || t.deleting.has(itemKey) {
		return nil
	}
	aliases := p.codec.aliases(itemKey)
	var items map[string]*memcache.Item
	err := s.do(ctx, func(l *link) (err error) {
		items, err = l.GetMulti(append(aliases, p.headKey))
		return err
	})
	// With an error, an absent head may only be one that was not read.
	if err != nil {
		return nil
	}
	o, exported := t.latest(aliases, items)
	if o == nil || o.Key != string(key) || remaining(o) <= 0 {
		o, exported = nil, nil
	}
	// A miss shows the head too, so that a node learns of a new epoch before it fetches.
	stamp, covered := t.stamps.Import(s.address, p.open(p.headKey, items[p.headKey]), exported)
	if o == nil || o.Kind == object.Response && !covered {
		return nil
	}
	o.Advance(stamp)
	if o.Chunked() && !t.touchChunks(ctx, o) || t.deleting.has(itemKey) {
		return nil
	}
	return o
}

// latest decodes the copy that was fetched last. There can be several while nodes differ in their first key.
func (t *Tier) latest(aliases []string, items map[string]*memcache.Item) (o *object.Object, stamp []byte) {
	for _, alias := range aliases {
		if other, itsStamp := t.decode(alias, items[alias]); other != nil && (o == nil || other.Fetched > o.Fetched) {
			o, stamp = other, itsStamp
		}
	}
	return o, stamp
}

func (t *Tier) decode(itemKey string, item *memcache.Item) (o *object.Object, stamp []byte) {
	payload := t.pool.open(itemKey, item)
	if payload == nil {
		return nil, nil
	}
	o, stamp, err := decodeObject(payload)
	if err != nil {
		t.pool.reject(err)
	}
	if len(stamp) == 0 {
		return o, nil
	}
	return o, stamp
}

// touchChunks renews an object's chunks and reports whether all are there.
// Memcached evicts them one by one, and a miss now is better than a body that breaks off.
func (t *Tier) touchChunks(ctx context.Context, o *object.Object) bool {
	cfg := &t.pool.config
	if o.Size > int64(cfg.MaxObject) {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, cfg.Timeout.Std()*time.Duration(1+o.Chunks()/chunksPerTimeout))
	defer cancel()
	for index := range o.Chunks() {
		key := t.chunkKey(o, index)
		touch := func(alias string) bool {
			return t.pool.do(ctx, key, func(l *link) error { return l.Touch(alias, chunkExpiry(o)) }) == nil
		}
		if !slices.ContainsFunc(t.pool.codec.aliases(key), touch) {
			return false
		}
	}
	return true
}

func (t *Tier) chunkKey(o *object.Object, index int) string {
	return t.pool.codec.key(objectItem, o.ID.AppendChunkKey(nil, index))
}

func remaining(o *object.Object) time.Duration {
	return time.Duration(max(o.Expires, 0) - time.Now().UnixNano())
}

func chunkExpiry(o *object.Object) int32 {
	return expiry(min(remaining(o), maxExpiry*time.Second) + chunkGrace)
}

// Stats describes the tier. Bytes, Capacity, Objects and Evictions are the
// servers' own figures, which include the items of their other users.
func (t *Tier) Stats() status.Tier {
	layout := t.pool.layout.Load()
	stats := status.Tier{
		Name: "memcached", Healthy: len(layout.unresolved) == 0,
		Writes: t.writes.Load(), Errors: t.pool.errors.Load(), Dropped: t.dropped.Load(), Queued: t.queue.length(),
	}
	for _, s := range layout.servers {
		healthy := !s.down.Load()
		stats.Healthy = stats.Healthy && healthy
		stats.Servers = append(stats.Servers, status.Server{Address: s.address, Healthy: healthy})
		if u := s.usage.Load(); u != nil {
			stats.Bytes += u.bytes
			stats.Capacity += u.capacity
			stats.Objects += u.items
			stats.Evictions += uint64(u.evictions)
		}
	}
	for _, name := range layout.unresolved {
		stats.Servers = append(stats.Servers, status.Server{Address: name})
	}
	return stats
}
