package object

import (
	"bytes"
	"encoding/binary"
)

// ChunkSize is the longest body that an object holds itself. A longer one is
// stored as Chunk objects, all of this size but the last.
const ChunkSize = 256 << 10

// Body is the bytes that an object holds.
//
// If Paged is set, Bytes maps a part of a file, outside the collector's heap,
// and stays valid only while the Body is reachable: whoever reads it must call
// runtime.KeepAlive on the Body afterwards.
type Body struct {
	Bytes []byte
	Paged bool
	// File and Offset say where a paged body lies, for sendfile.
	File   int
	Offset int64
}

var noBody = new(Body)

// Body returns the object's own bytes: none if it is Chunked.
func (o *Object) Body() *Body {
	if body := o.body.Load(); body != nil {
		return body
	}
	return noBody
}

// SetBody gives the object its bytes, or the same bytes in another place.
func (o *Object) SetBody(body *Body) { o.body.Store(body) }

// Chunked reports whether the body lies in Chunk objects.
func (m *Meta) Chunked() bool { return m.Size > ChunkSize }

// Chunks returns how many Chunk objects the body lies in.
func (m *Meta) Chunks() int {
	if !m.Chunked() {
		return 0
	}
	return int((m.Size + ChunkSize - 1) / ChunkSize)
}

// NewChunk returns the piece of the body that starts at index × ChunkSize.
func (m *Meta) NewChunk(index int, data []byte) *Object {
	chunk := &Object{Meta: Meta{
		Kind:     Chunk,
		Key:      string(m.ID.AppendChunkKey(nil, index)),
		ID:       m.ID,
		Size:     int64(len(data)),
		Priority: m.Priority,
		Fetched:  m.Fetched,
		// Validation renews a response without its chunks, so they have no end of their own.
		Expires: Never,
	}}
	chunk.SetBody(&Body{Bytes: data})
	return chunk
}

// Never is a time that does not come.
const Never = 1<<63 - 1

// Keys that derive from an ID start with a byte that no URL starts with.
const (
	chunkKeyMark   = 0
	encodedKeyMark = 1
)

// AppendChunkKey appends the key of one of the body's chunks.
func (id ID) AppendChunkKey(dst []byte, index int) []byte {
	return binary.AppendUvarint(append(append(dst, chunkKeyMark), id[:]...), uint64(index))
}

// AppendEncodedKey appends the key of the body's form in a content coding.
func (id ID) AppendEncodedKey(dst []byte, coding string) []byte {
	return append(append(append(dst, encodedKeyMark), id[:]...), coding...)
}

// Loan is a buffer that a tier lent to an object that it read for one caller.
type Loan interface{ Return() }

// Borrow records that the body lies in a lent buffer. Such an object must not be shared.
func (o *Object) Borrow(loan Loan) { o.loan = loan }

// Borrowed reports whether the body lies in a lent buffer.
func (o *Object) Borrowed() bool { return o.loan != nil }

// Release says that the caller is done with the body. It does nothing for an
// object that borrows nothing, and leaving it out costs only an allocation.
func (o *Object) Release() {
	if o.loan != nil {
		o.body.Store(nil)
		o.loan.Return()
		o.loan = nil
	}
}

// Own gives an object that borrows its body a copy, so that it may be shared.
func (o *Object) Own() {
	if o.loan != nil {
		own := &Body{Bytes: bytes.Clone(o.Body().Bytes)}
		o.Release()
		o.SetBody(own)
	}
}
