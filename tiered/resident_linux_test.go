package tiered

import (
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"
)

// BenchmarkResidentMemory passes ten times both tiers through a store, with the
// share for buffers in full use and half of the objects hit until they are paged.
func BenchmarkResidentMemory(b *testing.B) {
	for _, size := range []int{16 * mib, 64 * mib, 256 * mib} {
		b.Run(fmt.Sprint("memory=", size/mib, "MiB"), func(b *testing.B) {
			debug.FreeOSMemory()
			// This resets the kernel's record of the peak.
			if err := os.WriteFile("/proc/self/clear_refs", []byte("5"), 0); err != nil {
				b.Fatal(err)
			}
			n := start(b, size, size, onRealDisk, func(n *node) { n.guard = true })
			var buffers [][]byte
			for n.Reserve(mib) {
				buffers = append(buffers, bodyOf("", [16]byte{}, mib))
			}
			for b.Loop() {
				for i, passed := 0, 0; passed < 20*size; i++ {
					name, bytes := fmt.Sprint(i), 1+rand.IntN(kib<<rand.IntN(9))
					n.put(name, bytes)
					for range i % 2 * 3 {
						n.Local([]byte(keyOf(name)), now())
					}
					n.get(fmt.Sprint(max(i-rand.IntN(size/(32*kib)), 0)))
					passed += bytes
					runtime.Gosched()
				}
			}
			runtime.KeepAlive(buffers)
			peak, bound := peakResident(b), size+size/2+64*mib
			b.ReportMetric(float64(peak)/mib, "MiB-peak")
			b.ReportMetric(float64(bound)/mib, "MiB-bound")
			b.ReportMetric(float64(n.stats(Memory).Bytes)/mib, "MiB-cached")
			if peak > bound {
				b.Errorf("%d MiB were resident, over the bound of %d", peak/mib, bound/mib)
			}
		})
	}
}

func peakResident(b *testing.B) int {
	status, err := os.ReadFile("/proc/self/status")
	if err != nil {
		b.Fatal(err)
	}
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	peak, err := strconv.Atoi(strings.Fields(rest)[0])
	if err != nil {
		b.Fatal(err)
	}
	return peak * kib
}
