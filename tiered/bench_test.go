package tiered

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/object"
)

// benchKeys returns keys that lie side by side, as if each had just been read from a socket.
func benchKeys(prefix string, count int) (key func(i int) []byte) {
	var all []byte
	for i := range count {
		all = fmt.Appendf(all, "%s%s%08d", keyOf(""), prefix, i)
	}
	width := len(all) / count
	return func(i int) []byte { return all[i*width:][:width] }
}

// cpuTime starts a clock of the whole process's CPU time, background work included.
func cpuTime(b *testing.B) (spent func() time.Duration) {
	read := func() time.Duration {
		var usage syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
			b.Fatal(err)
		}
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	start := read()
	return func() time.Duration { return read() - start }
}

// BenchmarkLookup reads all keys in turn, which are scattered over the index and the
// heap: the worst case for the processor's caches. Run it with -cpu 1 for one core.
func BenchmarkLookup(b *testing.B) {
	for _, count := range []int{1000, 10_000, 100_000, 1_000_000} {
		b.Run(fmt.Sprint("objects=", count), func(b *testing.B) {
			n := start(b, max(count*kib, 256*mib), 0)
			present, absent := benchKeys("a", count), benchKeys("b", count)
			before := liveHeap()
			for _, i := range rand.Perm(count) {
				n.Put(n.fetch(string(present(i)[len(keyOf("")):]), 0, tagged("tag")))
			}
			perObject := float64(liveHeap()-before) / float64(count)
			if err := n.purge("unrelated", false); err != nil {
				b.Fatal(err)
			}
			for _, kind := range []string{"hit", "miss"} {
				b.Run(kind, func(b *testing.B) {
					key, at := present, now()
					if kind == "miss" {
						key = absent
					}
					b.ReportAllocs()
					spent := cpuTime(b)
					for i := 0; b.Loop(); i++ {
						if found := n.Local(key(i%count), at).Object != nil; found != (kind == "hit") {
							b.Fatal("wrong answer")
						}
					}
					b.ReportMetric(float64(b.N)/spent().Seconds()/1e6, "M/cpu-s")
					b.ReportMetric(perObject, "B/object")
				})
			}
		})
	}
}

func BenchmarkParallelHitsOnOneKey(b *testing.B) {
	n := start(b, 256*mib, 0)
	key, at := []byte(n.put("a", kib).Key), now()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			n.Local(key, at)
		}
	})
}

// BenchmarkDiskHit reads 250 MiB of 64 KiB objects uniformly, behind 32 MiB of memory.
func BenchmarkDiskHit(b *testing.B) {
	const count = 4000
	n := start(b, 32*mib, 1024*mib, onRealDisk)
	key := benchKeys("", count)
	for i := range count {
		n.Put(n.blank(string(key(i)), 64*kib))
		n.drain()
	}
	before := n.stats(Memory).Writes
	b.ReportAllocs()
	spent := cpuTime(b)
	for b.Loop() {
		o := n.Local(key(rand.IntN(count)), now()).Object
		if o == nil {
			b.Fatal("an object was lost")
		}
		o.Release()
	}
	b.ReportMetric(float64(spent())/float64(b.N), "cpu-ns/op")
	b.ReportMetric(100*float64(n.stats(Memory).Writes-before)/float64(b.N), "%promoted")
}

// BenchmarkMissAndSpill is the store's part in a stream of new 16 KiB objects.
func BenchmarkMissAndSpill(b *testing.B) {
	n := start(b, 256*mib, 1024*mib, onRealDisk, func(n *node) { n.guard = true })
	var key []byte
	next := int64(0)
	miss := func() {
		next++
		key = strconv.AppendInt(append(key[:0], keyOf("")...), next, 10)
		n.Local(key, 1)
		o := n.blank(string(key), 16*kib)
		o.SetBody(&object.Body{Bytes: make([]byte, 16*kib)})
		n.Put(o)
		if n.memory.queue.crowded() {
			n.drain()
		}
	}
	for range 100_000 {
		miss()
	}
	b.ReportAllocs()
	spent := cpuTime(b)
	for b.Loop() {
		miss()
	}
	b.ReportMetric(float64(spent())/float64(b.N), "cpu-ns/op")
	b.ReportMetric(float64(n.stats(Disk).Dropped), "dropped")
}
