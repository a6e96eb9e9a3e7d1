package ledger

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/terrace-cache/terrace/internal/object"
)

// benchmarkCheck checks each page in turn, from the same stamp every time.
func benchmarkCheck(b *testing.B, l *Ledger, stamp uint64, pages ...object.Meta) {
	objects := make([]object.Object, len(pages))
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		o := &objects[i%len(pages)]
		*o = object.Object{Meta: pages[i%len(pages)]}
		if o.Advance(stamp); l.Check(o).Gone {
			b.Fatal("an unrelated object is gone")
		}
	}
}

func somePages(n int) []object.Meta {
	pages := make([]object.Meta, n)
	for i := range pages {
		pages[i] = page(fmt.Sprintf("/blog/2026/post-%d", i), fmt.Sprintf("post-%d author-%d blog", i, i%50))
	}
	return pages
}

func purgeTags(b *testing.B, l *Ledger, n int) {
	for i := range n {
		add(b, l, purger, hard(tag(fmt.Sprint("unrelated-", i))))
	}
}

func liveBytes() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

func BenchmarkCheck(b *testing.B) {
	l := open(b, Options{})
	purgeTags(b, l, 10)
	b.Run("none new", func(b *testing.B) {
		o := stamped(somePages(1)[0], l.Position())
		for b.Loop() {
			l.Check(o)
		}
	})
	// What the others spend on setting a stamp back.
	b.Run("overhead", func(b *testing.B) { benchmarkCheck(b, l, l.Position(), somePages(1000)...) })
	b.Run("few new", func(b *testing.B) { benchmarkCheck(b, l, l.Position()-5, somePages(1000)...) })

	purgeTags(b, l, defaultSize-10)
	b.Run("few new of a million", func(b *testing.B) { benchmarkCheck(b, l, l.Position()-5, somePages(1000)...) })
	b.Run("a thousand new of a million", func(b *testing.B) { benchmarkCheck(b, l, l.Position()-1000, somePages(1000)...) })
	b.Run("a million new", func(b *testing.B) { benchmarkCheck(b, l, 0, somePages(100_000)...) })

	b.Run("Magento batch", func(b *testing.B) {
		before := l.Position()
		batch, _ := manyTags("cat_p_9%05d", 300)
		add(b, l, purger, hard(batch...))
		_, tags := manyTags("cat_p_%d", 4700) // 50 kB
		benchmarkCheck(b, l, before, object.Meta{Host: "example.com", Target: "/", FoldedTags: tags})
	})
	b.Run("all the patterns that are kept", func(b *testing.B) {
		before := l.Position()
		for i := range maxLivePatterns {
			add(b, l, purger, hard(matching(PartTarget, fmt.Sprintf(`^/shop/.*-%d\.html$`, i))))
		}
		benchmarkCheck(b, l, before, somePages(1000)...)
	})
}

// A purge touches no object, so its cost cannot depend on how many it matches.
func BenchmarkPurge(b *testing.B) {
	many, _ := manyTags("product-%d", 2000)
	for _, c := range []struct {
		name  string
		purge Purge
	}{{"one URL", hard(url("/a"))}, {"one tag", hard(tag("a"))}, {"everything", hard(Selector{Kind: All})}, {"2000 tags", hard(many...)}} {
		b.Run(c.name+" in memory", func(b *testing.B) {
			for l := open(b, Options{}); b.Loop(); {
				add(b, l, purger, c.purge)
			}
		})
		b.Run(c.name+" durable", func(b *testing.B) {
			l, _ := Open(Options{Dir: b.TempDir()})
			defer l.Close()
			for b.Loop() {
				apply(b, l, c.purge)
			}
		})
	}
}

// BenchmarkOpen also reports the memory and the file of a ledger that has had so many purges.
func BenchmarkOpen(b *testing.B) {
	for _, purges := range []int{10, defaultSize, 3 * defaultSize} {
		b.Run(fmt.Sprint(purges, " purges"), func(b *testing.B) {
			o, before := Options{Dir: b.TempDir()}, liveBytes()
			l, _ := Open(o)
			purgeTags(b, l, purges)
			l.Close()
			memory, file := liveBytes()-before, l.file.root.length
			for b.Loop() {
				l, _ = Open(o)
				l.Close()
			}
			b.ReportMetric(memory/(1<<20), "live-MiB")
			b.ReportMetric(float64(file)/(1<<20), "file-MiB")
		})
	}
}
