package ledger

import (
	"math"
	"slices"
	"sort"
)

// series is what a ledger has of one writer: all its records up to some number. It
// translates between their numbers and this ledger's positions, exactly for the records
// that are remembered, and for the others in the direction that purges more.
type series struct {
	writer Writer
	// floor is the last record that is forgotten or was skipped, as of position floorAt.
	floor, floorAt uint64
	positions      []uint64 // of the records after floor
	marks          []mark   // a thinning sample of those up to floor, the first included
	retiredAt      uint64   // the position of its retirement, or zero
}

type mark struct{ seq, position uint64 }

// last is zero for a nil series.
func (s *series) last() uint64 {
	if s == nil {
		return 0
	}
	return s.floor + uint64(len(s.positions))
}

// raiseFloor gives up the records from floor+1 to seq, which all lie at position.
func (s *series) raiseFloor(seq, position uint64) {
	if len(s.marks) == 0 || s.floor+1-s.marks[len(s.marks)-1].seq > s.floor/8 {
		s.marks = append(s.marks, mark{s.floor + 1, position})
	}
	s.floor, s.floorAt = seq, position
}

func (s *series) forgetOldest() {
	s.raiseFloor(s.floor+1, s.positions[0])
	if s.positions = s.positions[1:]; len(s.positions) == 0 {
		s.positions = nil
	}
}

// seqAt returns how many of the records lie at or before position, or fewer.
func (s *series) seqAt(position uint64) uint64 {
	if position >= s.floorAt {
		count, _ := slices.BinarySearch(s.positions, position+1)
		return s.floor + uint64(count)
	}
	if next := sort.Search(len(s.marks), func(i int) bool { return s.marks[i].position > position }); next > 0 {
		return s.marks[next-1].seq
	}
	return 0
}

// stampAfter returns a position before that of the record after seq, as late as is known.
func (s *series) stampAfter(seq uint64) uint64 {
	switch {
	case seq >= s.last():
		return math.MaxUint64
	case seq >= s.floor:
		return s.positions[seq-s.floor] - 1
	}
	if next := sort.Search(len(s.marks), func(i int) bool { return s.marks[i].seq > seq+1 }); next > 0 {
		return s.marks[next-1].position - 1
	}
	return 0
}
