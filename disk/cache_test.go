package disk

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/vfs"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestValuesOfEverySizeComeBack(t *testing.T) {
	for _, direct := range []bool{false, true} {
		t.Run(fmt.Sprint("direct=", direct), func(t *testing.T) {
			o := Options{Dir: t.TempDir(), Config: settings(64 * mib)}
			o.Config.DirectIO = direct
			c := start(t, o)
			if c.MaxValue() != object.MaxEncoded+4*kib {
				t.Fatalf("MaxValue is %d", c.MaxValue())
			}
			sizes := []int{0, 1, kib, kib + 1, 4*kib - 45, 4 * kib, 256 * kib, c.MaxValue(), 2 * kib}
			check := func() {
				t.Helper()
				for n, size := range sizes {
					got, ok := c.Get(key(n), vfs.Aligned)
					if !ok || !bytes.Equal(got, noise[n:][:size]) || !c.Contains(key(n)) {
						t.Fatalf("a value of %d bytes came back as %d, %v", size, len(got), ok)
					}
				}
			}
			for n, size := range sizes {
				v := bytes.Clone(noise[n:][:size])
				must(t, c.Put(key(n), v[:size/3], nil, v[size/3:]))
				clear(v)
			}
			check()
			must(t, c.Checkpoint())
			check()
			must(t, c.Close())
			o.Config.DirectIO = !direct
			c = start(t, o)
			check()
			if s := c.Stats(); s.Objects != int64(len(sizes)) || s.Hits != uint64(len(sizes)) || s.Errors != 0 || !s.Healthy {
				t.Errorf("stats: %+v", s)
			}
		})
	}
}

func TestPutAndDeleteReachBothEngines(t *testing.T) {
	_, o := inMemory(4 * mib)
	c := start(t, o)
	for i, size := range []int{small, large, large, small, small, large, small} {
		must(t, c.Put(key(0), value(0, i+1, size)))
		wantVersion(t, c, 0, i+1)
		must(t, c.Checkpoint())
		if objects := c.Stats().Objects; objects != 1 {
			t.Fatalf("version %d: %d objects", i+1, objects)
		}
	}
	fill(t, c, 1, 2, large)
	for n := range 2 {
		must(t, c.Delete(key(n)))
		if versionOf(t, c, n) != 0 || c.Contains(key(n)) {
			t.Fatalf("key %d outlived Delete", n)
		}
	}
}

func TestRefusals(t *testing.T) {
	_, o := inMemory(4 * mib)
	c := start(t, o)
	if c.Put(nil) == nil || c.Put(noise[:maxKey+1]) == nil {
		t.Error("a key of a bad length was taken")
	}
	must(t, c.Put(noise[:maxKey], noise[:c.MaxValue()]))
	fill(t, c, 0, 1, large)
	if c.Put(key(0), noise[:c.MaxValue()+1]) == nil {
		t.Error("a value over MaxValue was taken")
	}
	wantVersion(t, c, 0, 0)
	must(t, c.Close())
	must(t, c.Close())
	for _, err := range []error{c.Put(key(0)), c.Delete(key(0)), c.Checkpoint()} {
		if !errors.Is(err, errClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
	o.Config.Size = minDiskSize - 1
	if _, err := Open(o); err == nil {
		t.Error("a disk below the least size was opened")
	}
}

func TestEitherEngineCanBeOff(t *testing.T) {
	for percent, absent := range map[int]string{0: bucketsName, 100: blocksName} {
		_, o := inMemory(4 * mib)
		o.Config.BigHashPercent = percent
		c := start(t, o)
		fill(t, c, 0, 100, small)
		if err := c.Put(key(100), value(100, 1, large)); (err == nil) != (percent == 0) {
			t.Errorf("%d%%: a large value: %v", percent, err)
		}
		must(t, c.Close())
		if _, ok := files(t, o)[absent]; ok {
			t.Errorf("%d%%: there is a file called %s", percent, absent)
		}
		wantAll(t, start(t, o), 0, 100)
	}
}

func TestAnyGeometryFitsItsDisk(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := func(name string, low, high int64) config.Size {
			return config.Size(rapid.Int64Range(low, high).Draw(t, name))
		}
		cfg := config.Disk{
			Size: size("size", minDiskSize, 1<<45), RegionSize: size("region", 0, 1<<32), BlockSize: size("block", 0, 1<<24),
			BigHashMaxItem: size("item", 0, 1<<20), BucketSize: size("bucket", 0, 64*kib),
			CleanRegions: int(size("clean", 0, 1000)), BigHashPercent: int(size("percent", 0, 100)),
			BloomBytes: int(size("bloom", 0, 1000)), DirectIO: rapid.Bool().Draw(t, "direct"),
		}
		g, err := newGeometry(cfg)
		if err != nil {
			t.Fatal(err)
		}
		r := g.ring
		if r.size+g.table.buckets*g.table.bucketSize > int64(cfg.Size) {
			t.Fatalf("too large: %+v", g)
		}
		if r.size > 0 && (r.size%r.region != 0 || r.region%r.block != 0 || r.block%granule != 0 ||
			r.reserve < r.region || r.reserve+r.region > r.size/8 || r.maxRecord < minRecord) {
			t.Fatalf("ill-formed: %+v", r)
		}
	})
}

func TestASmallDiskTakesChunks(t *testing.T) {
	_, o := inMemory(2 * mib)
	c := start(t, o)
	for n := range 40 {
		fill(t, c, n, n+1, object.ChunkSize+200)
		wantVersion(t, c, n, 1)
	}
	must(t, c.Close())
	wantWithinSize(t, o)
}

func TestReclaimTakesTheOldestAndSparesWhatIsHit(t *testing.T) {
	const hot, total = 60, 2000 // four laps; the hot ones fill several regions
	_, o := inMemory(4 * mib)
	c := start(t, o)
	fill(t, c, 0, hot, large)
	for n := hot; n < total; n += 20 {
		wantAll(t, c, 0, hot)
		fill(t, c, n, n+20, large)
	}
	settle(t, c)
	wantAll(t, c, 0, hot)
	wantAll(t, c, total-200, total)
	if got := present(t, c, hot, total-500); got != 0 {
		t.Errorf("%d cold values are left", got)
	}
	if s := c.Stats(); s.Evictions != uint64(total-s.Objects) || s.Bytes < s.Capacity*7/10 || s.Errors != 0 {
		t.Errorf("stats: %+v", s)
	}
	fill(t, c, total, total+1000, large)
	if got := present(t, c, 0, hot); got != 0 {
		t.Errorf("%d values are left that are no longer hit", got)
	}
}

func TestARingOfHotValuesTakesNewOnes(t *testing.T) {
	_, o := inMemory(mib)
	m := &meter{FS: o.FS}
	o.FS = m
	c := start(t, o)
	const count = 1000
	for n := range count {
		fill(t, c, n, n+1, large)
		wantVersion(t, c, n, 1)
		if n%10 == 0 {
			present(t, c, max(0, n-200), n)
		}
	}
	if ratio := float64(m.bytesWritten.Load()) / (count * large); ratio > 2.4 {
		t.Errorf("wrote %.2f times what was put", ratio)
	}
}

func TestABucketIsFirstInFirstOut(t *testing.T) {
	_, o := inMemory(minDiskSize)
	o.Config.BigHashPercent = 2
	c := start(t, o)
	if c.small.buckets != 1 {
		t.Fatalf("%d buckets", c.small.buckets)
	}
	fill(t, c, 0, 8, small)
	must(t, c.Checkpoint())
	wantAll(t, c, 3, 8)
	if s := c.Stats(); present(t, c, 0, 3) != 0 || s.Evictions != 3 || s.Objects != 5 {
		t.Errorf("stats: %+v", s)
	}
}

// readsPerAbsentKey fills the buckets twice over with values from 400 to 1,000 bytes.
func readsPerAbsentKey(t testing.TB, o Options, lookups int) float64 {
	m := &meter{FS: o.FS}
	o.FS, o.Config.BigHashPercent = m, 100
	c := start(t, o)
	r := rand.New(rand.NewPCG(1, 1))
	for n := range int(o.Config.Size) / 350 {
		must(t, c.Put(key(n), noise[:400+r.IntN(601)]))
	}
	must(t, c.Checkpoint())
	if s := c.Stats(); s.Bytes < s.Capacity*8/10 {
		t.Fatalf("the buckets are not full: %+v", s)
	}
	m.reads.Store(0)
	for n := range lookups {
		wantVersion(t, c, -1-n, 0)
	}
	return float64(m.reads.Load()) / float64(lookups)
}

func TestAnAbsentKeyRarelyCostsARead(t *testing.T) {
	_, o := inMemory(mib)
	if reads := readsPerAbsentKey(t, o, 10000); reads > 0.1 {
		t.Errorf("%.3f reads per absent key", reads)
	}
}

func TestGetIsOneReadAndNoAllocation(t *testing.T) {
	m := &meter{FS: vfs.OS}
	c := start(t, Options{FS: m, Dir: t.TempDir(), Config: settings(16 * mib)})
	fill(t, c, 0, 1, small)
	fill(t, c, 1, 2, large)
	must(t, c.Checkpoint())
	var memory scratch
	for n := range 2 {
		k := key(n)
		m.reads.Store(0)
		allocations := testing.AllocsPerRun(99, func() {
			if _, ok := c.Get(k, memory.bytes); !ok {
				t.Fatal("a miss")
			}
		})
		if allocations != 0 || m.reads.Load() != 100 {
			t.Errorf("key %d: %v allocations a call, and %d reads in 100 calls", n, allocations, m.reads.Load())
		}
	}
	m.reads.Store(0)
	if !c.Contains(key(1)) || m.reads.Load() != 0 {
		t.Error("Contains read a large value, or missed it")
	}
}

func TestConcurrentUseNeverGoesBack(t *testing.T) {
	const writers, keys = 4, 200
	o := Options{FS: vfs.OS, Dir: t.TempDir(), Config: settings(mib)}
	c := start(t, o)
	var floors [keys]atomic.Int64 // no lower version may be read
	var hits atomic.Int64
	var writing, reading sync.WaitGroup
	var stop atomic.Bool
	for w := range writers {
		writing.Go(func() {
			r := rand.New(rand.NewPCG(uint64(w), 0))
			for version := 1; version < scaled(600, 30000); version++ {
				n := r.IntN(keys/writers)*writers + w
				err := error(nil)
				switch r.IntN(200) {
				case 0:
					err = errors.Join(c.Delete(key(n)), c.Checkpoint())
				case 1, 2, 3, 4, 5, 6, 7, 8:
					err = c.Delete(key(n))
				default:
					err = c.Put(key(n), value(n, version, randomSize(r)))
				}
				if err != nil {
					t.Error(err)
				}
				floors[n].Store(int64(version))
			}
		})
		reading.Go(func() {
			for n := w; !stop.Load(); n = (n + 7) % keys {
				floor := int(floors[n].Load())
				if got := versionOf(t, c, n); got != 0 && got < floor {
					t.Errorf("key %d went back from version %d to %d", n, floor, got)
				} else if got != 0 {
					hits.Add(1)
				}
				c.Contains(key(n))
			}
		})
	}
	writing.Wait()
	stop.Store(true)
	reading.Wait()
	if s := c.Stats(); s.Errors != 0 || s.Evictions == 0 || hits.Load() == 0 {
		t.Errorf("%d hits; stats: %+v", hits.Load(), s)
	}
	must(t, c.Close())
	wantWithinSize(t, o)
}

func randomSize(r *rand.Rand) int {
	if r.IntN(2) == 0 {
		return 12 + r.IntN(kib-12)
	}
	return kib + r.IntN(20*kib)
}
