package ledger

import (
	"sync/atomic"

	"github.com/terrace-cache/terrace/internal/ledger/codec"
)

// A snapshot is all of a ledger that its remembered entries do not give back:
//
//	snapshot     seed (fixed), position, horizon, 4 indexes, then counted lists of
//	             patterns, series and retirements
//	index        floor, time of its last "all", cells by shape, by length, and of the fold
//	cells        the count of those not zero, then a gap and a position for each
//	pattern      position, time, a record's body (bytes) with that one selector
//	series       writer (fixed), floor, floorAt, retiredAt, count, then seq and position
//	             for each mark
//	retirement   position, dot, vector
func (l *Ledger) snapshot() []byte {
	b := codec.AppendFixed(nil, l.indexes[0].seed)
	b = appendNumbers(b, l.position.Load(), l.history.horizon)
	for i := range l.indexes {
		b = l.indexes[i].appendTo(b)
	}
	b = codec.AppendCount(b, len(l.livePatterns()))
	for _, p := range l.livePatterns() {
		b = appendNumbers(b, p.position, uint64(p.time))
		b = codec.AppendBytes(b, encodePurge(Purge{Selectors: []Selector{p.Selector}, Soft: p.soft}))
	}
	b = codec.AppendCount(b, len(l.history.series))
	for _, s := range l.history.all() {
		b = appendNumbers(codec.AppendFixed(b, uint64(s.writer)), s.floor, s.floorAt, s.retiredAt)
		b = codec.AppendCount(b, len(s.marks))
		for _, m := range s.marks {
			b = appendNumbers(b, m.seq, m.position)
		}
	}
	b = codec.AppendCount(b, len(l.history.retirements))
	for _, r := range l.history.retirements {
		b = r.Writers.Append(r.By.Append(codec.AppendNumber(b, r.position)))
	}
	return b
}

func (l *Ledger) restore(snapshot []byte) error {
	r := codec.NewReader(snapshot)
	l.setSeed(r.Fixed())
	l.position.Store(r.Number())
	l.history.horizon = r.Number()
	for i := range l.indexes {
		l.indexes[i].readFrom(&r)
	}
	for range r.Count(3) {
		position, time := r.Number(), int64(r.Number())
		c, err := decodeBody(r.Bytes())
		if err != nil {
			return err
		}
		patterns, err := compile(c.Purge)
		if err != nil {
			return err
		}
		for _, p := range patterns {
			p.position, p.time = position, time
			l.addPattern(p)
		}
	}
	for range r.Count(12) {
		s := &series{writer: Writer(r.Fixed()), floor: r.Number(), floorAt: r.Number(), retiredAt: r.Number()}
		for range r.Count(2) {
			s.marks = append(s.marks, mark{r.Number(), r.Number()})
		}
		l.history.series[s.writer] = s
	}
	for _, s := range l.history.all() {
		if s.retiredAt == 0 {
			l.history.active = append(l.history.active, s)
		}
	}
	for range r.Count(2 + minDotSize) {
		position, retired := r.Number(), Retirement{ReadDot(&r), ReadVector(&r)}
		l.history.retirements = append(l.history.retirements, retirement{retired, position})
		l.history.retired += len(retired.Writers)
	}
	return r.End()
}

// restoreEntry takes back an entry whose other effects are in the snapshot.
func (l *Ledger) restoreEntry(e entry) error {
	c, err := decodeBody(e.Body)
	if err != nil {
		return err
	}
	if s := l.history.series[e.Writer]; s != nil && e.Seq == s.last()+1 && e.position > s.floorAt {
		s.positions = append(s.positions, e.position)
	}
	l.remember(e, c)
	return nil
}

func (x *index) appendTo(b []byte) []byte {
	b = appendNumbers(b, x.floor, uint64(x.allTime.Load()))
	b = appendCells(appendCells(b, x.byShape[:]), x.byLength[:])
	if fold := x.fold.Load(); fold != nil {
		return appendCells(b, fold[:])
	}
	return appendCells(b, nil)
}

func (x *index) readFrom(r *codec.Reader) {
	x.floor = r.Number()
	x.allTime.Store(int64(r.Number()))
	x.latest.Store(readCells(r, r.Count(2), x.byShape[:]))
	readCells(r, r.Count(2), x.byLength[:])
	var folded uint64
	if count := r.Count(2); count > 0 {
		fold := new([foldCells]atomic.Uint64)
		folded = readCells(r, count, fold[:])
		x.fold.Store(fold)
	}
	if x.latest.Load() > 0 {
		recent := new([recentCells]atomic.Uint64)
		for i := range recent {
			raise(&recent[i], folded)
		}
		x.recent.Store(recent)
	}
}

func appendNumbers(b []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		b = codec.AppendNumber(b, n)
	}
	return b
}

func appendCells(b []byte, cells []atomic.Uint64) []byte {
	count := 0
	for i := range cells {
		if cells[i].Load() != 0 {
			count++
		}
	}
	b = codec.AppendCount(b, count)
	next := 0
	for i := range cells {
		if position := cells[i].Load(); position != 0 {
			b, next = appendNumbers(b, uint64(i-next), position), i+1
		}
	}
	return b
}

// readCells returns the highest position that it read.
func readCells(r *codec.Reader, count int, cells []atomic.Uint64) (highest uint64) {
	for range count {
		gap, position := r.Number(), r.Number()
		if gap >= uint64(len(cells)) {
			r.Require(false)
			break
		}
		cells[gap].Store(position)
		cells, highest = cells[gap+1:], max(highest, position)
	}
	return highest
}
