package disk

import "github.com/zeebo/xxh3"

const (
	entryHead  = 5
	recordHead = 8

	// granule is the unit of a record's address and size.
	granule = 128
	// minRecord bounds the number of records, which keeps the index files within 5% of the ring.
	minRecord = 1024
)

// An item is a key and the parts of its value, on their way to an engine.
type item struct {
	hash  uint64
	key   []byte
	parts [][]byte
	size  int // of the value
}

func (it *item) appendEntry(dst []byte) []byte {
	dst = le.AppendUint32(append(dst, byte(len(it.key))), uint32(it.size))
	dst = append(dst, it.key...)
	for _, part := range it.parts {
		dst = append(dst, part...)
	}
	return dst
}

// An entry is an encoded key and value, whose lengths have been checked.
type entry []byte

// firstEntry returns the entry that data starts with, or nil.
func firstEntry(data []byte) entry {
	if len(data) < entryHead || data[0] == 0 {
		return nil
	}
	size := entryHead + int64(data[0]) + int64(le.Uint32(data[1:]))
	if size > int64(len(data)) {
		return nil
	}
	return entry(data[:size:size])
}

func (e entry) key() []byte { return e[entryHead : entryHead+int(e[0])] }

func (e entry) value() []byte { return e[entryHead+int(e[0]):] }

// recordSize is the room in the ring that an entry of this length takes.
func recordSize(entryLength int) int64 {
	return max(minRecord, alignUp(int64(recordHead+entryLength), granule))
}

// encodeRecord fills dst, which has the record's size. The seed is secret, so that no value
// can hold something that passes for a record.
func encodeRecord(dst []byte, it *item, seed uint64) {
	end := len(it.appendEntry(dst[:recordHead]))
	le.PutUint64(dst, xxh3.HashSeed(dst[recordHead:end], seed))
	clear(dst[end:])
}

// decodeRecord returns the entry of the record that data starts with, or nil if it is damaged.
func decodeRecord(data []byte, seed uint64) entry {
	if len(data) < recordHead {
		return nil
	}
	e := firstEntry(data[recordHead:])
	if e == nil || xxh3.HashSeed(e, seed) != le.Uint64(data) {
		return nil
	}
	return e
}
