package tiered

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/disk"
	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/memlimit"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/seal"
	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/internal/vfs"
)

// tier is a place where an object may be found.
type tier interface {
	// Get returns the tier's copy, unchecked, or nil. It counts and promotes nothing.
	Get(ctx context.Context, key []byte) *object.Object
	Stats() status.Tier
}

// Shared is the tier that a cluster's nodes have in common. Its faults are misses.
type Shared interface {
	// Get returns the copy under key, with a stamp in this node's ledger, or nil.
	Get(ctx context.Context, key []byte) *object.Object
	// Put and Delete do not wait, and take effect in order. The chunks of a
	// chunked object are read through chunk, which returns nil for a lost one.
	Put(o *object.Object, chunk func(index int) *object.Object)
	Delete(key string)
	Lease(ctx context.Context, key []byte) (release func(), won bool)
	Await(ctx context.Context, key []byte) bool
	Stats() status.Tier
}

// Options are what a Store is made of. Config and Ledger are required.
type Options struct {
	Config *config.Config
	// FS holds the disk tier. Nil means the operating system's.
	FS     vfs.FS
	Ledger *ledger.Ledger
	// Ring seals what is written to disk. Nil has no keys.
	Ring *seal.Ring
	// Shared is nil if there is no Memcached.
	Shared Shared
	// CaughtUp reports whether the ledger has the cluster's purges. Until then the
	// disk and Memcached are misses. Nil means always.
	CaughtUp func() bool
	// GuardProcess makes the store set the runtime's memory limit and pace its
	// collector until Close, and give up objects when the process is short of memory.
	GuardProcess bool
	Log          *zap.Logger
}

// Store is the tiers as one cache. It is safe for concurrent use.
// Times are Unix nanoseconds, and keys passed as bytes are not kept.
type Store struct {
	memory   *memory
	disk     *diskTier // nil if off
	shared   Shared    // nil if off
	tiers    [Sources]tier
	pager    *pager // nil if off
	ledger   *ledger.Ledger
	caughtUp func() bool
	log      *zap.Logger
	ring     *seal.Ring
	// files says where the disk tier lies, even if it is off.
	files disk.Options

	promoter promoter
	// order makes a key's writes reach Memcached's queue in the order that memory took them.
	order    [64]sync.Mutex
	doubts   chan *entry
	reserved atomic.Int64

	stop       chan struct{}
	background sync.WaitGroup
	unguard    func()
	close      func() error
}

// Open starts a store, with the disk tier in the folder "cache" of the data directory.
func Open(opts Options) (*Store, error) {
	if opts.Config == nil || opts.Ledger == nil {
		return nil, errors.New("tiered: a store needs a config and a ledger")
	}
	cfg := opts.Config
	s := &Store{
		shared: opts.Shared, ledger: opts.Ledger, caughtUp: opts.CaughtUp, log: opts.Log, ring: opts.Ring,
		stop: make(chan struct{}), unguard: func() {},
	}
	s.close = sync.OnceValue(s.shutDown)
	if s.caughtUp == nil {
		s.caughtUp = func() bool { return true }
	}
	if s.log == nil {
		s.log = zap.NewNop()
	}
	s.files = disk.Options{FS: cmp.Or(opts.FS, vfs.OS), Dir: filepath.Join(cfg.DataDir, "cache"), Config: cfg.Disk, Log: s.log}
	var q *queue
	if cfg.Disk.Size > 0 {
		q = newQueue(int64(cfg.Memory.Size), cfg.Disk.AdmitProbability)
	}
	var err error
	if s.memory, err = newMemory(cfg.Memory, q); err != nil {
		return nil, err
	}
	s.tiers[Memory], s.tiers[Memcached] = s.memory, s.shared
	if q == nil {
		s.Reseal()
		s.reportUnusedFiles()
	} else if err := s.openDisk(); err != nil {
		s.memory.close()
		return nil, err
	}
	if s.pager = newPager(s.memory, s.log); s.pager != nil {
		s.background.Go(func() { s.pager.run(s.stop) })
	}
	s.background.Go(func() { s.memory.accesses.report(func(hash uint64) { s.memory.policy.Get(hash) }, s.stop) })
	s.background.Go(s.upkeep)
	if opts.GuardProcess {
		s.unguard = memlimit.Watch(guarded{s})
	}
	return s, nil
}

func (s *Store) openDisk() error {
	cfg := s.files.Config
	cache, err := disk.Open(s.files)
	if err != nil {
		return err
	}
	workers := max(cfg.Workers, 1)
	s.disk = &diskTier{
		size: int64(cfg.Size), maxBody: maxBody(cfg, cache), memory: s.memory, ledger: s.ledger, ring: s.ring,
		caughtUp: s.caughtUp, log: s.log, streams: make(chan struct{}, workers),
	}
	s.disk.cache.Store(cache)
	s.Reseal()
	s.tiers[Disk] = s.disk
	for range workers {
		s.background.Go(s.disk.work)
	}
	if s.shared != nil {
		s.doubts = make(chan *entry, maxDoubts)
		s.background.Go(s.settleDoubts)
	}
	if cfg.Checkpoint > 0 {
		s.background.Go(func() { s.disk.checkpointEvery(cfg.Checkpoint.Std(), s.stop) })
	}
	return nil
}

// Close writes what only memory holds, and closes the disk tier. It leaves Shared
// and the ledger open. Afterwards nothing more is stored.
func (s *Store) Close() error { return s.close() }

func (s *Store) shutDown() (err error) {
	s.memory.freeze()
	close(s.stop)
	s.background.Wait()
	if s.disk != nil {
		s.disk.flush()
		err = s.disk.cache.Load().Close()
	}
	s.unguard()
	s.memory.close()
	if s.pager != nil {
		s.pager.arena.Close()
	}
	return err
}

// Stats describes the tiers that are on, fastest first. Hits are the caller's to count.
func (s *Store) Stats() []status.Tier {
	var stats []status.Tier
	for _, t := range s.tiers {
		if t != nil {
			stats = append(stats, t.Stats())
		}
	}
	return stats
}

// Reserve claims n bytes for the buffers of a fetch. It reports false if those would
// then exceed their share: a quarter of memory.size, plus 16 MiB. Claims of up to
// 64 KiB have 4 MiB more, so that large downloads cannot keep pages from being stored.
func (s *Store) Reserve(n int64) bool {
	if n <= 64*kib {
		return s.reserve(n, s.bufferShare()+4*mib)
	}
	return s.reserve(n, s.bufferShare())
}

// ReserveSpare is Reserve for what a slow client may hold and can do without. It
// leaves half of the share to fetches.
func (s *Store) ReserveSpare(n int64) bool { return s.reserve(n, s.bufferShare()/2) }

func (s *Store) bufferShare() int64 { return s.memory.size/4 + 16*mib }

func (s *Store) reserve(n, limit int64) bool {
	for {
		old := s.reserved.Load()
		if n > limit-old {
			return false
		}
		if s.reserved.CompareAndSwap(old, old+n) {
			return true
		}
	}
}

// Unreserve gives back what Reserve or ReserveSpare granted.
func (s *Store) Unreserve(n int64) { s.reserved.Add(-n) }

// HasShared reports whether there is a Memcached tier.
func (s *Store) HasShared() bool { return s.shared != nil }

// Lease asks to be the one node that fetches key. With no Memcached it is always won.
func (s *Store) Lease(ctx context.Context, key []byte) (release func(), won bool) {
	if !s.sharing() {
		return func() {}, true
	}
	return s.shared.Lease(ctx, key)
}

// Await follows a lost Lease, and reports whether its holder finished in time.
func (s *Store) Await(ctx context.Context, key []byte) bool {
	return s.shared == nil || s.shared.Await(ctx, key)
}

// sharing reports whether Memcached may be read.
func (s *Store) sharing() bool { return s.shared != nil && s.caughtUp() }
