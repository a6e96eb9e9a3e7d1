package disk

import (
	"slices"
	"sync"
)

const (
	shardCount = 256
	slotSize   = 12

	addressBits = 36
	sizeBits    = 14
	flagBits    = 2

	hitFlag     = 1 // read since it was written
	unsavedFlag = 2 // not yet in the index file

	// The longest record's size must fit a slot.
	_ = uint(granule<<sizeBits - 2*minRecord - maxValue)
)

// An extent is a record's place in the ring.
type extent struct{ address, size int64 }

// A slot is 44 bits of a key's hash, an extent and two flags, as the package comment draws
// it. The shard gives 8 more bits of the hash. It is empty if its size is 0.
type slot struct{ tag, low, high uint32 }

// slotID is the part of a hash that a slot holds.
func slotID(hash uint64) uint64 { return hash << 8 >> 20 }

func newSlot(id uint64, at extent, flags uint32) slot {
	word := (id<<addressBits|uint64(at.address/granule))<<sizeBits | uint64(at.size/granule)
	word <<= flagBits
	return slot{tag: uint32(id >> 12), low: uint32(word) | flags, high: uint32(word >> 32)}
}

func (s slot) id() uint64 { return uint64(s.tag)<<12 | uint64(s.high>>20) }

func (s slot) empty() bool { return s.low>>flagBits&(1<<sizeBits-1) == 0 }

func (s slot) extent() extent {
	word := (uint64(s.high)<<32 | uint64(s.low)) >> flagBits
	return extent{
		address: int64(word>>sizeBits&(1<<addressBits-1)) * granule,
		size:    int64(word&(1<<sizeBits-1)) * granule,
	}
}

func (s slot) append(dst []byte) []byte {
	return le.AppendUint32(le.AppendUint32(le.AppendUint32(dst, s.tag), s.low&^(hitFlag|unsavedFlag)), s.high)
}

func decodeSlot(data []byte) slot {
	return slot{le.Uint32(data), le.Uint32(data[4:]) &^ (hitFlag | unsavedFlag), le.Uint32(data[8:])}
}

// A slotTable is a Robin Hood hash table. It holds no pointers, and grows in small steps so
// that it stays about nine tenths full.
type slotTable struct {
	slots []slot
	count int
	bytes int64
}

func (t *slotTable) home(tag uint32) int { return int(uint64(tag) * uint64(len(t.slots)) >> 32) }

func (t *slotTable) next(i int) int {
	if i++; i == len(t.slots) {
		return 0
	}
	return i
}

// displacement is how far slot i is from its home.
func (t *slotTable) displacement(i int) int {
	d := i - t.home(t.slots[i].tag)
	if d < 0 {
		d += len(t.slots)
	}
	return d
}

// find returns the position of id, or -1.
func (t *slotTable) find(id uint64) int {
	if t.count == 0 {
		return -1
	}
	for i, d := t.home(uint32(id>>12)), 0; !t.slots[i].empty() && t.displacement(i) >= d; i, d = t.next(i), d+1 {
		if t.slots[i].id() == id {
			return i
		}
	}
	return -1
}

func (t *slotTable) set(s slot) {
	t.bytes += s.extent().size
	if i := t.find(s.id()); i >= 0 {
		t.bytes -= t.slots[i].extent().size
		t.slots[i] = s
		return
	}
	t.reserve(1)
	t.place(s)
	t.count++
}

func (t *slotTable) place(s slot) {
	i := t.home(s.tag)
	for d := 0; !t.slots[i].empty(); i, d = t.next(i), d+1 {
		if other := t.displacement(i); other < d {
			s, t.slots[i], d = t.slots[i], s, other
		}
	}
	t.slots[i] = s
}

// removeAt moves the slots that follow back, so another may now be at i.
func (t *slotTable) removeAt(i int) {
	t.count--
	t.bytes -= t.slots[i].extent().size
	for j := t.next(i); !t.slots[j].empty() && t.displacement(j) > 0; i, j = j, t.next(j) {
		t.slots[i] = t.slots[j]
	}
	t.slots[i] = slot{}
}

func (t *slotTable) reserve(more int) {
	if n := t.count + more; n*16 >= len(t.slots)*15 {
		t.resize(n)
	}
}

func (t *slotTable) shrink() {
	if len(t.slots) > 64 && t.count*3 < len(t.slots)*2 {
		t.resize(t.count)
	}
}

func (t *slotTable) resize(n int) {
	old := t.slots
	t.slots = slices.Grow([]slot(nil), n+n/8+4)
	t.slots = t.slots[:cap(t.slots)] // The allocator rounds up; use what it gave.
	for _, s := range old {
		if !s.empty() {
			t.place(s)
		}
	}
}

// A shard is a locked table that remembers how it differs from the index file.
type shard struct {
	sync.Mutex
	slotTable
	removed []uint64 // ids
	tracked bool     // removed is complete; if not, the shard is saved whole
}

func (s *shard) drop(i int) {
	if s.tracked && len(s.removed) < s.count/8+16 {
		s.removed = append(s.removed, s.slots[i].id())
	} else {
		s.tracked, s.removed = false, nil
	}
	s.removeAt(i)
}

// save appends the shard's changes, or all of it, and returns the kind of section that is.
func (s *shard) save(dst []byte, whole bool) ([]byte, byte) {
	s.Lock()
	defer s.Unlock()
	kind := byte(shardSection)
	if !whole && s.tracked {
		kind = deltaSection
		for _, id := range s.removed {
			dst = newSlot(id, extent{}, 0).append(dst)
		}
	}
	for i, slot := range s.slots {
		if !slot.empty() && (kind == shardSection || slot.low&unsavedFlag != 0) {
			dst = slot.append(dst)
			s.slots[i].low &^= unsavedFlag
		}
	}
	s.tracked, s.removed = true, nil
	return dst, kind
}

// load applies the items of a section, before the shard is shared.
func (s *shard) load(items []byte) {
	// Slots come in the order of their homes, which would pile up in a table that had to grow.
	s.reserve(len(items) / slotSize)
	for ; len(items) >= slotSize; items = items[slotSize:] {
		if slot := decodeSlot(items); !slot.empty() {
			s.set(slot)
		} else if i := s.find(slot.id()); i >= 0 {
			s.removeAt(i)
		}
	}
}

// An index maps 52 bits of a key's hash to its record. Keys that agree in them replace each
// other, and the key in the record tells which is there.
type index [shardCount]shard

func (x *index) lock(hash uint64) *shard {
	s := &x[hash>>56]
	s.Lock()
	return s
}

// lookup finds a record, and gives it the flags.
func (x *index) lookup(hash uint64, flags uint32) (extent, bool) {
	s := x.lock(hash)
	defer s.Unlock()
	i := s.find(slotID(hash))
	if i < 0 {
		return extent{}, false
	}
	s.slots[i].low |= flags
	return s.slots[i].extent(), true
}

func (x *index) set(hash uint64, at extent) {
	s := x.lock(hash)
	defer s.Unlock()
	s.set(newSlot(slotID(hash), at, unsavedFlag))
}

func (x *index) remove(hash uint64) {
	s := x.lock(hash)
	defer s.Unlock()
	if i := s.find(slotID(hash)); i >= 0 {
		s.drop(i)
	}
}

// move points the hash to another extent, or to none if that is zero, provided that it still
// points to from.
func (x *index) move(hash uint64, from, to extent) bool {
	s := x.lock(hash)
	defer s.Unlock()
	i := s.find(slotID(hash))
	switch {
	case i < 0 || s.slots[i].extent() != from:
		return false
	case to == extent{}:
		s.drop(i)
	default:
		s.set(newSlot(slotID(hash), to, unsavedFlag))
	}
	return true
}

// sweep shows keep every record, some perhaps twice, removes those that it turns down, and
// returns their number. The hash has only the bits that the index holds.
func (x *index) sweep(keep func(hash uint64, at extent, hit bool) bool) (removed uint64) {
	for n := range x {
		s := &x[n]
		s.Lock()
		for i := 0; i < len(s.slots); {
			if slot := s.slots[i]; slot.empty() || keep(uint64(n)<<56|slot.id()<<12, slot.extent(), slot.low&hitFlag != 0) {
				i++
			} else {
				s.drop(i)
				removed++
			}
		}
		s.shrink()
		s.Unlock()
	}
	return removed
}

func (x *index) totals() (objects, bytes int64) {
	for n := range x {
		s := &x[n]
		s.Lock()
		objects, bytes = objects+int64(s.count), bytes+s.bytes
		s.Unlock()
	}
	return objects, bytes
}
