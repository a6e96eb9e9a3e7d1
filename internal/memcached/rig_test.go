package memcached

import (
	"bytes"
	"context"
	"encoding/binary"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"go.uber.org/goleak"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/seal"
)

const patience = 20 * time.Second

var ctx = context.Background()

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// stamps carries a stamp as it is, and remembers the last head that it was shown.
type stamps struct {
	mu     sync.Mutex
	refuse bool
	head   string
}

func (s *stamps) Export(_ string, stamp uint64, _ int64) ([]byte, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return binary.AppendUvarint(nil, stamp), !s.refuse
}

func (s *stamps) Import(_ string, head, exported []byte) (uint64, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.head = string(head)
	stamp, n := binary.Uvarint(exported)
	return stamp, n > 0 && !s.refuse
}

// node is one user of some servers.
type node struct {
	*Tier
	t      testing.TB
	stamps *stamps
}

// settings has a timeout that a busy machine does not reach by accident.
func settings(servers ...string) config.Memcached {
	cfg := config.Default().Memcached
	cfg.Servers, cfg.Timeout, cfg.LeaseWait = servers, config.Duration(patience), config.Duration(patience)
	return cfg
}

func ringOf(t testing.TB, fills ...byte) *seal.Ring {
	var keys [][]byte
	for _, fill := range fills {
		keys = append(keys, bytes.Repeat([]byte{fill}, seal.KeySize))
	}
	ring, err := seal.NewRing(keys)
	if err != nil {
		t.Fatal(err)
	}
	return ring
}

func newNode(t testing.TB, cfg config.Memcached, keys ...byte) *node {
	return nodeOn(t, NewPool(cfg, "default", ringOf(t, keys...), nil))
}

func nodeOn(t testing.TB, pool *Pool) *node {
	n := &node{t: t, stamps: new(stamps)}
	n.Tier = NewTier(pool, n.stamps)
	t.Cleanup(pool.Close)
	t.Cleanup(n.Close)
	return n
}

// response returns an object with stamp 7, and the source of its chunks.
func response(key string, body []byte) (*object.Object, func(int) *object.Object) {
	now := time.Now()
	o := &object.Object{Meta: object.Meta{
		Key: key, ID: object.NewID(), Status: 200, Size: int64(len(body)), Tags: "secret-tag",
		Fetched: now.UnixNano(), Expires: now.Add(time.Hour).UnixNano(),
	}}
	o.Advance(7)
	if !o.Chunked() {
		o.SetBody(&object.Body{Bytes: body})
	}
	return o, func(index int) *object.Object {
		rest := body[index*object.ChunkSize:]
		return o.NewChunk(index, rest[:min(len(rest), object.ChunkSize)])
	}
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func (n *node) put(key, body string) {
	n.Put(response(key, []byte(body)))
	n.settle()
}

func (n *node) settle() {
	n.t.Helper()
	eventually(n.t, "the queue is empty", func() bool { return n.Stats().Queued == 0 })
}

const miss = "(miss)"

// read returns a whole body, or miss.
func (n *node) read(key string) string {
	n.t.Helper()
	o := n.Get(ctx, []byte(key))
	if o == nil {
		return miss
	}
	body := o.Body().Bytes
	for index := range o.Chunks() {
		chunk := n.Get(ctx, o.ID.AppendChunkKey(nil, index))
		if chunk == nil {
			n.t.Fatalf("%s breaks off at chunk %d", key, index)
		}
		body = append(body, chunk.Body().Bytes...)
	}
	return string(body)
}

func (n *node) expect(key, want string) {
	n.t.Helper()
	if got := n.read(key); got != want {
		n.t.Fatalf("%.40q is %.40q, want %.40q", key, got, want)
	}
}

func (n *node) plainKey(key string) string { return n.pool.codec.key(objectItem, []byte(key)) }

// itemKey is the key that the node writes under.
func (n *node) itemKey(key string) string { return n.pool.codec.aliases(n.plainKey(key))[0] }

// direct returns a client that goes behind the tier's back.
func direct(t testing.TB, addr string) *memcache.Client {
	client := memcache.New(addr)
	client.Timeout = patience
	t.Cleanup(func() { client.Close() })
	return client
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("still not true: %s", what)
		}
	}
}
