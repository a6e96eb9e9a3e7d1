package ledger

import (
	"cmp"
	"maps"
	"math"
	"slices"
)

// maxRetired is how many retired writers a ledger of the default size still recognises.
const maxRetired = 2048

// history is which records a ledger has, by writer. It is a plain structure under the
// ledger's lock.
//
// Retired writers are kept for a while, to read vectors from before their retirement. When
// one is dropped the horizon rises, and an object from before the horizon is dead.
type history struct {
	series      map[Writer]*series
	active      []*series // not retired; sorted by writer
	retirements []retirement
	retired     int // writers named by retirements
	maxRetired  int
	horizon     uint64
}

type retirement struct {
	Retirement
	position uint64
}

func (h *history) has(d Dot) bool { return h.series[d.Writer].last() >= d.Seq }

func (h *history) covers(v Vector) bool {
	return !slices.ContainsFunc(v, func(d Dot) bool { return !h.has(d) })
}

// activate returns the series that is about to gain a record at position.
func (h *history) activate(w Writer, position uint64) *series {
	s := h.series[w]
	if s == nil {
		s = &series{writer: w, floorAt: position - 1}
		h.series[w] = s
	} else if s.retiredAt == 0 {
		return s
	}
	s.retiredAt = 0
	at, _ := slices.BinarySearchFunc(h.active, w, func(s *series, w Writer) int { return cmp.Compare(s.writer, w) })
	h.active = slices.Insert(h.active, at, s)
	return s
}

// skip takes the records up to d as had, all at one position.
func (h *history) skip(d Dot, position uint64) {
	s := h.activate(d.Writer, position)
	for len(s.positions) > 0 {
		s.forgetOldest()
	}
	s.raiseFloor(d.Seq, position)
}

func (h *history) retire(r Retirement, position uint64) {
	for _, d := range r.Writers {
		// A writer that has gone on since, which the record does not stand for, stays.
		if s := h.series[d.Writer]; s.last() == d.Seq && s.retiredAt == 0 && d.Writer != r.By.Writer {
			s.retiredAt = position
		}
	}
	h.active = slices.DeleteFunc(h.active, func(s *series) bool { return s.retiredAt != 0 })
	h.retirements = append(h.retirements, retirement{r, position})
	h.retired += len(r.Writers)
}

// dropRetired keeps the retired writers within their bound, but for the last to retire.
func (h *history) dropRetired() {
	for h.retired > h.maxRetired && len(h.retirements) > 1 {
		oldest := h.retirements[0]
		for _, d := range oldest.Writers {
			if s := h.series[d.Writer]; s.last() == d.Seq && s.retiredAt == oldest.position {
				delete(h.series, d.Writer)
			}
		}
		h.retirements = slices.Delete(h.retirements, 0, 1)
		h.retired -= len(oldest.Writers)
		h.horizon = oldest.position
	}
}

func (h *history) reinstate(v Vector) (changed bool) {
	if !slices.ContainsFunc(v, func(d Dot) bool { s := h.series[d.Writer]; return s != nil && s.retiredAt != 0 }) {
		return false
	}
	c := coverage{named: v}
	for _, r := range slices.Backward(h.retirements) {
		if !c.consider(r.Retirement) {
			continue
		}
		for _, d := range r.Writers {
			if s := h.series[d.Writer]; s != nil && s.retiredAt != 0 && s.last() == d.Seq && v.Seq(d.Writer) > 0 {
				h.activate(d.Writer, 0)
				changed = true
			}
		}
	}
	return changed
}

func (h *history) all() []*series {
	return slices.SortedFunc(maps.Values(h.series), func(a, b *series) int { return cmp.Compare(a.writer, b.writer) })
}

// vectorAt returns the records at or before position, or fewer.
func (h *history) vectorAt(position uint64) Vector {
	v := make(Vector, 0, len(h.active))
	add := func(s *series) {
		if seq := s.seqAt(position); seq > 0 {
			v = append(v, Dot{s.writer, seq})
		}
	}
	for _, s := range h.active {
		add(s)
	}
	active := len(v)
	for i := len(h.retirements) - 1; i >= 0 && h.retirements[i].position > position; i-- {
		for _, d := range h.retirements[i].Writers {
			if s := h.series[d.Writer]; s != nil && s.retiredAt > position {
				add(s)
			}
		}
	}
	if len(v) > active {
		return Merge(v)
	}
	return v
}

// coverage works out what a vector stands for, as retirements are shown to it, newest first.
type coverage struct {
	named   Vector
	implied map[Writer]uint64
}

func (c *coverage) seq(w Writer) uint64 { return max(c.named.Seq(w), c.implied[w]) }

// consider reports whether the vector stands for r.
func (c *coverage) consider(r Retirement) bool {
	if c.seq(r.By.Writer) < r.By.Seq {
		return false
	}
	if c.implied == nil {
		c.implied = map[Writer]uint64{}
	}
	for _, d := range r.Writers {
		c.implied[d.Writer] = max(c.implied[d.Writer], d.Seq)
	}
	return true
}

// stampOf returns a position up to which v stands for every record.
func (h *history) stampOf(v Vector) uint64 {
	stamp := uint64(math.MaxUint64)
	for _, s := range h.active {
		stamp = min(stamp, s.stampAfter(v.Seq(s.writer)))
	}
	// A retirement at or before the stamp is covered, and with it all that it names.
	c := coverage{named: v}
	for i := len(h.retirements) - 1; i >= 0 && h.retirements[i].position > stamp; i-- {
		r := h.retirements[i]
		c.consider(r.Retirement)
		for _, d := range r.Writers {
			if s := h.series[d.Writer]; s != nil && s.retiredAt == r.position {
				stamp = min(stamp, s.stampAfter(c.seq(d.Writer)))
			}
		}
	}
	return stamp
}
