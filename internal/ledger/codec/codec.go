// Package codec has the fields that the ledger's file, its records and the messages
// between nodes are made of:
//
//	number   an unsigned varint
//	fixed    8 bytes, little-endian
//	bytes    a number, and that many bytes
package codec

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed means that the input was cut short, ran on, or held an impossible value.
var ErrMalformed = errors.New("malformed data")

// AppendNumber adds a number.
func AppendNumber(dst []byte, n uint64) []byte { return binary.AppendUvarint(dst, n) }

// AppendCount adds the length of a list.
func AppendCount(dst []byte, n int) []byte { return AppendNumber(dst, uint64(n)) }

// AppendFixed adds a number that has no small values, such as a random one.
func AppendFixed(dst []byte, n uint64) []byte { return binary.LittleEndian.AppendUint64(dst, n) }

// AppendBytes adds b behind its length.
func AppendBytes[T string | []byte](dst []byte, b T) []byte {
	return append(AppendCount(dst, len(b)), b...)
}

// Reader takes fields from untrusted bytes. After a failure every field reads as zero,
// so that a parser need ask only once, at its end.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader reads data. What it returns aliases data.
func NewReader(data []byte) Reader { return Reader{rest: data} }

// Require fails the reader unless ok.
func (r *Reader) Require(ok bool) {
	if !ok {
		r.rest, r.failed = nil, true
	}
}

// Rest returns what has not been read.
func (r *Reader) Rest() []byte { return r.rest }

// End returns ErrMalformed unless all the input was read without a failure.
func (r *Reader) End() error {
	if r.failed || len(r.rest) > 0 {
		return ErrMalformed
	}
	return nil
}

// Byte reads one byte.
func (r *Reader) Byte() byte {
	if b := r.take(1); b != nil {
		return b[0]
	}
	return 0
}

// Number reads what AppendNumber wrote.
func (r *Reader) Number() uint64 {
	n, size := binary.Uvarint(r.rest)
	if r.Require(size > 0); r.failed {
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// Count reads the length of a list whose items take at least itemSize bytes each.
// It is safe to allocate for: the input is long enough to hold them.
func (r *Reader) Count(itemSize int) int {
	n := r.Number()
	if r.Require(n <= uint64(len(r.rest)/itemSize)); r.failed {
		return 0
	}
	return int(n)
}

// Fixed reads what AppendFixed wrote.
func (r *Reader) Fixed() uint64 {
	if b := r.take(8); b != nil {
		return binary.LittleEndian.Uint64(b)
	}
	return 0
}

// Bytes reads what AppendBytes wrote.
func (r *Reader) Bytes() []byte { return r.take(r.Count(1)) }

func (r *Reader) take(n int) []byte {
	if r.Require(n <= len(r.rest)); r.failed {
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}
