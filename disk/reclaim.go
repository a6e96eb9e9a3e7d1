package disk

import (
	"cmp"
	"slices"
)

// Reclaim finds a region's records by a sweep of the index, so it reads only those that it
// keeps, and damage cannot hide any from it. A large ring reclaims several regions at a time,
// so that a lap costs no more than this many sweeps.
const maxSweepsPerLap = 64

// A survivor is a record that was hit, in a region being reclaimed.
type survivor struct {
	hash     uint64
	position int64
	extent
}

func (b *blockCache) cleanGoal() int64 { return max(b.head.Load()+b.reserve, b.wanted) }

func (b *blockCache) needsReclaim() bool { return b.clean < b.cleanGoal() }

// reclaimLoop keeps the reserve clean.
func (b *blockCache) reclaimLoop() {
	var memory scratch
	// Records earn another life from a budget, which gains half of each byte reclaimed. Thus
	// a stretch of hot records survives whole, and yet a ring full of them takes new ones, at
	// no more than twice the writing.
	fullBudget := b.size / 2
	budget := fullBudget
	b.Lock()
	defer b.Unlock()
	for !b.closed {
		if !b.needsReclaim() {
			b.crowded.Wait()
			continue
		}
		from := b.clean
		to := alignUp(max(b.cleanGoal(), from+b.size/maxSweepsPerLap), b.region)
		b.Unlock()
		budget = min(fullBudget, budget+(to-from)/2)
		survivors := b.evict(from, to, &budget)
		for i, s := range survivors {
			// New records stop at from, so all up to the next survivor is free for this one.
			limit := to
			if i+1 < len(survivors) {
				limit = survivors[i+1].position
			}
			if !b.reinsert(s, limit, &memory) && b.index.move(s.hash, s.extent, extent{}) {
				b.device.evictions.Add(1)
			}
		}
		b.Lock()
		b.clean = to
		b.progress()
	}
}

// evict removes the records that start between two positions, but for the survivors, which it
// returns in order.
func (b *blockCache) evict(from, to int64, budget *int64) []survivor {
	var survivors []survivor
	start := from % b.size
	evicted := b.index.sweep(func(hash uint64, at extent, hit bool) bool {
		distance := at.address - start
		if distance < 0 {
			distance += b.size
		}
		if distance >= to-from {
			return true
		}
		if !hit || *budget < at.size {
			return false
		}
		*budget -= at.size
		survivors = append(survivors, survivor{hash, from + distance, at})
		return true
	})
	b.device.evictions.Add(evicted)
	slices.SortFunc(survivors, func(a, b survivor) int { return cmp.Compare(a.position, b.position) })
	return slices.Compact(survivors)
}

// reinsert copies a record to the head, unless that would write past limit.
func (b *blockCache) reinsert(s survivor, limit int64, memory *scratch) bool {
	losses := b.losses.Load()
	if at, _ := b.index.lookup(s.hash, 0); at != s.extent {
		return false
	}
	record, err := b.read(s.extent, memory.bytes)
	if err != nil || b.losses.Load() != losses || s.size > b.maxRecord {
		return false
	}
	if e := decodeRecord(record, b.seed); e == nil || recordSize(len(e)) != s.size {
		return false
	}
	b.Lock()
	defer b.Unlock()
	if b.await(b.device.patience.write, func() bool { return b.hasBuffer(s.size) }) != nil || b.end(s.size) > limit {
		return false
	}
	room, at := b.claim(s.size)
	copy(room, record)
	return b.index.move(s.hash, s.extent, at)
}
