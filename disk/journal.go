package disk

import (
	"bufio"
	"fmt"
	"io"

	"github.com/zeebo/xxh3"
)

const (
	sectionHead   = 18
	journalBuffer = 64 << 10

	shardSection  = 'S'
	deltaSection  = 'D'
	filterSection = 'F'
)

func indexName(id uint64) string { return fmt.Sprintf("%s%016x", indexPrefix, id) }

// A journal appends sections to an index file.
type journal struct {
	out    *bufio.Writer
	id     uint64
	length int64
	items  []byte // memory for the next section
}

func newJournal(file io.WriterAt, id uint64, length int64) *journal {
	j := &journal{out: bufio.NewWriterSize(io.NewOffsetWriter(file, length), journalBuffer), id: id, length: length}
	if length == 0 {
		_ = j.write(appendHeader(nil, indexKind)) // It only fills the buffer.
	}
	return j
}

func (j *journal) write(p []byte) error {
	j.length += int64(len(p))
	_, err := j.out.Write(p)
	return err
}

func (j *journal) add(kind, part byte, items []byte) error {
	j.items = items
	head := le.AppendUint32(append(make([]byte, 0, sectionHead), kind, part), uint32(len(items)))
	head = le.AppendUint64(head, xxh3.HashSeed(items, j.id))
	if err := j.write(le.AppendUint32(head, uint32(xxh3.HashSeed(head, j.id)))); err != nil {
		return err
	}
	return j.write(items)
}

// replay loads an index file of the given length into x and t. A section with damaged items
// may have removed any key of its part, so it empties that part, and is counted. After an
// error, x and t must not be used.
func replay(file io.Reader, id uint64, length int64, x *index, t *table) (damaged int, err error) {
	in := bufio.NewReaderSize(file, journalBuffer)
	if _, err := in.Discard(headerSize); err != nil {
		return 0, err
	}
	var head [sectionHead]byte
	var items []byte
	for length -= headerSize; length > 0; length -= int64(sectionHead + len(items)) {
		if _, err := io.ReadFull(in, head[:]); err != nil {
			return damaged, err
		}
		kind, part, size := head[0], head[1], int64(le.Uint32(head[2:]))
		if uint32(xxh3.HashSeed(head[:14], id)) != le.Uint32(head[14:]) || sectionHead+size > length {
			return damaged, errDamaged
		}
		items = append(items[:0], make([]byte, size)...)
		if _, err := io.ReadFull(in, items); err != nil {
			return damaged, err
		}
		sound := xxh3.HashSeed(items, id) == le.Uint64(head[6:])
		if !sound {
			damaged++
		}
		switch {
		case kind == filterSection && sound:
			t.load(items)
		case kind == filterSection:
			for bucket := int64(part); bucket < t.buckets; bucket += stripeCount {
				clear(t.summary(bucket))
			}
		case kind != shardSection && kind != deltaSection:
			return damaged, errDamaged
		case !sound:
			x[part].slotTable = slotTable{}
		case kind == shardSection:
			x[part].slotTable = slotTable{}
			fallthrough
		default:
			x[part].load(items)
		}
	}
	return damaged, nil
}
