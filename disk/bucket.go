package disk

import (
	"bytes"
	"iter"

	"github.com/zeebo/xxh3"
)

const (
	bucketHead  = 12
	summaryHead = 6
	// filterProbes suits 64 bits and the four to nine responses that a 4 KiB bucket holds.
	filterProbes = 4
)

// sealBucket completes an image whose entries have this length.
func sealBucket(image []byte, length int, salt uint64) {
	le.PutUint32(image[8:], uint32(length))
	le.PutUint64(image, xxh3.HashSeed(image[8:bucketHead+length], salt))
	clear(image[bucketHead+length:])
}

// openBucket returns the entries of an image, unless it is damaged.
func openBucket(image []byte, salt uint64) ([]byte, bool) {
	if len(image) < bucketHead {
		return nil, false
	}
	end := bucketHead + int64(le.Uint32(image[8:]))
	if end > int64(len(image)) || xxh3.HashSeed(image[8:end], salt) != le.Uint64(image) {
		return nil, false
	}
	return image[bucketHead:end], true
}

func eachEntry(entries []byte) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		for e := firstEntry(entries); e != nil && yield(e); e = firstEntry(entries) {
			entries = entries[len(e):]
		}
	}
}

func findValue(entries, key []byte) ([]byte, bool) {
	for e := range eachEntry(entries) {
		if bytes.Equal(e.key(), key) {
			return e.value(), true
		}
	}
	return nil, false
}

// A summary is what memory knows of a bucket: the number and length of its entries, and a
// Bloom filter of their keys.
//
// It outranks the bucket. After a crash or a failed write the bucket may hold entries that the
// summary lacks. A Delete passes those by, so they must never be served or carried over.
type summary []byte

func (s summary) count() int64 { return int64(le.Uint16(s)) }

func (s summary) length() int64 { return int64(le.Uint32(s[2:])) }

func (s summary) add(hash uint64, length int) {
	le.PutUint16(s, le.Uint16(s)+1)
	le.PutUint32(s[2:], le.Uint32(s[2:])+uint32(length))
	if filter := s[summaryHead:]; len(filter) > 0 {
		for range filterProbes {
			bit := nextProbe(&hash, filter)
			filter[bit/8] |= 1 << (bit % 8)
		}
	}
}

func (s summary) mayHave(hash uint64) bool {
	if filter := s[summaryHead:]; len(filter) > 0 {
		for range filterProbes {
			if bit := nextProbe(&hash, filter); filter[bit/8]&(1<<(bit%8)) == 0 {
				return false
			}
		}
	}
	return s.count() > 0
}

// nextProbe mixes the low bits of the hash upwards, since the keys of a bucket share the high ones.
func nextProbe(hash *uint64, filter []byte) uint64 {
	*hash *= 0x9e3779b97f4a7c15
	return *hash >> 32 * uint64(8*len(filter)) >> 32
}

// A table is the summaries of all buckets.
type table struct {
	tableLayout
	salt      uint64 // tells this table's buckets from those of any before it
	summaries []byte
}

func newTable(layout tableLayout, salt uint64) *table {
	return &table{layout, salt, make([]byte, layout.buckets*layout.summarySize())}
}

func (t tableLayout) summarySize() int64 { return summaryHead + t.filterSize }

// itemSize is the room that a bucket takes in the index file.
func (t tableLayout) itemSize() int64 { return 4 + t.summarySize() }

func (t *table) summary(bucket int64) summary {
	size := t.summarySize()
	return t.summaries[bucket*size : (bucket+1)*size]
}

func (t *table) saltOf(bucket int64) uint64 { return t.salt + uint64(bucket) }

// load applies the items of a section.
func (t *table) load(items []byte) {
	for size := int(t.itemSize()); len(items) >= size; items = items[size:] {
		if bucket := int64(le.Uint32(items)); bucket < t.buckets {
			copy(t.summary(bucket), items[4:size])
		}
	}
}
