package compress

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
)

func page(size int) []byte {
	random := rand.New(rand.NewPCG(1, 2))
	var b []byte
	for len(b) < size {
		b = fmt.Appendf(b, "<li class=\"item\"><a href=\"/products/%d\">Product %x</a></li>\n", random.IntN(5000), random.IntN(300))
	}
	return b[:size]
}

// decode returns as much as can be decoded.
func decode(coding string, data []byte) ([]byte, error) {
	switch in := bytes.NewReader(data); coding {
	case "br":
		return io.ReadAll(brotli.NewReader(in))
	case "zstd":
		// Browsers refuse larger windows (RFC 9659).
		r, err := zstd.NewReader(in, zstd.WithDecoderMaxWindow(8<<20), zstd.WithDecoderConcurrency(1))
		if err != nil {
			return nil, err
		}
		defer r.Close()
		return io.ReadAll(r)
	default:
		r, err := gzip.NewReader(in)
		if err != nil {
			return nil, err
		}
		return io.ReadAll(r)
	}
}

func TestBytesRoundTrips(t *testing.T) {
	var running sync.WaitGroup
	for coding := range codecs {
		for _, size := range []int{0, 1, 5000, 300_000} {
			running.Go(func() {
				want := page(size)
				packed := Parts(coding, slices.Values([][]byte{want[:size/3], nil, want[size/3:]}))
				got, err := decode(coding, packed)
				if err != nil || !bytes.Equal(got, want) || len(packed) == 0 || len(packed) > 40+size/4 {
					t.Errorf("%s: %d bytes became %d, then %d: %v", coding, size, len(packed), len(got), err)
				}
			})
		}
	}
	running.Wait()
}

func TestFlushMakesAllSoFarDecodable(t *testing.T) {
	want := page(150_000)
	for coding := range codecs {
		for range 2 {
			var out bytes.Buffer
			w, from := NewWriter(coding, &out), 0
			for _, to := range []int{10, 3000} {
				_, _ = w.Write(want[from:to])
				err := w.Flush()
				if got, _ := decode(coding, out.Bytes()); err != nil || !bytes.Equal(got, want[:to]) {
					t.Fatalf("%s: %d of %d bytes after a flush: %v", coding, len(got), to, err)
				}
				from = to
			}
			_, _ = w.Write(want[from:])
			if err := w.Close(); err != nil || w.Close() != nil {
				t.Fatal(err)
			}
			if _, err := w.Write(want); err == nil {
				t.Errorf("%s: wrote after Close", coding)
			}
			if got, err := decode(coding, out.Bytes()); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%s: %d bytes: %v", coding, len(got), err)
			}
		}
	}
}

func TestBrokenStreamIsReportedAndSpoilsNoOther(t *testing.T) {
	for coding := range codecs {
		gone, broken := io.Pipe()
		gone.Close()
		w := NewWriter(coding, broken)
		_, _ = w.Write([]byte("private"))
		if w.Flush() == nil {
			t.Errorf("%s: no error", coding)
		}
		_ = w.Close()

		var out bytes.Buffer
		w = NewWriter(coding, &out)
		_, _ = w.Write([]byte("public"))
		_ = w.Close()
		if got, err := decode(coding, out.Bytes()); string(got) != "public" || err != nil {
			t.Errorf("%s: %q, %v", coding, got, err)
		}
	}
}

func TestStreamsHoldLittleMemory(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // the second empties the pools
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	body := page(2 << 20)
	for coding := range codecs {
		before := heap()
		w := NewWriter(coding, io.Discard)
		_, _ = w.Write(body)
		held := heap() - before
		_ = w.Close()
		t.Logf("%s holds %d KiB", coding, held>>10)
		if held > 1536<<10 {
			t.Errorf("%s holds too much", coding)
		}
	}
	runtime.KeepAlive(body)
}

func BenchmarkBytes(b *testing.B) {
	body := page(100 << 10)
	for coding := range codecs {
		b.Run(coding, func(b *testing.B) {
			b.SetBytes(int64(len(body)))
			b.ReportAllocs()
			var packed []byte
			for b.Loop() {
				packed = Parts(coding, slices.Values([][]byte{body}))
			}
			b.ReportMetric(float64(len(body))/float64(len(packed)), "ratio")
		})
	}
}
