package memcached

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/seal"
)

// An item's plain key is "terrace:", a letter for its sort, ":", and the base64 of
// SHA-256(SHA-256(namespace) | the cache key). It picks the server. With encryption keys,
// that of an object or a lease never leaves the node: the server gets, after the same prefix,
// the base64 of a name that the ring gives its SHA-256. Objects and the head have this value:
//
//	version, 1 | the sealed payload | XXH3 of all before it (8, little-endian)
//
// The key on the server is the seal's context and seeds the checksum, so a value is
// good in one place only. The head's payload is opaque here. An object's is:
//
//	length of the stamp (4, little-endian) | exported stamp | the object's encoding
//
// Only responses have a stamp. A lease's value is its holder's random token.
const (
	objectItem = 'o'
	headItem   = 'h'
	leaseItem  = 'l'

	itemVersion  = 1
	checksumSize = 8

	// maxItem is the longest value. It leaves room for Memcached's own overhead within its default of 1 MiB.
	maxItem = 1<<20 - 1<<10
	// maxExpiry is the longest that Memcached reads as seconds from now, and not as a date.
	maxExpiry = 30 * 24 * 60 * 60
)

var errDamaged = errors.New("the item is damaged, or belongs to another key")

// codec turns keys and payloads into what a server holds.
type codec struct {
	namespace [sha256.Size]byte
	ring      *seal.Ring
}

func newCodec(namespace string, ring *seal.Ring) codec {
	return codec{namespace: sha256.Sum256([]byte(namespace)), ring: ring}
}

func (c *codec) key(sort byte, cacheKey []byte) string {
	var scratch [512]byte
	digest := sha256.Sum256(append(append(scratch[:0], c.namespace[:]...), cacheKey...))
	return string(base64.RawURLEncoding.AppendEncode(append(append(scratch[:0], "terrace:"...), sort, ':'), digest[:]))
}

// aliases returns the keys that a server may know an item by, given its plain key. It is
// written under the first. The others are those of the encryption keys that only decrypt.
func (c *codec) aliases(key string) []string {
	if !c.ring.Enabled() {
		return []string{key}
	}
	var aliases []string
	for _, name := range c.ring.AppendNames(nil, sha256.Sum256([]byte(key))) {
		aliases = append(aliases, key[:len("terrace:o:")]+base64.RawURLEncoding.EncodeToString(name[:]))
	}
	return aliases
}

func checksum(key string, data []byte) uint64 { return xxh3.HashSeed(data, xxh3.HashString(key)) }

func (c *codec) wrap(key string, payload ...[]byte) []byte {
	size := 1 + seal.Overhead + checksumSize
	for _, part := range payload {
		size += len(part)
	}
	value := c.ring.Seal(append(make([]byte, 0, size), itemVersion), []byte(key), payload...)
	return binary.LittleEndian.AppendUint64(value, checksum(key, value))
}

// unwrap returns the payload, which lies in value.
func (c *codec) unwrap(key string, value []byte) ([]byte, error) {
	end := len(value) - checksumSize
	if end < 1 || binary.LittleEndian.Uint64(value[end:]) != checksum(key, value[:end]) {
		return nil, errDamaged
	}
	if value[0] != itemVersion {
		return nil, fmt.Errorf("item format version %d is not known", value[0])
	}
	return c.ring.Open(value[1:end], []byte(key))
}

// retiring reports whether a value that unwraps is under another key than the ring's first.
func (c *codec) retiring(value []byte) bool { return c.ring.Retiring(value[1:]) }

func (c *codec) wrapObject(key string, o *object.Object, stamp []byte) []byte {
	length := binary.LittleEndian.AppendUint32(nil, uint32(len(stamp)))
	body := o.Body()
	defer runtime.KeepAlive(body)
	return c.wrap(key, length, stamp, o.AppendMeta(make([]byte, 0, 1024)), body.Bytes)
}

func decodeObject(payload []byte) (o *object.Object, stamp []byte, err error) {
	if len(payload) < 4 {
		return nil, nil, errDamaged
	}
	length, rest := int64(binary.LittleEndian.Uint32(payload)), payload[4:]
	if length > int64(len(rest)) {
		return nil, nil, errDamaged
	}
	o, err = object.Decode(rest[length:])
	return o, rest[:length], err
}

// expiry returns the Memcached expiry of an item that is to last d. The extra
// second makes up for the server's clock, which counts whole ones.
func expiry(d time.Duration) int32 {
	d = min(max(d, 0), maxExpiry*time.Second)
	return int32(min((d+time.Second-1)/time.Second+1, maxExpiry))
}
