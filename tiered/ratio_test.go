package tiered

import (
	lru "container/list"
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/terrace-cache/terrace/internal/object"
)

// zeros backs the bodies of simulations, which care for sizes only.
var zeros = make([]byte, object.ChunkSize)

func (n *node) blank(key string, size int) *object.Object {
	o := &object.Object{Meta: object.Meta{
		Status: 200, ID: object.NewID(), Size: int64(size), Key: key, Fetched: now(), Expires: object.Never,
	}}
	o.SetBody(&object.Body{Bytes: zeros[:size:size]})
	return o
}

// request reads through memory, and then yields as a request's I/O would.
func (n *node) request(key string, size int) (hit bool) {
	if hit = n.Local([]byte(key), 1).Object != nil; !hit {
		n.Put(n.blank(key, size))
	}
	runtime.Gosched()
	return hit
}

// lruCache is the yardstick. It is charged what the memory tier is for each object.
type lruCache struct {
	room  int64
	order lru.List
	items map[string]*lru.Element
}

func (c *lruCache) request(o *object.Object) (hit bool) {
	if e, ok := c.items[o.Key]; ok {
		c.order.MoveToFront(e)
		return true
	}
	c.items[o.Key] = c.order.PushFront(o)
	for c.room -= costOf(o); c.room < 0; {
		oldest := c.order.Remove(c.order.Back()).(*object.Object)
		delete(c.items, oldest.Key)
		c.room += costOf(oldest)
	}
	return false
}

// zipfRatios plays Zipf traffic with sizes from 256 bytes to 128 KiB, of which
// scans of keys never seen again take a fifth.
func zipfRatios(t testing.TB, size, requests int, skew float64) (terrace, yardstick float64) {
	n := start(t, size, 0)
	cache := lruCache{room: int64(size), items: map[string]*lru.Element{}}
	random := rand.New(rand.NewPCG(7, 7))
	zipf := rand.NewZipf(random, skew, 10, uint64(size/256))
	for i := range requests {
		id := zipf.Uint64()
		if i%(requests/5) >= requests/25*4 {
			id = uint64(size + i)
		}
		shape := rand.NewPCG(id, 0).Uint64()
		key, bytes := fmt.Sprint(id), 256<<min(shape%10, shape>>8%10)
		if n.request(key, bytes) {
			terrace++
		}
		if cache.request(n.blank(key, bytes)) {
			yardstick++
		}
	}
	return terrace / float64(requests), yardstick / float64(requests)
}

func TestTheHitRatioIsNoLowerThanLRUs(t *testing.T) {
	terrace, yardstick := zipfRatios(t, scaled(4, 64)*mib, scaled(15_000, 1_000_000), 1.01)
	t.Logf("hit ratio %.3f, LRU's %.3f", terrace, yardstick)
	if terrace < yardstick {
		t.Fail()
	}
}

func BenchmarkZipfHitRatio(b *testing.B) {
	for _, skew := range []float64{1.01, 1.3} {
		b.Run(fmt.Sprint("skew=", skew), func(b *testing.B) {
			for b.Loop() {
				terrace, yardstick := zipfRatios(b, 64*mib, 1_000_000, skew)
				b.ReportMetric(100*terrace, "%hits")
				b.ReportMetric(100*yardstick, "%hits-lru")
			}
		})
	}
}

// scanSurvivors fills half of memory with objects that are each hit three times, and
// returns the share that is left after ten times memory.size has passed through once.
func scanSurvivors(t testing.TB, size, objectSize int) float64 {
	n := start(t, size, 0)
	cost := int(costOf(n.blank("hot0000", objectSize)))
	hot, left := size/2/cost, 0
	for i := range 4 * hot {
		n.request(fmt.Sprint("hot", i%hot), objectSize)
	}
	for i := range 10 * size / objectSize {
		n.request(fmt.Sprint("scan", i), objectSize)
	}
	for i := range hot {
		if n.memory.find(fmt.Sprint("hot", i)) != nil {
			left++
		}
	}
	return float64(left) / float64(hot)
}

func TestHotObjectsSurviveAScan(t *testing.T) {
	for _, objectSize := range []int{kib, 128 * kib} {
		share := scanSurvivors(t, scaled(512, 4096)*objectSize, objectSize)
		t.Logf("%.1f%% of the objects of %d bytes survived", 100*share, objectSize)
		if share < 0.95 {
			t.Fail()
		}
	}
}

func BenchmarkScanSurvival(b *testing.B) {
	for _, size := range []int{kib, 16 * kib, 128 * kib} {
		b.Run(fmt.Sprint("object=", size), func(b *testing.B) {
			for b.Loop() {
				b.ReportMetric(100*scanSurvivors(b, 64*mib, size), "%survive")
			}
		})
	}
}
