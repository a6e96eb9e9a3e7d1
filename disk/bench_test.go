package disk

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/vfs"
)

// These use the real file system, in TMPDIR.
func onDevice(b *testing.B, size config.Size) Options {
	return Options{FS: vfs.OS, Dir: b.TempDir(), Config: settings(size)}
}

// cheapKey writes a distinct key into k.
func cheapKey(k *[32]byte, n int) []byte {
	le.PutUint64(k[:], uint64(n))
	return k[:]
}

func putMany(b *testing.B, c *Cache, count, size int) {
	var k [32]byte
	for n := range count {
		must(b, c.Put(cheapKey(&k, n), noise[:size]))
	}
}

func liveHeap() float64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

// BenchmarkIndexMemory measures how much the heap grows when a cache takes a million objects.
func BenchmarkIndexMemory(b *testing.B) {
	const count = 1_000_000
	for b.Loop() {
		c := start(b, onDevice(b, 2<<30))
		before := liveHeap()
		putMany(b, c, count, kib+1)
		must(b, c.Checkpoint())
		if objects := c.Stats().Objects; objects != count {
			b.Fatalf("%d objects", objects)
		}
		b.ReportMetric((liveHeap()-before)/count, "B/object")
	}
}

func BenchmarkAbsentKey(b *testing.B) {
	for b.Loop() {
		b.ReportMetric(readsPerAbsentKey(b, onDevice(b, 32*mib), 200_000), "reads/key")
	}
}

// BenchmarkWriteAmplification puts four times the disk's size, with ten checkpoints, and
// divides the bytes written to all files by those of the values.
func BenchmarkWriteAmplification(b *testing.B) {
	for _, test := range []struct {
		name             string
		size, hitPercent int
	}{{"16KiB", 16 * kib, 0}, {"16KiB-a-fifth-hit", 16 * kib, 20}, {"2KiB", 2 * kib, 0}, {"700B", small, 0}} {
		b.Run(test.name, func(b *testing.B) {
			var memory scratch
			var k [32]byte
			for b.Loop() {
				o, m := onDevice(b, 32*mib), &meter{FS: vfs.OS}
				o.FS = m
				c, count := start(b, o), 4*int(o.Config.Size)/test.size
				for n := range count {
					must(b, c.Put(cheapKey(&k, n), noise[:test.size]))
					if n%100 < test.hitPercent {
						c.Get(k[:], memory.bytes)
					}
					if n%(count/10) == 0 {
						must(b, c.Checkpoint())
					}
				}
				must(b, c.Close())
				b.ReportMetric(float64(m.bytesWritten.Load())/float64(count*test.size), "written/put")
			}
		})
	}
}

// BenchmarkFirstHitAfterRestart stores 5 GiB in values of 16 KiB, and times Open and one Get.
// The values are read from the device; the index file may be in the page cache.
func BenchmarkFirstHitAfterRestart(b *testing.B) {
	const count = 5 << 30 / (16 * kib)
	o, m := onDevice(b, 6<<30), &meter{FS: vfs.OS}
	o.FS, o.Config.DirectIO = m, true
	c := start(b, o)
	putMany(b, c, count, 16*kib)
	must(b, c.Close())
	var k [32]byte
	m.bytesRead.Store(0)
	for b.Loop() {
		c, err := Open(o)
		must(b, err)
		_, ok := c.Get(cheapKey(&k, rand.IntN(count)), vfs.Aligned)
		if objects := c.Stats().Objects; !ok || objects != count {
			b.Fatalf("hit: %v, with %d objects", ok, objects)
		}
		c.release()
	}
	b.ReportMetric(b.Elapsed().Seconds()*1000/float64(b.N), "ms/first-hit")
	b.ReportMetric(float64(m.bytesRead.Load())/float64(b.N)/mib, "MiB-read/start")
}

func processorTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// eachMode runs what prepare returns with buffered and with direct I/O. The processor time
// includes the cache's goroutines, but not the kernel's own writing back.
func eachMode(b *testing.B, sizes []int, prepare func(b *testing.B, c *Cache, size int) func(n int)) {
	for _, size := range sizes {
		for _, mode := range []string{"buffered", "direct"} {
			b.Run(fmt.Sprintf("%dB/%s", size, mode), func(b *testing.B) {
				o := onDevice(b, 256*mib)
				o.Config.DirectIO = mode == "direct"
				operation := prepare(b, start(b, o), size)
				b.SetBytes(int64(size))
				b.ReportAllocs()
				before := processorTime(b)
				for n := 0; b.Loop(); n++ {
					operation(n)
				}
				b.ReportMetric(float64(processorTime(b)-before)/float64(b.N), "cpu-ns/op")
			})
		}
	}
}

func BenchmarkPut(b *testing.B) {
	eachMode(b, []int{small, 16 * kib}, func(b *testing.B, c *Cache, size int) func(int) {
		var k [32]byte
		return func(n int) {
			if err := c.Put(cheapKey(&k, n), noise[:300], noise[300:size]); err != nil {
				b.Fatal(err)
			}
		}
	})
}

func BenchmarkGet(b *testing.B) {
	eachMode(b, []int{small, 64 * kib}, func(b *testing.B, c *Cache, size int) func(int) {
		const count = 1000
		putMany(b, c, count, size)
		must(b, c.Checkpoint())
		var memory scratch
		var k [32]byte
		return func(n int) {
			if _, ok := c.Get(cheapKey(&k, n*7919%count), memory.bytes); !ok {
				b.Fatal("a miss")
			}
		}
	})
}
