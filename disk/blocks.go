package disk

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/zeebo/xxh3"

	"github.com/terrace-cache/terrace/internal/vfs"
)

const (
	writeBuffers = 3
	// sealAt is how full a buffer is when it is written: enough to spread the cost of the
	// call, and little enough to be in the processor's cache still.
	sealAt = 512 << 10
)

// A writeBuffer holds whole records that are to be written at a position.
type writeBuffer struct {
	position int64
	data     []byte
}

// blockCache is the engine for large values.
//
// A position counts bytes along the ring and never goes back; its address is the position
// modulo the ring's size. The index has nothing from head to clean, and the buffers hold all
// from written to head. The monitor is taken before a shard of the index.
type blockCache struct {
	ringLayout
	device *device
	index  *index
	seed   uint64

	monitor
	buffers []writeBuffer // oldest first
	filling bool          // the last of them takes more records
	spare   [][]byte
	clean   int64
	wanted  int64 // how far a waiting record needs clean to be

	head, written atomic.Int64 // changed under the monitor
	synced        int64        // the checkpoint's own
	// losses counts failed writes. The place of one may still hold an older record of the
	// same key, so a read or a checkpoint that overlaps it cannot trust what the index said.
	losses atomic.Uint64

	sealed, crowded sync.Cond // wake the writer and the reclaimer
}

func newBlockCache(d *device, layout ringLayout, x *index, seed uint64, head int64) *blockCache {
	b := &blockCache{ringLayout: layout, device: d, index: x, seed: seed}
	b.init()
	b.sealed.L, b.crowded.L = &b.Mutex, &b.Mutex
	b.startAt(head)
	for range writeBuffers {
		b.spare = append(b.spare, vfs.Aligned(int(b.maxRecord))[:0])
	}
	return b
}

// startAt places the head, before the ring is in use.
func (b *blockCache) startAt(head int64) {
	b.clean, b.synced = head, head
	b.head.Store(head)
	b.written.Store(head)
}

// ahead returns how far past a position the address next comes.
func (r ringLayout) ahead(position, address int64) int64 {
	d := address - position%r.size
	if d < 0 {
		d += r.size
	}
	return d
}

func (b *blockCache) put(it *item) error {
	size := recordSize(entryHead + len(it.key) + it.size)
	b.Lock()
	defer b.Unlock()
	err := b.await(b.device.patience.write, func() bool {
		if end := b.end(size) + b.headroom; end > b.clean {
			b.wanted = max(b.wanted, end)
			b.crowded.Signal()
			return false
		}
		return b.hasBuffer(size)
	})
	if err != nil {
		b.index.remove(it.hash)
		return err
	}
	record, at := b.claim(size)
	encodeRecord(record, it, b.seed)
	b.index.set(it.hash, at)
	return nil
}

// start returns where the next record goes if it has this size, and whether that is in the
// buffer being filled. No record, and no buffer, goes round the end of the ring.
func (b *blockCache) start(size int64) (position int64, joins bool) {
	position = b.head.Load()
	if b.filling {
		last := b.buffers[len(b.buffers)-1]
		used := int64(len(last.data))
		if used < sealAt && used+size <= b.maxRecord && last.position%b.size+used+size <= b.size {
			return position, true
		}
		position = alignUp(position, b.block)
	}
	if position%b.size+size > b.size {
		position = alignUp(position, b.size)
	}
	return position, false
}

// end returns how far the ring must be clean to take a record of this size.
func (b *blockCache) end(size int64) int64 {
	position, _ := b.start(size)
	return alignUp(position+size, b.block)
}

// hasBuffer reports whether a buffer has room. It seals one that has not.
func (b *blockCache) hasBuffer(size int64) bool {
	if _, joins := b.start(size); joins {
		return true
	}
	b.seal()
	return len(b.spare) > 0
}

// claim takes the room that end and hasBuffer have found.
func (b *blockCache) claim(size int64) ([]byte, extent) {
	position, joins := b.start(size)
	if !joins {
		n := len(b.spare) - 1
		b.buffers = append(b.buffers, writeBuffer{position, b.spare[n]})
		b.spare, b.filling = b.spare[:n], true
	}
	last := &b.buffers[len(b.buffers)-1]
	used := len(last.data)
	last.data = last.data[:used+int(size)]
	b.head.Store(position + size)
	if b.needsReclaim() {
		b.crowded.Signal()
	}
	return last.data[used:], extent{position % b.size, size}
}

// seal hands the buffer being filled to the writer. It is padded to a whole block, so that no
// later write can tear a block that a checkpoint relies on.
func (b *blockCache) seal() {
	if !b.filling {
		return
	}
	last := &b.buffers[len(b.buffers)-1]
	used := len(last.data)
	last.data = last.data[:alignUp(int64(used), b.block)]
	clear(last.data[used:])
	b.head.Store(last.position + int64(len(last.data)))
	b.filling = false
	b.sealed.Signal()
}

// writeLoop writes sealed buffers, in order.
func (b *blockCache) writeLoop() {
	b.Lock()
	defer b.Unlock()
	for !b.closed {
		if len(b.buffers) == 0 || len(b.buffers) == 1 && b.filling {
			b.sealed.Wait()
			continue
		}
		buffer := b.buffers[0]
		b.Unlock()
		if b.device.writeAt(buffer.data, buffer.position%b.size) != nil {
			b.disown(buffer)
		}
		b.Lock()
		b.buffers = slices.Delete(b.buffers, 0, 1)
		b.spare = append(b.spare, buffer.data[:0])
		b.written.Store(buffer.position + int64(len(buffer.data)))
		b.progress()
	}
}

// disown removes from the index the records of a buffer that could not be written.
func (b *blockCache) disown(buffer writeBuffer) {
	address := buffer.position % b.size
	for data := buffer.data; len(data) >= minRecord; {
		e := firstEntry(data[recordHead:])
		if e == nil {
			break
		}
		size := recordSize(len(e))
		b.index.move(xxh3.HashSeed(e.key(), b.seed), extent{address, size}, extent{})
		address, data = address+size, data[size:]
	}
	b.losses.Add(1)
}

// get reports whether the index knows the key, and gives its value if that could be read.
func (b *blockCache) get(hash uint64, key []byte, buffer func(int) []byte) (value []byte, ok, known bool) {
	for range 2 { // Reclaim may move the record under the first read.
		losses := b.losses.Load()
		at, found := b.index.lookup(hash, hitFlag)
		if !found {
			break
		}
		known = true
		record, err := b.read(at, buffer)
		if err != nil && !errors.Is(err, errDamaged) {
			break
		}
		if b.losses.Load() != losses {
			continue
		}
		if e := decodeRecord(record, b.seed); e != nil && bytes.Equal(e.key(), key) {
			return e.value(), true, true
		}
		if b.index.move(hash, at, extent{}) {
			b.device.damaged(fmt.Errorf("%s: record at %d: %w", blocksName, dataOffset+at.address, errDamaged))
		}
	}
	return nil, false, known
}

// read returns the bytes of an extent, from a write buffer or with one read of the device.
func (b *blockCache) read(at extent, buffer func(int) []byte) ([]byte, error) {
	from, to := at.address, at.address+at.size
	if b.device.direct {
		from, to = alignDown(from, vfs.DirectAlignment), alignUp(to, vfs.DirectAlignment)
	}
	data := buffer(int(to - from))[:to-from]
	skip := at.address - from
	record := data[skip : skip+at.size]
	if written := b.written.Load(); b.ahead(written, at.address) < b.head.Load()-written && b.copyBuffered(record, at) {
		return record, nil
	}
	if err := b.device.readInTurn(data, from, int(skip+at.size)); err != nil {
		return nil, err
	}
	return record, nil
}

func (b *blockCache) copyBuffered(dst []byte, at extent) bool {
	b.Lock()
	defer b.Unlock()
	for _, buffer := range slices.Backward(b.buffers) {
		if offset := at.address - buffer.position%b.size; offset >= 0 && offset+at.size <= int64(len(buffer.data)) {
			copy(dst, buffer.data[offset:])
			return true
		}
	}
	return false
}

// sync makes all records so far durable, and returns the address that follows them.
func (b *blockCache) sync() (head int64, err error) {
	b.Lock()
	b.seal()
	head = b.head.Load()
	err = b.await(b.device.patience.checkpoint, func() bool { return b.written.Load() >= head })
	b.Unlock()
	if err != nil {
		return 0, err
	}
	if err := b.device.sync(); err != nil {
		// Whatever was written since the last sync may never reach the device now.
		b.Lock()
		doubtful := b.head.Load() - b.synced
		b.Unlock()
		b.index.sweep(func(_ uint64, at extent, _ bool) bool { return b.ahead(b.synced, at.address) >= doubtful })
		b.synced = head
		return 0, err
	}
	b.synced = head
	return head % b.size, nil
}

func (b *blockCache) close() {
	b.Lock()
	b.closed = true
	b.progress()
	b.sealed.Signal()
	b.crowded.Signal()
	b.Unlock()
	b.device.close()
}
