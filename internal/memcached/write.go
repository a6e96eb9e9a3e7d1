package memcached

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/terrace-cache/terrace/internal/object"
)

// maxStoreAttempts bounds the compare-and-swap rounds of one write.
const maxStoreAttempts = 3

// Put queues o to be written, unless the queue is full. The chunks of a Chunked
// object go first: chunk returns each, or nil if it is gone, and is called later
// from another goroutine. An object over max_object is not written.
func (t *Tier) Put(o *object.Object, chunk func(index int) *object.Object) {
	key := t.pool.codec.key(objectItem, []byte(o.Key))
	if !t.queue.addWrite(key, o.Footprint(), func(ctx context.Context) { t.write(ctx, key, o, chunk) }) {
		t.dropped.Add(1)
	}
}

// Delete queues the removal of a key, after earlier Puts of it. Until that is
// done the key is a miss on this node.
func (t *Tier) Delete(cacheKey string) {
	key := t.pool.codec.key(objectItem, []byte(cacheKey))
	t.deleting.add(key, 1)
	queued := t.queue.add(key, func(ctx context.Context) {
		t.remove(ctx, key)
		t.deleting.add(key, -1)
	})
	if !queued {
		t.deleting.add(key, -1)
		t.dropped.Add(1)
	}
}

func (t *Tier) remove(ctx context.Context, key string) {
	for _, alias := range t.pool.codec.aliases(key) {
		_ = t.pool.do(ctx, key, func(l *link) error { return l.Delete(alias) })
	}
}

// removeOlder removes the copy under another encryption key's alias, or the one just written if that is the older.
func (t *Tier) removeOlder(ctx context.Context, s *server, other, written string, fetched int64) {
	item, err := s.get(ctx, other)
	if errors.Is(err, memcache.ErrCacheMiss) {
		return
	}
	older := other
	if t.isLater(other, item, fetched) {
		older = written
	}
	_ = s.do(ctx, func(l *link) error { return l.Delete(older) })
}

// isLater reports whether an item, which may be nil, holds a copy that was fetched later.
// One from the future comes from a wrong clock, which must not pin it.
func (t *Tier) isLater(alias string, item *memcache.Item, fetched int64) bool {
	o, _ := t.decode(alias, item)
	return o != nil && o.Fetched > fetched && o.Fetched <= time.Now().UnixNano()
}

func (t *Tier) write(ctx context.Context, key string, o *object.Object, chunk func(int) *object.Object) {
	s := t.pool.pick(key)
	if s == nil || s.down.Load() || ctx.Err() != nil {
		return
	}
	var stamp []byte
	if o.Kind == object.Response {
		var ok bool
		if stamp, ok = t.stamps.Export(s.address, o.Stamp(), o.Fetched); !ok {
			return
		}
	}
	aliases := t.pool.codec.aliases(key)
	value := t.pool.codec.wrapObject(aliases[0], o, stamp)
	fits := len(value) <= maxItem && o.Size <= int64(t.pool.config.MaxObject)
	if !fits || remaining(o) <= 0 || !t.writeChunks(ctx, o, chunk) {
		// The version that this one replaces must not outlive it.
		t.remove(ctx, key)
		return
	}
	if t.store(ctx, s, key, &memcache.Item{Key: aliases[0], Value: value, Expiration: expiry(remaining(o))}, o.Fetched) {
		for _, alias := range aliases[1:] {
			t.removeOlder(ctx, s, alias, aliases[0], o.Fetched)
		}
		t.writes.Add(1)
	}
}

// writeChunks writes even chunks that are there already, as after a validation:
// they may be sealed with a key that is on its way out.
func (t *Tier) writeChunks(ctx context.Context, o *object.Object, read func(int) *object.Object) bool {
	for index := range o.Chunks() {
		chunk := read(index)
		if chunk == nil {
			return false
		}
		key := t.chunkKey(o, index)
		alias := t.pool.codec.aliases(key)[0]
		item := &memcache.Item{Key: alias, Value: t.pool.codec.wrapObject(alias, chunk, nil), Expiration: chunkExpiry(o)}
		chunk.Release()
		if t.pool.do(ctx, key, func(l *link) error { return l.Set(item) }) != nil {
			return false
		}
	}
	return true
}

// store writes an item unless the server has a copy that was fetched later. A new key costs one round trip.
func (t *Tier) store(ctx context.Context, s *server, key string, item *memcache.Item, fetched int64) bool {
	var old *memcache.Item
	for range maxStoreAttempts {
		err := s.do(ctx, func(l *link) error { return l.replace(old, item) })
		if err == nil {
			return true
		}
		if !answered(err) {
			if refused(err) {
				t.remove(ctx, key)
			}
			return false
		}
		old, err = s.get(ctx, item.Key)
		if err != nil && !errors.Is(err, memcache.ErrCacheMiss) || t.isLater(item.Key, old, fetched) {
			return false
		}
	}
	return false
}

// keyCounts is a multiset of keys.
type keyCounts struct {
	mu     sync.RWMutex
	counts map[string]int
}

func (k *keyCounts) add(key string, delta int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.counts == nil {
		k.counts = make(map[string]int)
	}
	if k.counts[key] += delta; k.counts[key] == 0 {
		delete(k.counts, key)
	}
}

func (k *keyCounts) has(key string) bool {
	k.mu.RLock()
	defer k.mu.RUnlock()
	return k.counts[key] > 0
}
