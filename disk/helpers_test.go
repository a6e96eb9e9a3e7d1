package disk

import (
	"bytes"
	"crypto/sha256"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/vfs"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	small = 700
	large = 9000
)

// scaled picks the size of a run.
func scaled(short, long int) int {
	if os.Getenv("TERRACE_LONG") == "1" {
		return long
	}
	return short
}

func settings(size config.Size) config.Disk {
	return config.Disk{
		Size: size, RegionSize: 16 * mib, CleanRegions: 3, BlockSize: 4 * kib,
		BigHashPercent: 10, BigHashMaxItem: kib, BucketSize: 4 * kib, BloomBytes: 8,
	}
}

func inMemory(size config.Size) (*faultfs.FS, Options) {
	fs := faultfs.New(1)
	return fs, Options{FS: fs, Dir: "cache", Config: settings(size)}
}

// endless keeps a loaded machine from passing for a hung device.
var endless = patience{read: time.Minute, write: time.Minute, checkpoint: time.Minute, rehash: time.Minute}

func start(t testing.TB, o Options) *Cache { return startWith(t, o, endless) }

func startWith(t testing.TB, o Options, p patience) *Cache {
	t.Helper()
	c, err := open(o, p)
	must(t, err)
	t.Cleanup(c.release)
	return c
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func key(n int) []byte {
	sum := sha256.Sum256(le.AppendUint64(nil, uint64(n)))
	return sum[:]
}

var noise = func() []byte {
	data := make([]byte, 2*mib)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}()

// value describes itself, in its first 12 bytes.
func value(n, version, size int) []byte {
	v := make([]byte, 0, size)
	for _, field := range []int{n, version, size} {
		v = le.AppendUint32(v, uint32(field))
	}
	return append(v, noise[(n*7919+version*104729)%(256*kib):][:size-len(v)]...)
}

// versionOf returns the version of key n that the cache has, or 0. A wrong byte fails the test.
func versionOf(t testing.TB, c *Cache, n int) int {
	t.Helper()
	memory := c.images.Get().(*scratch)
	defer c.images.Put(memory)
	got, ok := c.Get(key(n), memory.bytes)
	if !ok {
		return 0
	}
	if len(got) < 12 || !bytes.Equal(got, value(n, int(le.Uint32(got[4:])), len(got))) {
		t.Errorf("key %d has %d wrong bytes", n, len(got))
		return -1
	}
	return int(le.Uint32(got[4:]))
}

func wantVersion(t testing.TB, c *Cache, n, want int) {
	t.Helper()
	if got := versionOf(t, c, n); got != want {
		t.Fatalf("key %d has version %d, want %d", n, got, want)
	}
}

// fill puts version 1 of the keys in [from, to).
func fill(t testing.TB, c *Cache, from, to, size int) {
	t.Helper()
	for n := from; n < to; n++ {
		must(t, c.Put(key(n), value(n, 1, size)))
	}
}

func present(t testing.TB, c *Cache, from, to int) (count int) {
	t.Helper()
	for n := from; n < to; n++ {
		if versionOf(t, c, n) > 0 {
			count++
		}
	}
	return count
}

func wantAll(t testing.TB, c *Cache, from, to int) {
	t.Helper()
	if got := present(t, c, from, to); got != to-from {
		t.Fatalf("%d of the keys from %d to %d are there", got, from, to)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// settle waits for reclaim to rest, and checkpoints.
func settle(t testing.TB, c *Cache) {
	t.Helper()
	must(t, c.Checkpoint())
	if b := c.blocks; b != nil {
		eventually(t, "reclaim rests", func() bool {
			b.Lock()
			defer b.Unlock()
			return !b.needsReclaim()
		})
	}
	c.changed.Store(true)
	must(t, c.Checkpoint())
}

// files returns the content of the cache's folder.
func files(t testing.TB, o Options) map[string][]byte {
	t.Helper()
	names, err := o.FS.ReadDir(o.Dir)
	must(t, err)
	all := map[string][]byte{}
	for _, name := range names {
		file, err := o.FS.OpenFile(filepath.Join(o.Dir, name), os.O_RDONLY)
		must(t, err)
		size, err := file.Size()
		must(t, err)
		all[name] = make([]byte, size)
		_, err = file.ReadAt(all[name], 0)
		must(t, err)
		file.Close()
	}
	return all
}

func overwrite(t testing.TB, o Options, name string, offset int64, data []byte) {
	t.Helper()
	must(t, o.FS.MkdirAll(o.Dir))
	file, err := o.FS.OpenFile(filepath.Join(o.Dir, name), os.O_WRONLY|os.O_CREATE)
	must(t, err)
	defer file.Close()
	_, err = file.WriteAt(data, offset)
	must(t, err)
}

func wantWithinSize(t testing.TB, o Options) {
	t.Helper()
	total := 0
	for _, data := range files(t, o) {
		total += len(data)
	}
	if limit := int(o.Config.Size) * 105 / 100; total > limit {
		t.Fatalf("the folder has %d bytes, over %d", total, limit)
	}
}

// A meter counts what passes through a file system.
type meter struct {
	vfs.FS
	reads, bytesRead, bytesWritten atomic.Int64
}

func (m *meter) OpenFile(name string, flag int) (vfs.File, error) {
	file, err := m.FS.OpenFile(name, flag)
	return meteredFile{file, m}, err
}

type meteredFile struct {
	vfs.File
	*meter
}

func (f meteredFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(p, offset)
	f.reads.Add(1)
	f.bytesRead.Add(int64(n))
	return n, err
}

func (f meteredFile) WriteAt(p []byte, offset int64) (int, error) {
	f.bytesWritten.Add(int64(len(p)))
	return f.File.WriteAt(p, offset)
}
