package tiered

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"unsafe"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/seal"
)

// On disk an object's name is the one that the ring gives the SHA-256 digest of its key. Its
// value is the following, sealed with that name as context. Integers are in little-endian order.
//
//	offset  size  field
//	0       1     version, 1
//	1       16    the ID of the ledger that the stamp is a position in
//	17      8     the stamp
//	25      8     the ID of the key that sealed the value, or 0
//	33      …     the object's encoding
const (
	valueVersion = 1
	valueHeader  = 33
)

// names are where the disk may have an object: first where it is written, and then where
// it lies if it was written under another encryption key.
type names []seal.Digest

// set reuses the memory of n.
func (n *names) set(ring *seal.Ring, key string) {
	*n = ring.AppendNames((*n)[:0], sha256.Sum256(unsafe.Slice(unsafe.StringData(key), len(key))))
}

// envelope is what a value says about its object.
type envelope struct {
	ledger  [16]byte
	sealKey uint64
}

// valueWriter holds the buffers for making one value at a time.
type valueWriter struct {
	names        names
	head, sealed []byte
	parts        [2][]byte
}

// encode returns the value for the first of w.names in parts, of which one may be body itself.
func (w *valueWriter) encode(ring *seal.Ring, env envelope, o *object.Object, body []byte) [][]byte {
	w.head = append(append(w.head[:0], seal.PlainMark, valueVersion), env.ledger[:]...)
	w.head = binary.LittleEndian.AppendUint64(w.head, o.Stamp())
	w.head = binary.LittleEndian.AppendUint64(w.head, env.sealKey)
	w.head = o.AppendMeta(w.head)
	if !ring.Enabled() {
		w.parts = [2][]byte{w.head, body}
		return w.parts[:]
	}
	w.sealed = ring.Seal(w.sealed[:0], w.names[0][:], w.head[1:], body)
	w.parts = [2][]byte{w.sealed}
	return w.parts[:1]
}

// decodeValue opens value in place. The object's body lies in it.
func decodeValue(ring *seal.Ring, name *seal.Digest, value []byte) (*object.Object, envelope, error) {
	var env envelope
	data, err := ring.Open(value, name[:])
	switch {
	case err != nil:
		return nil, env, err
	case len(data) < valueHeader:
		return nil, env, errors.New("the value is cut short")
	case data[0] != valueVersion:
		return nil, env, fmt.Errorf("value format version %d is not known", data[0])
	}
	o, err := object.Decode(data[valueHeader:])
	if err != nil {
		return nil, env, err
	}
	copy(env.ledger[:], data[1:])
	o.Advance(binary.LittleEndian.Uint64(data[17:]))
	env.sealKey = binary.LittleEndian.Uint64(data[25:])
	return o, env, nil
}
