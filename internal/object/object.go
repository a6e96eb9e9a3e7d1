// Package object defines what the cache stores, and its one binary encoding.
//
// An Object is immutable once it is shared, but for its stamp and the place
// where its body lies. Times are Unix nanoseconds, so that an object keeps its
// age in every tier.
package object

import (
	"encoding/binary"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/terrace-cache/terrace/internal/header"
)

// Kind says which of an Object's fields are in use.
type Kind uint8

const (
	// Response is a stored HTTP response.
	Response Kind = iota
	// Variants stands at a URL's key when its responses vary. Vary names the
	// request fields that lead to them; one fetched before it does not count.
	Variants
	// Chunk is a piece of a body longer than ChunkSize.
	Chunk
	// Encoded is a compressed form of a response's body. Like a Chunk it is
	// reached only through the response's ID, and so needs no purge check.
	Encoded
)

// ID names the body that one fetch brought, so that two versions are never spliced.
type ID [16]byte

// NewID returns an ID that no other fetch on any node has.
func NewID() (id ID) {
	binary.LittleEndian.PutUint64(id[:], rand.Uint64())
	binary.LittleEndian.PutUint64(id[8:], rand.Uint64())
	return id
}

// Priority decides what memory keeps longest.
type Priority int8

// The priorities that a rule can give.
const (
	Low Priority = iota - 1
	Normal
	High
)

// Flags are facts about a response that a hit needs without parsing its head.
type Flags uint8

const (
	// NeverStale forbids serving the response stale (must-revalidate and the like).
	NeverStale Flags = 1 << iota
	// AlwaysValidate forbids any reuse without validation (no-cache).
	AlwaysValidate
	// Validatable means that the response has an ETag or Last-Modified.
	Validatable
	// Resumable means that it has a strong validator, fit for If-Range.
	Resumable
	// Explicit means that its lifetime was stated, not guessed.
	Explicit
	// Public means that it may answer a request with Authorization.
	Public
	// Compressible means that the edge may compress its body.
	Compressible
	// Immutable means that a reload need not validate it while it is fresh (RFC 8246).
	Immutable
)

// Meta is all of an object but its body and its stamp.
type Meta struct {
	Kind     Kind
	Flags    Flags
	Priority Priority
	Status   uint16
	ID       ID
	// Size is the length of the whole body.
	Size int64

	Key string
	// Host and Target are what purges match.
	Host, Target string
	// Tags and FoldedTags are separated by single spaces. The folded ones are
	// in lower case, and match a purge in any case.
	Tags, FoldedTags string
	// Vary lists request field names: lower case, sorted, separated by commas.
	Vary string
	// Head goes to clients as it is. It lacks Age and the framing fields.
	Head header.Block
	// Hidden holds the origin's fields that clients do not see, such as tags.
	Hidden  header.Block
	Trailer header.Block

	// Fetched is when the origin request was sent. It orders versions.
	Fetched int64
	// Born is when the response's age was zero (RFC 9111 §4.2.3).
	Born int64
	// Expires is when the object is of no more use, even stale or for validation.
	Expires int64

	Lifetime, StaleWhileRevalidate, StaleIfError time.Duration
}

// Object is one entry of the cache.
type Object struct {
	Meta

	stamp atomic.Uint64
	body  atomic.Pointer[Body]
	loan  Loan
}

// Has reports whether any of the flags is set.
func (m *Meta) Has(flags Flags) bool { return m.Flags&flags != 0 }

// Stamp returns the ledger position up to which the object is known to be unpurged.
func (o *Object) Stamp() uint64 { return o.stamp.Load() }

// Advance raises the stamp to position, unless it is already further.
func (o *Object) Advance(position uint64) {
	for {
		old := o.stamp.Load()
		if old >= position || o.stamp.CompareAndSwap(old, position) {
			return
		}
	}
}
