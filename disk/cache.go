package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"
	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/internal/vfs"
)

// Options configures a Cache.
type Options struct {
	// FS is the file system. Nil means the operating system's.
	FS vfs.FS
	// Dir is created if it is missing. The caller sees to it that no other process uses it.
	Dir string
	// Config gives the geometry. Its Workers, AdmitProbability and Checkpoint are the caller's.
	Config config.Disk
	// Log gets faults, one line in ten seconds at most. Nil discards them.
	Log *zap.Logger
}

// Cache maps keys of 1 to 255 bytes to values. It is safe for concurrent use.
type Cache struct {
	folder   *folder
	geometry geometry
	seed     uint64
	blocks   *blockCache // nil if off
	small    *bigHash    // nil if off
	rehash   atomic.Pointer[rehash]

	// keyLocks order the writers of a key across the engines, and come before the engines'
	// locks. Readers do not take them.
	keyLocks [256]sync.Mutex
	images   sync.Pool // of *scratch, for Contains

	changed    atomic.Bool   // since the last checkpoint began
	saving     chan struct{} // held by the checkpoint under way; guards the next two
	saved      manifest
	appendable bool

	hits, writes, dropped atomic.Uint64

	closed   atomic.Bool // Close has begun
	released atomic.Bool // Close has ended: the folder may be another's
}

// Open resumes from the last checkpoint in the folder, whatever geometry that had. It fails
// only if the disk is too small or a file has a newer format, and then changes nothing. Damage
// and device errors are logged, and cost what they touch.
func Open(o Options) (*Cache, error) { return open(o, defaultPatience) }

func open(o Options, p patience) (*Cache, error) {
	g, err := newGeometry(o.Config)
	if err != nil {
		return nil, err
	}
	f := newFolder(o, p)
	names, _ := f.fs.ReadDir(f.dir) // Opening the engines' files reports a folder that is unusable.
	if err := f.refuseNewer(names); err != nil {
		return nil, err
	}
	m, x, t := f.restore()
	f.tidy(names, m, g)

	c := &Cache{folder: f, geometry: g, seed: m.seed, saving: make(chan struct{}, 1)}
	c.images.New = func() any { return new(scratch) }
	c.changed.Store(true) // The index file may hold more than was taken from it.
	if g.ring.size > 0 {
		c.blocks = f.restoreBlocks(m, x, g.ring, o.Config.DirectIO)
		go c.blocks.writeLoop()
		go c.blocks.reclaimLoop()
	}
	var r *rehash
	if t.tableLayout != g.table || t.buckets == 0 {
		r, t = f.retireTable(t, m.seed), newTable(g.table, rand.Uint64())
	}
	if t.buckets > 0 {
		d := f.newDevice(bucketsName, bucketsKind, t.buckets*t.bucketSize, o.Config.DirectIO)
		c.small = newBigHash(d, t, m.seed, g.maxSmall)
		for i := range c.small.stripes {
			go c.small.stripes[i].writeLoop()
		}
	}
	c.saved = manifest{seed: m.seed, ringSize: g.ring.size, salt: t.salt, table: g.table, indexID: m.indexID}
	if r != nil {
		c.rehash.Store(r)
		go c.runRehash(r)
		select {
		case <-r.done:
		case <-time.After(p.rehash):
		}
	}
	return c, nil
}

// MaxValue returns the length of the longest value that Put takes. It is less on a disk of a
// few megabytes, and with the block cache off.
func (c *Cache) MaxValue() int { return c.geometry.maxValue }

func (c *Cache) keyLock(hash uint64) *sync.Mutex { return &c.keyLocks[hash%uint64(len(c.keyLocks))] }

// Put stores a copy of the parts, joined, which can be read at once. Whether or not it
// succeeds, the key's earlier value is gone. When the write buffers are full it waits for
// the device, for five seconds at most in each engine. A write that fails later shows in Stats.
func (c *Cache) Put(key []byte, parts ...[]byte) error {
	if len(key) == 0 || len(key) > maxKey {
		return fmt.Errorf("a key of %d bytes: it must have 1 to %d", len(key), maxKey)
	}
	if c.closed.Load() {
		return errClosed
	}
	it := item{hash: xxh3.HashSeed(key, c.seed), key: key, parts: parts}
	for _, part := range parts {
		it.size += len(part)
	}
	lock := c.beginChange(it.hash)
	err := c.store(&it)
	lock.Unlock()
	if err == nil {
		c.writes.Add(1)
	} else if errors.Is(err, errStalled) {
		c.dropped.Add(1)
		c.folder.wrote(err)
	}
	return err
}

// beginChange returns the key's lock, held.
func (c *Cache) beginChange(hash uint64) *sync.Mutex {
	lock := c.keyLock(hash)
	lock.Lock()
	if r := c.rehash.Load(); r != nil {
		r.supersede(hash)
	}
	return lock
}

// store takes the key out of one engine before it puts it in the other; see saveEngines.
func (c *Cache) store(it *item) error {
	defer c.changed.Store(true)
	switch {
	case it.size > c.geometry.maxValue:
		c.remove(it.hash, it.key)
		return fmt.Errorf("a value of %d bytes: this disk takes up to %d", it.size, c.geometry.maxValue)
	case it.size <= c.geometry.maxSmall:
		if c.blocks != nil {
			c.blocks.index.remove(it.hash)
		}
		return c.small.put(it)
	default:
		if c.small != nil {
			c.small.remove(it.hash, it.key)
		}
		return c.blocks.put(it)
	}
}

// Delete removes a key. It takes effect even if the device fails or hangs.
func (c *Cache) Delete(key []byte) error {
	if c.closed.Load() {
		return errClosed
	}
	if len(key) == 0 || len(key) > maxKey {
		return nil
	}
	hash := xxh3.HashSeed(key, c.seed)
	defer c.beginChange(hash).Unlock()
	c.remove(hash, key)
	c.changed.Store(true)
	return nil
}

func (c *Cache) remove(hash uint64, key []byte) {
	if c.small != nil {
		c.small.remove(hash, key)
	}
	if c.blocks != nil {
		c.blocks.index.remove(hash)
	}
}

// Get returns a key's value, verified, with one read of the device and no allocation.
//
// It calls buffer only if there is something to read, and at most twice. Buffer returns n
// bytes that start at a multiple of 4096 in memory, and the value lies in the last of them.
//
// At most 64 reads are in flight, and each lasts as long as the device takes. A Get that finds
// no turn within half a second is a miss, and so at once are those after it, until a read ends.
func (c *Cache) Get(key []byte, buffer func(n int) []byte) (value []byte, ok bool) {
	if c.closed.Load() {
		return nil, false
	}
	hash, known := xxh3.HashSeed(key, c.seed), false
	if c.blocks != nil {
		value, ok, known = c.blocks.get(hash, key, buffer)
	}
	if !known && c.small != nil {
		value, ok = c.small.get(hash, key, buffer)
	}
	if ok {
		c.hits.Add(1)
	}
	return value, ok
}

// Contains reports whether the cache holds a key, and does not count as a hit. It takes the
// index's word for a large value, and reads the bucket of a small one.
func (c *Cache) Contains(key []byte) bool {
	if c.closed.Load() {
		return false
	}
	hash, ok := xxh3.HashSeed(key, c.seed), false
	if c.blocks != nil {
		_, ok = c.blocks.index.lookup(hash, 0)
	}
	if !ok && c.small != nil {
		image := c.images.Get().(*scratch)
		_, ok = c.small.get(hash, key, image.bytes)
		c.images.Put(image)
	}
	return ok
}

// Stats returns the cache's counters. It is healthy unless its last read or last write failed.
// A small value counts among Objects and Bytes once it is written, and as Queued until then.
func (c *Cache) Stats() status.Tier {
	f, g := c.folder, c.geometry
	s := status.Tier{
		Name: "disk", Healthy: !f.readsFail.Load() && !f.writesFail.Load(),
		Capacity: g.ring.size + g.table.buckets*g.table.bucketSize,
		Hits:     c.hits.Load(), Writes: c.writes.Load(), Dropped: c.dropped.Load(),
		Evictions: f.evictions.Load(), Errors: f.errors.Load(),
	}
	if c.small != nil {
		s.Objects, s.Bytes, s.Queued = c.small.totals()
	}
	if c.blocks != nil {
		objects, bytes := c.blocks.index.totals()
		s.Objects, s.Bytes = s.Objects+objects, s.Bytes+bytes
	}
	return s
}

// Close makes a last checkpoint, returns its error, and releases the files. After it every
// key is a miss, and a further Close does nothing.
func (c *Cache) Close() error {
	if c.closed.Swap(true) {
		return nil
	}
	if r := c.rehash.Load(); r != nil {
		select {
		case <-r.done:
		case <-time.After(c.folder.patience.write):
		}
	}
	err := c.checkpoint()
	if errors.Is(err, errWriteLost) {
		err = c.checkpoint() // The rest can still be saved.
	}
	c.release()
	return err
}

// Erase closes the cache and removes its files, and leaves any others in the folder. It waits
// up to 30 seconds for a checkpoint under way.
func (c *Cache) Erase() error {
	f := c.folder
	c.release()
	select {
	case c.saving <- struct{}{}:
		defer func() { <-c.saving }()
	case <-time.After(f.patience.checkpoint):
		return errStalled
	}
	return f.erase()
}

// Erase removes the files of a cache that is not open, and leaves any others in the folder.
// It changes nothing if a file has a newer format.
func Erase(o Options) error {
	f := newFolder(o, defaultPatience)
	names, err := f.fs.ReadDir(f.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := f.refuseNewer(names); err != nil {
		return err
	}
	return f.erase()
}

// release ends the goroutines, without waiting for any that the device holds.
func (c *Cache) release() {
	c.closed.Store(true)
	c.released.Store(true)
	if c.blocks != nil {
		c.blocks.close()
	}
	if c.small != nil {
		c.small.close()
	}
}
