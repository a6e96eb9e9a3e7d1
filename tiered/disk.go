package tiered

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/disk"
	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/seal"
	"github.com/terrace-cache/terrace/internal/status"
)

// diskTier turns objects into the disk cache's keys and values.
type diskTier struct {
	// cache is replaced only by Store.Reseal.
	cache    atomic.Pointer[disk.Cache]
	size     int64
	maxBody  int64
	memory   *memory
	ledger   *ledger.Ledger
	ring     *seal.Ring
	caughtUp func() bool
	log      *zap.Logger

	damaged atomic.Uint64

	turns [256]sync.Mutex
	// streams has a token for each chunk that is being written outside the queue.
	streams chan struct{}
	// stalled is set from when such a write has taken too long until any write ends.
	stalled atomic.Bool
	// losses is what the last checkpoint saw of the disk's evictions and errors.
	losses uint64
}

// maxBody returns the longest body that the block cache holds with room to spare.
func maxBody(cfg config.Disk, cache *disk.Cache) int64 {
	if cache.MaxValue() < object.ChunkSize+kib {
		return 0
	}
	blocks := int64(cfg.Size) / 100 * int64(100-cfg.BigHashPercent)
	return blocks / 5 * 4
}

// markOf names the key that sealed a copy. One under a retiring key is written again.
func markOf(sealKey uint64) uint64 { return max(sealKey, firstMark) }

func (d *diskTier) mark() uint64 { return markOf(d.ring.Primary()) }

// reader holds what a read would otherwise allocate.
type reader struct {
	names  names
	loan   *loan
	buffer func(n int) []byte
}

var readers = sync.Pool{New: func() any {
	r := new(reader)
	r.buffer = func(n int) []byte {
		if r.loan != nil {
			r.loan.Return()
		}
		r.loan = borrow(n)
		return r.loan.bytes[:n]
	}
	return r
}}

// read returns the disk's copy, which borrows its buffer, and the mark that it was saved under.
func (d *diskTier) read(hash uint64, key string) (*object.Object, uint64) {
	r := readers.Get().(*reader)
	defer readers.Put(r)
	value, name := d.fetch(r, key)
	lent := r.loan
	r.loan = nil
	if name != nil {
		o, env, err := decodeValue(d.ring, name, value)
		if err == nil && o.Key == key && d.trusts(hash, o, env) {
			if lent != nil {
				o.Borrow(lent)
			}
			return o, markOf(env.sealKey)
		}
		if err != nil && !errors.Is(err, seal.ErrUnknownKey) && !errors.Is(err, seal.ErrPlain) && d.damaged.Add(1) == 1 {
			d.log.Warn("an object on disk cannot be read; further ones are only counted", zap.Error(err))
		}
	}
	if lent != nil {
		lent.Return()
	}
	return nil, unsaved
}

// fetch returns the key's value and the name that it lies under, which is nil if there is none.
func (d *diskTier) fetch(r *reader, key string) ([]byte, *seal.Digest) {
	r.names.set(d.ring, key)
	for i := range r.names {
		if value, ok := d.cache.Load().Get(r.names[i][:], r.buffer); ok {
			return value, &r.names[i]
		}
	}
	return nil, nil
}

func (d *diskTier) trusts(hash uint64, o *object.Object, env envelope) bool {
	if env.ledger != d.ledger.ID() {
		return false
	}
	condemned := d.memory.history.of(hash).condemned.Load()
	return !versioned(o) || condemned == 0 || o.Fetched > condemned
}

// serve is read for a lookup. Until the node has caught up on purges it withholds
// responses, but not chunks: those belong to a response that was fetched since.
func (d *diskTier) serve(hash uint64, key string) (*object.Object, uint64) {
	o, mark := d.read(hash, key)
	if o != nil && versioned(o) && !d.caughtUp() {
		o.Release()
		return nil, unsaved
	}
	return o, mark
}

// Get implements tier.
func (d *diskTier) Get(_ context.Context, key []byte) *object.Object {
	hash := d.memory.hash(view(key))
	if d.memory.index.find(hash, view(key)) != nil {
		return nil
	}
	o, _ := d.serve(hash, view(key))
	return o
}

func (d *diskTier) contains(key string) bool {
	r := readers.Get().(*reader)
	defer readers.Put(r)
	r.names.set(d.ring, key)
	for i := range r.names {
		if d.cache.Load().Contains(r.names[i][:]) {
			return true
		}
	}
	return false
}

// confirm resolves a doubtful entry: it stands, unless the disk has a newer copy.
func (d *diskTier) confirm(e *entry) bool {
	if o, _ := d.read(e.hash, e.key); o != nil {
		o.Release()
		if newer(o.Fetched, e.object.Fetched) {
			d.memory.yield(e)
			return false
		}
	}
	e.doubtful.Store(false)
	return true
}

// Stats implements tier.
func (d *diskTier) Stats() status.Tier {
	s := d.cache.Load().Stats()
	s.Name, s.Hits = Disk.String(), 0
	s.Healthy = s.Healthy && !d.stalled.Load()
	s.Errors += d.damaged.Load()
	s.Dropped += d.memory.queue.dropped.Load()
	s.Queued += d.memory.queue.length.Load()
	return s
}
