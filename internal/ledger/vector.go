package ledger

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/terrace-cache/terrace/internal/ledger/codec"
)

// Writer names one numbered series of records. It is random, and lasts no longer than the
// process that drew it, so that neither a crash nor a copied data directory reuses a number.
// Its lowest bit tells a series of invalidations from one of purges.
type Writer uint64

// PurgeWriter makes a writer of purges from random bits.
func PurgeWriter(random uint64) Writer { return Writer(random &^ 1) }

// InvalidationWriter makes a writer of invalidations from random bits.
func InvalidationWriter(random uint64) Writer { return Writer(random | 1) }

// invalidates reports whether w writes invalidations, which nobody confirms, and not purges.
func (w Writer) invalidates() bool { return w&1 != 0 }

// Dot names one record: a writer's Seq-th, counted from 1.
type Dot struct {
	Writer Writer
	Seq    uint64
}

// maxSeq keeps sums of sequence numbers from wrapping, whatever a peer sends.
const maxSeq = 1 << 60

func (d Dot) String() string { return fmt.Sprintf("%016x-%d", uint64(d.Writer), d.Seq) }

// Append adds the dot: the writer (fixed), then Seq (number).
func (d Dot) Append(dst []byte) []byte {
	return codec.AppendNumber(codec.AppendFixed(dst, uint64(d.Writer)), d.Seq)
}

const minDotSize = 9

// ReadDot reads what Dot.Append wrote.
func ReadDot(r *codec.Reader) Dot {
	d := Dot{Writer(r.Fixed()), r.Number()}
	r.Require(d.Seq > 0 && d.Seq < maxSeq)
	return d
}

// Vector stands for each of its dots, all earlier records of the same writers, and all that
// the retirements among those records name. It is sorted by writer, and never changed in place.
type Vector []Dot

// Seq returns the number that v gives for w, or zero.
func (v Vector) Seq(w Writer) uint64 {
	if at, found := slices.BinarySearchFunc(v, w, compareWriter); found {
		return v[at].Seq
	}
	return 0
}

func compareWriter(d Dot, w Writer) int { return cmp.Compare(d.Writer, w) }

// Merge returns the vector of the dots, which may come in any order and repeat writers.
func Merge(lists ...[]Dot) Vector {
	v := slices.Concat(lists...)
	slices.SortFunc(v, func(a, b Dot) int { return cmp.Or(compareWriter(a, b.Writer), cmp.Compare(b.Seq, a.Seq)) })
	return slices.CompactFunc(v, func(a, b Dot) bool { return a.Writer == b.Writer })
}

// Purges returns v without its writers of invalidations.
func (v Vector) Purges() Vector {
	return slices.DeleteFunc(slices.Clone(v), func(d Dot) bool { return d.Writer.invalidates() })
}

// Append adds the vector: a count, then the dots.
func (v Vector) Append(dst []byte) []byte {
	dst = codec.AppendCount(dst, len(v))
	for _, d := range v {
		dst = d.Append(dst)
	}
	return dst
}

// ReadVector reads what Vector.Append wrote.
func ReadVector(r *codec.Reader) Vector {
	v := make(Vector, r.Count(minDotSize))
	for i := range v {
		v[i] = ReadDot(r)
		r.Require(i == 0 || v[i-1].Writer < v[i].Writer)
	}
	return v
}

// Retirement is a record that keeps vectors small. Nobody holds it without holding all that
// it names, so a vector that covers it may leave those writers out.
type Retirement struct {
	By      Dot
	Writers Vector
}

// Floor stands in for records that a ledger can no longer supply.
type Floor struct {
	Vector Vector
	// Retirements are those among the records, oldest first.
	Retirements []Retirement
}

// Append adds the floor: its vector, a count, then a dot and a vector for each retirement.
func (f Floor) Append(dst []byte) []byte {
	dst = codec.AppendCount(f.Vector.Append(dst), len(f.Retirements))
	for _, r := range f.Retirements {
		dst = r.Writers.Append(r.By.Append(dst))
	}
	return dst
}

// ReadFloor reads what Floor.Append wrote.
func ReadFloor(r *codec.Reader) Floor {
	f := Floor{Vector: ReadVector(r)}
	for range r.Count(minDotSize + 1) {
		f.Retirements = append(f.Retirements, Retirement{ReadDot(r), ReadVector(r)})
	}
	return f
}
