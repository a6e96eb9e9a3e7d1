package disk

import (
	"bytes"
	"errors"
	"fmt"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/terrace-cache/terrace/internal/vfs"
)

const (
	// stripeCount is how many buckets can be written at once.
	stripeCount = 8
	// A stripe queues this many changes, or fewer if they could pass queueBytes.
	queueLength = 64
	queueBytes  = 256 << 10

	noBucket = -1

	unsavedBucket  = 1 // its summary has changed since the index file got it
	unsyncedBucket = 2 // the index file got it, and the sync is still to come
)

// bigHash is the engine for small values.
type bigHash struct {
	*table
	device  *device
	seed    uint64
	states  []byte // by bucket
	stripes [stripeCount]stripe
}

// A change puts an entry in a bucket, or removes its key.
type change struct {
	hash    uint64
	entry   entry
	removes bool
}

// A stripe guards every eighth bucket's summary and state, and writes those buckets.
type stripe struct {
	*bigHash
	first int64

	monitor
	queued       sync.Cond
	queue        []change // a ring; a change stays until its bucket is written
	done, issued int

	writing int64  // the bucket that image is on its way to
	image   []byte // readers take it from here meanwhile
	spoiled bool   // that bucket has been forgotten since
	writes  uint64 // begun

	objects, bytes int64
}

func newBigHash(d *device, t *table, seed uint64, maxSmall int) *bigHash {
	h := &bigHash{table: t, device: d, seed: seed, states: make([]byte, t.buckets)}
	for i := range h.stripes {
		s := &h.stripes[i]
		s.bigHash, s.first, s.writing = h, int64(i), noBucket
		s.init()
		s.queued.L = &s.Mutex
		s.queue = make([]change, clamp(queueBytes/(maxSmall+maxKey), 1, queueLength))
		s.image = vfs.Aligned(int(t.bucketSize))
		for bucket := s.first; bucket < t.buckets; bucket += stripeCount {
			s.objects += t.summary(bucket).count()
			s.bytes += t.summary(bucket).length()
		}
	}
	return h
}

func (h *bigHash) lock(hash uint64) (*stripe, int64) {
	bucket := h.home(hash)
	s := &h.stripes[bucket%stripeCount]
	s.Lock()
	return s, bucket
}

func (h *bigHash) put(it *item) error {
	s, bucket := h.lock(it.hash)
	defer s.Unlock()
	return s.enqueue(bucket, it, false)
}

// remove cannot fail: if the device does not keep up, the whole bucket is forgotten.
func (h *bigHash) remove(hash uint64, key []byte) {
	s, bucket := h.lock(hash)
	defer s.Unlock()
	if s.mayHave(bucket, hash, key) {
		if err := s.enqueue(bucket, &item{hash: hash, key: key}, true); errors.Is(err, errStalled) {
			h.device.wrote(err)
		}
	}
}

func (s *stripe) enqueue(bucket int64, it *item, removes bool) error {
	if err := s.await(s.device.patience.write, func() bool { return s.issued-s.done < len(s.queue) }); err != nil {
		// The key's older form must go all the same.
		if c := s.latest(it.hash, it.key); c != nil {
			c.removes = true
			s.forget(bucket)
		} else if s.summary(bucket).mayHave(it.hash) {
			s.forget(bucket)
		}
		return err
	}
	c := &s.queue[s.issued%len(s.queue)]
	*c = change{it.hash, it.appendEntry(c.entry[:0]), removes}
	s.issued++
	s.queued.Signal()
	return nil
}

// latest returns the last change to a key that is still queued, or nil.
func (s *stripe) latest(hash uint64, key []byte) *change {
	for i := s.issued - 1; i >= s.done; i-- {
		if c := &s.queue[i%len(s.queue)]; c.hash == hash && bytes.Equal(c.entry.key(), key) {
			return c
		}
	}
	return nil
}

func (s *stripe) mayHave(bucket int64, hash uint64, key []byte) bool {
	if c := s.latest(hash, key); c != nil {
		return !c.removes
	}
	return s.summary(bucket).mayHave(hash)
}

// describe replaces a bucket's summary. Nil describes an empty one.
func (s *stripe) describe(bucket int64, with summary) {
	current := s.summary(bucket)
	s.objects, s.bytes = s.objects-current.count(), s.bytes-current.length()
	clear(current)
	copy(current, with)
	s.objects, s.bytes = s.objects+current.count(), s.bytes+current.length()
	s.states[bucket] |= unsavedBucket
}

// forget empties a bucket without the device's help.
func (s *stripe) forget(bucket int64) {
	s.describe(bucket, nil)
	s.spoiled = s.spoiled || bucket == s.writing
}

func (h *bigHash) get(hash uint64, key []byte, buffer func(int) []byte) ([]byte, bool) {
	s, bucket := h.lock(hash)
	worthReading := s.mayHave(bucket, hash, key)
	s.Unlock()
	if !worthReading {
		return nil, false
	}
	image := buffer(int(h.bucketSize))[:h.bucketSize]
	for range 3 { // A write that begins during the read can tear it.
		s.Lock()
		value, ok, answered := s.recall(bucket, hash, key, image)
		writes := s.writes
		s.Unlock()
		if answered {
			return value, ok
		}
		err := h.device.readInTurn(image, bucket*h.bucketSize, len(image))
		if err != nil && !errors.Is(err, errDamaged) {
			break
		}
		if entries, ok := openBucket(image, h.saltOf(bucket)); ok && err == nil {
			return findValue(entries, key)
		}
		s.Lock()
		damaged := s.writes == writes
		if damaged {
			s.forget(bucket)
		}
		s.Unlock()
		if damaged {
			h.reportDamage(bucket)
			break
		}
	}
	return nil, false
}

// recall answers from memory if it can. The value is copied to dst.
func (s *stripe) recall(bucket int64, hash uint64, key, dst []byte) (value []byte, ok, answered bool) {
	switch c := s.latest(hash, key); {
	case c != nil:
		value, ok = c.entry.value(), !c.removes
	case !s.summary(bucket).mayHave(hash):
	case bucket == s.writing:
		value, ok = findValue(s.image[bucketHead:], key)
	default:
		return nil, false, false
	}
	if !ok {
		return nil, false, true
	}
	return dst[:copy(dst, value)], true, true
}

func (h *bigHash) reportDamage(bucket int64) {
	h.device.damaged(fmt.Errorf("%s: bucket %d: %w", h.device.name, bucket, errDamaged))
}

// load reads a bucket's entries into image. One that cannot be read has none.
func (h *bigHash) load(bucket int64, image []byte) []byte {
	err := h.device.readAt(image, bucket*h.bucketSize, len(image))
	if err != nil && !errors.Is(err, errDamaged) {
		return nil
	}
	entries, ok := openBucket(image, h.saltOf(bucket))
	if !ok || err != nil {
		h.reportDamage(bucket)
		return nil
	}
	return entries
}

// writeLoop applies the queued changes, in order.
func (s *stripe) writeLoop() {
	old, next := vfs.Aligned(int(s.bucketSize)), make(summary, s.summarySize())
	s.Lock()
	defer s.Unlock()
	for !s.closed {
		if s.done == s.issued {
			s.queued.Wait()
			continue
		}
		c := &s.queue[s.done%len(s.queue)]
		bucket := s.home(c.hash)
		var entries []byte
		if s.summary(bucket).count() > 0 {
			s.Unlock()
			entries = s.load(bucket, old)
			s.Lock()
		}
		s.compose(bucket, entries, c, next)
		s.writing, s.spoiled = bucket, false
		s.writes++
		s.Unlock()
		// Even a removal that found nothing is written. After a failed sync, perhaps by an
		// earlier process, the device may hold a key that a read does not show.
		err := s.device.writeAt(s.image, bucket*s.bucketSize)
		s.Lock()
		// The summary follows the write, so a checkpoint never saves one ahead of its bucket.
		if err != nil || s.spoiled {
			s.describe(bucket, nil)
		} else {
			s.describe(bucket, next)
		}
		s.writing = noBucket
		s.done++
		s.progress()
	}
}

// compose builds the bucket's next image and summary. It overwrites entries.
func (s *stripe) compose(bucket int64, entries []byte, c *change, next summary) {
	kept, known := entries[:0], s.summary(bucket)
	for e := range eachEntry(entries) {
		if !bytes.Equal(e.key(), c.entry.key()) && known.mayHave(xxh3.HashSeed(e.key(), s.seed)) {
			kept = append(kept, e...)
		}
	}
	added := c.entry
	if c.removes {
		added = nil
	}
	for bucketHead+len(kept)+len(added) > len(s.image) {
		kept = kept[len(firstEntry(kept)):]
		s.device.evictions.Add(1)
	}
	entries = append(append(s.image[bucketHead:bucketHead], kept...), added...)
	clear(next)
	for e := range eachEntry(entries) {
		next.add(xxh3.HashSeed(e.key(), s.seed), len(e))
	}
	sealBucket(s.image, len(entries), s.saltOf(bucket))
}

// save waits for the changes queued so far, and then gives the journal the summaries that
// have changed, or all of them.
func (s *stripe) save(j *journal, whole bool) error {
	const bucketsPerSection = 4096 // bounds how long the lock is held
	s.Lock()
	issued := s.issued
	err := s.await(s.device.patience.checkpoint, func() bool { return s.done >= issued })
	s.Unlock()
	for bucket := s.first; bucket < s.buckets && err == nil; {
		items := j.items[:0]
		s.Lock()
		for end := min(s.buckets, bucket+bucketsPerSection*stripeCount); bucket < end; bucket += stripeCount {
			changed := s.states[bucket]&unsavedBucket != 0
			if changed {
				s.states[bucket] = unsyncedBucket
			}
			if whole && s.summary(bucket).count() > 0 || !whole && changed {
				items = append(le.AppendUint32(items, uint32(bucket)), s.summary(bucket)...)
			}
		}
		s.Unlock()
		if len(items) > 0 {
			err = j.add(filterSection, byte(s.first), items)
		}
	}
	return err
}

// sync makes the buckets written so far durable. If it fails, the device may go back to an
// older form of any that was written since the last sync, so those are forgotten.
func (h *bigHash) sync() error {
	err := h.device.sync()
	for i := range h.stripes {
		s := &h.stripes[i]
		s.Lock()
		for bucket := s.first; bucket < h.buckets; bucket += stripeCount {
			if err != nil && (h.states[bucket] != 0 || bucket == s.writing) {
				s.forget(bucket)
			}
			h.states[bucket] &^= unsyncedBucket
		}
		s.Unlock()
	}
	return err
}

func (h *bigHash) totals() (objects, bytes, queued int64) {
	for i := range h.stripes {
		s := &h.stripes[i]
		s.Lock()
		objects, bytes, queued = objects+s.objects, bytes+s.bytes, queued+int64(s.issued-s.done)
		s.Unlock()
	}
	return objects, bytes, queued
}

func (h *bigHash) close() {
	for i := range h.stripes {
		s := &h.stripes[i]
		s.Lock()
		s.closed = true
		s.progress()
		s.queued.Signal()
		s.Unlock()
	}
	h.device.close()
}
