package tiered

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/seal"
	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/internal/vfs"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

var ctx = context.Background()

// scaled picks the size of a test: the second one under TERRACE_LONG=1.
func scaled(short, long int) int {
	if os.Getenv("TERRACE_LONG") == "1" {
		return long
	}
	return short
}

func now() int64 { return time.Now().UnixNano() }

// node is a store with its ledger, on a file system that can fail.
type node struct {
	*Store
	t        testing.TB
	config   *config.Config
	fs       *faultfs.FS // nil for the real one
	process  *process
	keys     *seal.Ring
	remote   Shared
	behind   atomic.Bool
	guard    bool
	versions atomic.Int64
}

type option func(*node)

func start(t testing.TB, memory, disk int, options ...option) *node {
	t.Helper()
	n := &node{t: t, config: config.Default(), fs: faultfs.New(1)}
	n.config.DataDir = "/data"
	n.config.Memory.Size, n.config.Disk.Size = config.Size(memory), config.Size(disk)
	n.config.Disk.Checkpoint = config.Duration(time.Hour)
	for _, apply := range options {
		apply(n)
	}
	n.open()
	t.Cleanup(func() { _ = n.stopCleanly() })
	return n
}

func onRealDisk(n *node) { n.fs, n.config.DataDir = nil, n.t.TempDir() }

func (n *node) open() {
	n.t.Helper()
	n.process = &process{FS: vfs.OS}
	if n.fs != nil {
		n.process.FS = n.fs
	}
	dir := n.config.DataDir + "/ledger"
	_ = n.process.MkdirAll(dir) // A ledger works without its folder, and says so.
	l, err := ledger.Open(ledger.Options{FS: n.process, Dir: dir, Size: 1000, Ring: n.keys})
	if err != nil {
		n.t.Fatalf("opening the ledger: %v", err)
	}
	n.Store, err = Open(Options{
		Config: n.config, FS: n.process, Ledger: l, Ring: n.keys, Shared: n.remote, GuardProcess: n.guard,
		CaughtUp: func() bool { return !n.behind.Load() },
	})
	if err != nil {
		n.t.Fatalf("opening the store: %v", err)
	}
}

func (n *node) stopCleanly() error { return errors.Join(n.Close(), n.ledger.Close()) }

func (n *node) restart() {
	n.t.Helper()
	if err := n.stopCleanly(); err != nil {
		n.t.Fatal(err)
	}
	n.open()
}

// crash ends the node with how, which is fs.Kill or fs.Restart.
func (n *node) crash(how func()) {
	n.process.mu.Lock()
	n.process.dead = true
	n.process.mu.Unlock()
	how()
	_ = n.stopCleanly()
}

// process is one run's view of a file system. After a crash the run's goroutines
// live on for a while, and must not touch what the next run finds.
type process struct {
	vfs.FS
	mu   sync.RWMutex
	dead bool
}

func (p *process) whileAlive(do func() error) error {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if p.dead {
		return errors.New("the process is dead")
	}
	return do()
}

func (p *process) OpenFile(name string, flag int) (f vfs.File, err error) {
	err = p.whileAlive(func() (err error) { f, err = p.FS.OpenFile(name, flag); return })
	return f, err
}

func (p *process) Rename(from, to string) error {
	return p.whileAlive(func() error { return p.FS.Rename(from, to) })
}
func (p *process) Remove(name string) error {
	return p.whileAlive(func() error { return p.FS.Remove(name) })
}
func (p *process) SyncDir(dir string) error {
	return p.whileAlive(func() error { return p.FS.SyncDir(dir) })
}

func keyOf(name string) string { return "http://example.com/" + name }

// bodyOf returns bytes that only this key and ID have.
func bodyOf(key string, id object.ID, size int) []byte {
	seed := sha256.Sum256(append(id[:], key...))
	body := make([]byte, size)
	for n := copy(body, seed[:31]); n < size; {
		n += copy(body[n:], body[:n])
	}
	return body
}

// fetch returns a new version of a response, as the proxy would make it.
func (n *node) fetch(name string, size int, changes ...func(*object.Meta)) *object.Object {
	fetched := now()
	for last := n.versions.Load(); !n.versions.CompareAndSwap(last, max(fetched, last+1)); {
		last = n.versions.Load()
	}
	o := &object.Object{Meta: object.Meta{
		Status: 200, ID: object.NewID(), Size: int64(size), Key: keyOf(name), Host: "example.com", Target: "/" + name,
		Head: "Content-Type: text/plain\r\n", Fetched: n.versions.Load(), Born: fetched, Expires: object.Never,
	}}
	for _, change := range changes {
		change(&o.Meta)
	}
	o.Advance(n.ledger.Position())
	if !o.Chunked() {
		o.SetBody(&object.Body{Bytes: bodyOf(o.Key, o.ID, size)})
	}
	return o
}

func tagged(tag string) func(*object.Meta) { return func(m *object.Meta) { m.Tags = tag } }

func ranked(p object.Priority) func(*object.Meta) { return func(m *object.Meta) { m.Priority = p } }

func expiring(at int64) func(*object.Meta) { return func(m *object.Meta) { m.Expires = at } }

// put fetches and stores a response, chunks first.
func (n *node) put(name string, size int, changes ...func(*object.Meta)) *object.Object {
	o := n.fetch(name, size, changes...)
	for i := range o.Chunks() {
		key := string(o.ID.AppendChunkKey(nil, i))
		n.PutChunk(ctx, o.NewChunk(i, bodyOf(key, o.ID, min(size-i*object.ChunkSize, object.ChunkSize))), o.Size)
	}
	n.Put(o)
	return o
}

// answer is what a lookup found. Its Fetched is zero for a miss.
type answer struct {
	object.Meta
	from       string
	staleSince int64
}

// take checks a found object's bytes, and releases it.
func (n *node) take(key string, found Found) answer {
	o := found.Object
	if o == nil {
		return answer{from: "nowhere"}
	}
	defer o.Release()
	body, size := o.Body(), int(o.Size)
	if o.Chunked() {
		size = 0
	}
	if o.Key != key || !bytes.Equal(body.Bytes, bodyOf(key, o.ID, size)) {
		n.t.Errorf("%q from %v has the wrong bytes", key, found.Source)
	}
	runtime.KeepAlive(body)
	return answer{o.Meta, found.Source.String(), found.StaleSince}
}

func (n *node) get(name string) answer {
	return n.take(keyOf(name), n.Get(ctx, []byte(keyOf(name)), now()))
}

func (n *node) where(name string) string {
	return n.take(keyOf(name), n.Inspect(ctx, []byte(keyOf(name)), now())).from
}

func (n *node) chunkOf(m *object.Meta, index int) answer {
	key := m.ID.AppendChunkKey(nil, index)
	return n.take(string(key), n.Get(ctx, key, now()))
}

func (n *node) expect(name, from string, want *object.Object) {
	n.t.Helper()
	if got := n.get(name); got.from != from || want != nil && got.ID != want.ID {
		n.t.Errorf("%s came from %s, want %s; the right version: %v", name, got.from, from, want == nil || got.ID == want.ID)
	}
}

func (n *node) purge(tag string, soft bool) error {
	body, err := ledger.Encode(ledger.Purge{Selectors: []ledger.Selector{{Kind: ledger.Tag, Value: tag}}, Soft: soft})
	if err != nil {
		return err
	}
	// Each purge has a writer of its own, so that several may run at once.
	if _, err := n.ledger.Add(ledger.Record{Dot: n.ledger.Next(ledger.PurgeWriter(rand.Uint64())), Body: body}, ledger.Local); err != nil {
		return err
	}
	return n.ledger.Sync()
}

// fill stores count objects, no faster than the disk takes what they evict.
func (n *node) fill(prefix string, count, size int, changes ...func(*object.Meta)) {
	for i := range count {
		n.put(fmt.Sprint(prefix, i), size, changes...)
		if n.memory.queue.crowded() {
			n.drain()
		}
	}
	n.drain()
}

// count returns how many of the objects that fill stored are in the given tier.
func (n *node) count(prefix string, count int, tier string) (found int) {
	for i := range count {
		if n.where(fmt.Sprint(prefix, i)) == tier {
			found++
		}
	}
	return found
}

// evict does to one object what the arrival of others would.
func (n *node) evict(name string) {
	n.memory.mu.Lock()
	defer n.memory.unlock()
	if e := n.memory.find(keyOf(name)); e != nil && e.resident() {
		n.memory.evict(e)
	}
}

func (n *node) toDisk(name string) {
	n.evict(name)
	n.drain()
}

func (n *node) drain() {
	n.t.Helper()
	eventually(n.t, "the queue is empty", func() bool { return n.disk == nil || n.memory.queue.length.Load() == 0 })
}

// holdWorkers keeps everything in the queue until release is called.
func (n *node) holdWorkers() (release func()) {
	d := n.disk
	for i := range d.turns {
		d.turns[i].Lock()
	}
	release = sync.OnceFunc(func() {
		for i := range d.turns {
			d.turns[i].Unlock()
		}
	})
	n.t.Cleanup(release)
	return release
}

func (n *node) checkpoint() {
	n.t.Helper()
	if err := n.disk.checkpoint(nil); err != nil {
		n.t.Fatal(err)
	}
}

// failCache makes calls on the disk tier's files end as hook says.
func (n *node) failCache(hook func(op faultfs.Op) error) {
	n.fs.SetHook(func(op faultfs.Op, name string) error {
		if strings.Contains(name, "/cache") {
			return hook(op)
		}
		return nil
	})
}

func (n *node) stats(source Source) status.Tier { return n.tiers[source].Stats() }

// audit checks the memory tier's books against its index and against Ristretto.
func (n *node) audit() {
	n.t.Helper()
	m := n.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	var held [beingWritten + 1]int64
	for e := range m.index.entries(0, shards) {
		held[e.place] += int64(e.cost)
	}
	m.policy.Wait()
	inRistretto := m.policy.MaxCost() - m.policy.RemainingCost()
	if held[nowhere] != 0 || held[inWindow] != m.window.bytes || held[inMain] != m.main.bytes || inRistretto != m.main.bytes {
		n.t.Errorf("the index holds %v by place, the window %d, the main part %d, Ristretto %d",
			held, m.window.bytes, m.main.bytes, inRistretto)
	}
	if m.bytes() > m.capacity || m.window.count+m.main.count > m.maxObjects {
		n.t.Errorf("%d objects of %d bytes are over the limits", m.window.count+m.main.count, m.bytes())
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(200 * time.Microsecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// remote stands in for Memcached, for nodes whose ledgers agree.
type remote struct {
	mu          sync.Mutex
	items       map[string]remoteItem
	loseDeletes bool
}

type remoteItem struct {
	data  []byte
	stamp uint64
}

func newRemote() *remote { return &remote{items: make(map[string]remoteItem)} }

func (r *remote) attach(n *node) { n.remote = r }

func (r *remote) Get(_ context.Context, key []byte) *object.Object {
	r.mu.Lock()
	defer r.mu.Unlock()
	item := r.items[string(key)]
	o, err := object.Decode(bytes.Clone(item.data))
	if err != nil {
		return nil
	}
	o.Advance(item.stamp)
	return o
}

func (r *remote) Put(o *object.Object, chunk func(int) *object.Object) {
	for i := range o.Chunks() {
		c := chunk(i)
		if c == nil {
			return
		}
		r.Put(c, nil)
		c.Release()
	}
	body := o.Body()
	item := remoteItem{append(o.AppendMeta(nil), body.Bytes...), o.Stamp()}
	runtime.KeepAlive(body)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.items[o.Key] = item
}

func (r *remote) Delete(key string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.loseDeletes {
		delete(r.items, key)
	}
}

func (*remote) Lease(context.Context, []byte) (func(), bool) { return nil, false }
func (*remote) Await(context.Context, []byte) bool           { return false }
func (*remote) Stats() status.Tier                           { return status.Tier{Name: "memcached"} }
