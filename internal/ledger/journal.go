package ledger

import (
	"iter"
	"sort"

	"github.com/terrace-cache/terrace/internal/ledger/codec"
)

// entry is a record in its place in this ledger:
//
//	position (number), time (number; zero for a hard purge), record
type entry struct {
	position uint64
	time     int64
	Record
}

func (e entry) append(dst []byte) []byte {
	return e.Append(codec.AppendNumber(codec.AppendNumber(dst, e.position), uint64(e.time)))
}

func readEntry(r *codec.Reader) entry { return entry{r.Number(), int64(r.Number()), ReadRecord(r)} }

const (
	// blockBytes is small because every commit reads the last block from its start.
	blockBytes = 4 << 10
	// selectorCost is about what a selector takes in an index.
	selectorCost = 32
)

// journal is a queue of encoded entries, in blocks that the collector need not scan.
// Bytes are never changed once added, so a cursor stays valid without the ledger's lock.
type journal struct {
	blocks               []block
	count, bytes, cost   int
	maxCount, costBudget int
}

type block struct {
	data []byte
	last uint64 // the position of its last entry
}

func (j *journal) push(e entry, selectors int) {
	if len(j.blocks) == 0 || len(j.blocks[len(j.blocks)-1].data)+len(e.Body) > blockBytes-64 {
		j.blocks = append(j.blocks, block{data: make([]byte, 0, min(j.bytes, blockBytes))})
	}
	b := &j.blocks[len(j.blocks)-1]
	before := len(b.data)
	b.data, b.last = e.append(b.data), e.position
	size := len(b.data) - before
	j.count, j.bytes, j.cost = j.count+1, j.bytes+size, j.cost+size+selectors*selectorCost
}

// overfull never holds for a single entry, so the newest can always be passed on.
func (j *journal) overfull() bool {
	return j.count > 1 && (j.count > j.maxCount || j.cost > j.costBudget)
}

func (j *journal) pop() (entry, content) {
	b := &j.blocks[0]
	r := codec.NewReader(b.data)
	e := readEntry(&r)
	size := len(b.data) - len(r.Rest())
	if b.data = r.Rest(); len(b.data) == 0 {
		*b = block{}
		j.blocks = j.blocks[1:]
	}
	c, _ := decodeBody(e.Body) // it was decoded before it was pushed
	j.count, j.bytes, j.cost = j.count-1, j.bytes-size, j.cost-size-len(c.Selectors)*selectorCost
	return e, c
}

// cursor reads the entries that a journal held at one moment.
type cursor struct {
	blocks [][]byte
	after  uint64
}

func (j *journal) after(position uint64) cursor {
	c := cursor{after: position}
	first := sort.Search(len(j.blocks), func(i int) bool { return j.blocks[i].last > position })
	for _, b := range j.blocks[first:] {
		c.blocks = append(c.blocks, b.data)
	}
	return c
}

// next returns an entry at position zero when there are no more.
func (c *cursor) next() entry {
	for len(c.blocks) > 0 {
		r := codec.NewReader(c.blocks[0])
		e := readEntry(&r)
		if c.blocks[0] = r.Rest(); len(r.Rest()) == 0 {
			c.blocks = c.blocks[1:]
		}
		if e.position > c.after {
			return e
		}
	}
	return entry{}
}

// entriesAfter yields, once, what both journals hold now, in the order of positions.
func (l *Ledger) entriesAfter(position uint64) iter.Seq[entry] {
	purges, invalidations := l.purgeJournal.after(position), l.invalidationJournal.after(position)
	return func(yield func(entry) bool) {
		p, i := purges.next(), invalidations.next()
		for p.position != 0 || i.position != 0 {
			var e entry
			if i.position == 0 || p.position != 0 && p.position < i.position {
				e, p = p, purges.next()
			} else {
				e, i = i, invalidations.next()
			}
			if !yield(e) {
				return
			}
		}
	}
}
