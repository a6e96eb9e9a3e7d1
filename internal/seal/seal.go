// Package seal encrypts what Terrace stores, under keys that can rotate.
//
// A sealed value starts with a mark that gives its form:
//
//	plain      0 | the bytes
//	encrypted  1 | key id (8) | salt (24) | AES-256-GCM ciphertext | tag (16)
//
// Random GCM nonces are safe for only 2³² values a key, which a busy cache
// passes in weeks. So each value has a key of its own, expanded by HKDF-SHA256
// from the configured key and all that precedes the ciphertext, and a nonce of
// zero. The caller's context is authenticated but not stored: it binds a value
// to the place where it belongs.
//
// The name that a value is stored under must not let a reader of the store confirm
// a guess of what it is. So it is SHA-256(naming key | digest), where the naming key
// is expanded from the configured one. The input has a fixed length, so it needs no HMAC.
package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
)

const (
	// PlainMark starts a value that was sealed without a key.
	PlainMark     = 0
	encryptedMark = 1

	// KeySize is the length of a key.
	KeySize    = 32
	saltAt     = 1 + 8
	headerSize = saltAt + 24
	tagSize    = 16

	// Overhead is the most that Seal adds to a value.
	Overhead = headerSize + tagSize
)

var (
	// ErrUnknownKey means that the value's key is not in the ring.
	ErrUnknownKey = errors.New("seal: encrypted with a key that is not configured")
	// ErrPlain means that the value is not encrypted although the ring has keys.
	ErrPlain = errors.New("seal: not encrypted")
	// ErrDamaged means that the value was altered, or sealed in another context.
	ErrDamaged = errors.New("seal: damaged, or out of its place")
)

var zeroNonce [12]byte

// Ring is a list of keys, of which the first encrypts and all decrypt. It is
// safe for concurrent use. A nil *Ring has no keys.
type Ring struct {
	keys atomic.Pointer[[]key]
}

type key struct {
	id             uint64
	secret, naming []byte
}

// NewRing returns a ring with the given keys, which may be none.
func NewRing(keys [][]byte) (*Ring, error) {
	r := new(Ring)
	if err := r.SetKeys(keys); err != nil {
		return nil, err
	}
	return r, nil
}

// SetKeys replaces the keys. After an error the old ones stay.
func (r *Ring) SetKeys(secrets [][]byte) error {
	if r == nil {
		if len(secrets) > 0 {
			return errors.New("seal: a nil ring cannot take keys")
		}
		return nil
	}
	keys := make([]key, len(secrets))
	for i, secret := range secrets {
		if len(secret) != KeySize {
			return fmt.Errorf("seal: key %d has %d bytes, not %d", i+1, len(secret), KeySize)
		}
		id := binary.LittleEndian.Uint64(expand(secret, "terrace key id"))
		keys[i] = key{id: max(id, 1), secret: slices.Clone(secret), naming: expand(secret, "terrace names")}
	}
	r.keys.Store(&keys)
	return nil
}

func (r *Ring) list() []key {
	if r != nil {
		if keys := r.keys.Load(); keys != nil {
			return *keys
		}
	}
	return nil
}

// Enabled reports whether Seal encrypts.
func (r *Ring) Enabled() bool { return len(r.list()) > 0 }

// Primary returns the id of the key that encrypts, or 0 if there is none. An
// id reveals nothing of its key.
func (r *Ring) Primary() uint64 {
	if keys := r.list(); len(keys) > 0 {
		return keys[0].id
	}
	return 0
}

// Digest is a SHA-256 sum.
type Digest = [sha256.Size]byte

// AppendNames appends the names that a value with this digest may be stored under, one for
// each key. New values go under the first. With no keys, the digest is the only name.
func (r *Ring) AppendNames(dst []Digest, digest Digest) []Digest {
	keys := r.list()
	if len(keys) == 0 {
		return append(dst, digest)
	}
	var input [KeySize + sha256.Size]byte
	copy(input[KeySize:], digest[:])
	for _, k := range keys {
		copy(input[:KeySize], k.naming)
		dst = append(dst, sha256.Sum256(input[:]))
	}
	return dst
}

// Retiring reports whether a value that opens was encrypted with another key than the first.
func (r *Ring) Retiring(sealed []byte) bool {
	return len(sealed) >= Overhead && sealed[0] == encryptedMark && binary.LittleEndian.Uint64(sealed[1:]) != r.Primary()
}

// Seal appends the sealed form of the joined parts to dst, whose spare
// capacity must overlap neither them nor the context.
func (r *Ring) Seal(dst, context []byte, parts ...[]byte) []byte {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	keys := r.list()
	if len(keys) == 0 {
		return join(append(slices.Grow(dst, 1+size), PlainMark), parts)
	}

	start := len(dst)
	dst = slices.Grow(dst, Overhead+size)[:start+headerSize]
	header := dst[start:]
	header[0] = encryptedMark
	binary.LittleEndian.PutUint64(header[1:], keys[0].id)
	rand.Read(header[saltAt:])
	plain := join(dst, parts)[len(dst):]
	return keys[0].cipher(header).Seal(dst, zeroNonce[:], plain, context)
}

// Open returns the bytes that were sealed. They lie in sealed, which it
// overwrites even if it fails. With ErrPlain it returns the bytes too: nothing
// vouches for them, and the caller decides whether to take them.
func (r *Ring) Open(sealed, context []byte) ([]byte, error) {
	keys := r.list()
	if len(sealed) > 0 && sealed[0] == PlainMark {
		if len(keys) > 0 {
			return sealed[1:], ErrPlain
		}
		return sealed[1:], nil
	}
	if len(sealed) < Overhead || sealed[0] != encryptedMark {
		return nil, ErrDamaged
	}
	id := binary.LittleEndian.Uint64(sealed[1:])
	at := slices.IndexFunc(keys, func(k key) bool { return k.id == id })
	if at < 0 {
		return nil, ErrUnknownKey
	}
	header, text := sealed[:headerSize], sealed[headerSize:]
	plain, err := keys[at].cipher(header).Open(text[:0], zeroNonce[:], text, context)
	if err != nil {
		return nil, ErrDamaged
	}
	return plain, nil
}

// cipher returns the cipher of the one value that has this header.
func (k key) cipher(header []byte) cipher.AEAD {
	return must(cipher.NewGCM(must(aes.NewCipher(expand(k.secret, string(header))))))
}

func expand(secret []byte, purpose string) []byte {
	return must(hkdf.Expand(sha256.New, secret, purpose, KeySize))
}

// must unwraps the calls that fail only on a wrong length, and lengths here are constants.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func join(dst []byte, parts [][]byte) []byte {
	for _, part := range parts {
		dst = append(dst, part...)
	}
	return dst
}
