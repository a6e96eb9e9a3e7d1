package ledger

import (
	"cmp"
	"math"
	"slices"
)

// Vector returns the smallest vector of all that the ledger has.
func (l *Ledger) Vector() Vector { return l.VectorAt(math.MaxInt64) }

// VectorAt returns the records that an object with this stamp is known not to be purged by.
func (l *Ledger) VectorAt(stamp uint64) Vector {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.history.vectorAt(stamp)
}

// StampOf turns another node's VectorAt into a stamp: the position before the first record
// that v does not stand for. It returns false if v is too old to tell.
func (l *Ledger) StampOf(v Vector) (uint64, bool) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	stamp := min(l.history.stampOf(v), l.position.Load())
	return stamp, stamp >= l.history.horizon
}

// Known is Vector with the retired writers named too, for a peer that may not know of
// their retirement.
func (l *Ledger) Known() Vector {
	l.mu.RLock()
	defer l.mu.RUnlock()
	v := make(Vector, 0, len(l.history.series))
	for _, s := range l.history.all() {
		v = append(v, Dot{s.writer, s.last()})
	}
	return v
}

// Has reports whether the ledger has had the record, remembered or not.
func (l *Ledger) Has(d Dot) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.history.has(d)
}

// Covers reports whether the ledger has had all that v stands for.
func (l *Ledger) Covers(v Vector) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.history.covers(v)
}

// Next returns the dot of the next record that the ledger would take from w.
func (l *Ledger) Next(w Writer) Dot {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return Dot{w, l.history.series[w].last() + 1}
}

// Continues reports whether d is the last record of a writer that has not been retired.
func (l *Ledger) Continues(d Dot) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	s := l.history.series[d.Writer]
	return s != nil && s.last() == d.Seq && s.retiredAt == 0
}

// Idlest returns the writers in Vector, but for the keep that wrote last.
func (l *Ledger) Idlest(keep int) Vector {
	l.mu.RLock()
	defer l.mu.RUnlock()
	lastAt := func(s *series) uint64 {
		if len(s.positions) == 0 {
			return s.floorAt
		}
		return s.positions[len(s.positions)-1]
	}
	byAge := slices.Clone(l.history.active)
	slices.SortStableFunc(byAge, func(a, b *series) int { return cmp.Compare(lastAt(a), lastAt(b)) })
	var idle []Dot
	for _, s := range byAge[:max(0, len(byAge)-keep)] {
		idle = append(idle, Dot{s.writer, s.last()})
	}
	return Merge(idle)
}

// Heed takes note of a peer's Vector. If the peer still names a writer although it has that
// writer's retirement, it has skipped or forgotten what the retirement said, and cannot read
// vectors that leave the writer out. This ledger then names the writer again.
func (l *Ledger) Heed(v Vector) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.history.reinstate(v) {
		l.needsSnapshot = true
	}
}

// Since returns what a ledger that has v lacks: a floor for what is forgotten here, then
// records in this ledger's order, stopping once they take maxBytes.
func (l *Ledger) Since(v Vector, maxBytes int) (floor Floor, records []Record) {
	l.mu.RLock()
	c := coverage{named: v}
	for _, r := range slices.Backward(l.history.retirements) {
		c.consider(r.Retirement)
	}
	next := map[Writer]uint64{}
	from := l.position.Load()
	for _, s := range l.history.all() {
		// A writer that our vector names is sent even if v implies it, or the asker, who
		// may have skipped the retirement, would find it missing for ever.
		has := v.Seq(s.writer)
		if s.retiredAt != 0 {
			has = c.seq(s.writer)
		}
		if has < s.floor {
			has = s.floor
			floor.Vector = append(floor.Vector, Dot{s.writer, has})
		}
		if has < s.last() {
			next[s.writer] = has + 1
			from = min(from, s.stampAfter(has))
		}
	}
	for _, r := range l.history.retirements {
		if w := r.By.Writer; v.Seq(w) < r.By.Seq && r.By.Seq <= floor.Vector.Seq(w) {
			floor.Retirements = append(floor.Retirements, r.Retirement)
		}
	}
	entries := l.entriesAfter(from)
	l.mu.RUnlock()

	for e := range entries {
		if e.Seq != next[e.Writer] {
			continue
		}
		next[e.Writer]++
		records = append(records, e.Record)
		if maxBytes -= MinRecordSize + len(e.Body); maxBytes <= 0 {
			break
		}
	}
	return floor, records
}

// Skip takes the records under a floor as had. If it lacked a purge among them, it purges
// everything in its stead, and reports so. Skipped invalidations are lost, like those
// past the rate cap: to purge everything for them would let a flood empty the cache.
func (l *Ledger) Skip(floor Floor) (purged bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	named := [][]Dot{floor.Vector}
	var retirements []Retirement
	for _, r := range floor.Retirements {
		if !l.history.has(r.By) && !r.By.Writer.invalidates() {
			retirements = append(retirements, r)
			named = append(named, r.Writers, []Dot{r.By})
		}
	}
	lacking := slices.DeleteFunc(Merge(named...), l.history.has)
	if len(lacking) == 0 || l.writable() != nil {
		return false
	}
	position := l.position.Load() + 1
	for _, d := range lacking {
		l.history.skip(d, position)
		purged = purged || !d.Writer.invalidates()
	}
	for _, r := range retirements {
		l.history.retire(r, position)
	}
	l.history.dropRetired()
	if purged {
		l.purges(false).widen("", position, 0)
	}
	l.needsSnapshot = true
	l.position.Store(position)
	return purged
}
