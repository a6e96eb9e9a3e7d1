package e2e

import (
	"fmt"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// Bodies of these sizes go to BigHash, to the block cache, and to the block cache in chunks.
const (
	bucketBody  = 200
	blockBody   = 20 << 10
	chunkedBody = 600 << 10
)

func tierSizes(memory, disk int64) string {
	return fmt.Sprintf("memory.size = \"%dB\"\ndisk.size = \"%dB\"", memory, disk)
}

// fetchAtTheDisksPace fills a node without overflowing its queue for the disk.
func fetchAtTheDisksPace(node *harness.Node, stock *harness.Stock) {
	const step = 20
	for from := 0; from < stock.Count; from += step {
		stock.FetchPart(node, from, min(from+step, stock.Count))
		node.WaitWritten("disk")
	}
}

func TestWhatMemoryGivesUpIsAHitOnDiskAndIsWrittenOnce(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	pages := harness.NewStock(t, origin, "pages", harness.Scale(300, 20_000), bucketBody, blockBody)
	node := harness.Start(t, origin, tierSizes(harness.Scale[int64](1, 16)<<20, 1<<30), `disk.checkpoint = "1h"`)

	fetchAtTheDisksPace(node, pages)
	for range 3 {
		if tally := pages.Fetch(node).WantHits(100, 100); tally.Tiers["disk"] < pages.Count/4 {
			t.Errorf("%s; want at least a quarter on disk", tally)
		}
	}
	if disk := node.Tier("disk"); disk.Writes > int64(pages.Count) {
		t.Errorf("%d objects cost %d writes", pages.Count, disk.Writes)
	}
	origin.WantCount("*", pages.Count)

	node.Restart()
	pages.Get(node, 1).HitIn("disk")
	pages.Get(node, 1).HitIn("memory")
}

func TestEveryDiskSettingTakesEffectOrKeepsTheCacheWhole(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		disk                   string
		small, medium, chunked int // the percentages that a restart keeps
	}{
		"off":              {`size = "0"`, 0, 0, 0},
		"tiny":             {`size = "256KiB", bighash_percent = 50`, 100, -1, 0},
		"no BigHash":       {`bighash_percent = 0`, 100, 100, 100},
		"no block cache":   {`bighash_percent = 100`, 100, 0, 0},
		"low item limit":   {`bighash_percent = 100, bighash_max_item = "64B"`, 0, 0, 0},
		"large buckets":    {`bighash_percent = 100, bighash_max_item = "32KiB", bucket_size = "128KiB"`, 100, 100, 0},
		"small regions":    {`region_size = "64KiB", clean_regions = 1, block_size = "512B", workers = 1, bloom_bytes = 0`, 100, 100, 100},
		"large blocks":     {`block_size = "64KiB", clean_regions = 8, workers = 8, bloom_bytes = 64`, 100, 100, 100},
		"direct I/O":       {`direct_io = true`, 100, 100, 100},
		"direct, odd size": {`direct_io = true, size = "50MB", block_size = "512B", bucket_size = "2KiB"`, 100, 100, 100},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			kept := map[*harness.Stock]int{
				harness.NewStock(t, origin, "small", 10, bucketBody):   c.small,
				harness.NewStock(t, origin, "medium", 10, blockBody):   c.medium,
				harness.NewStock(t, origin, "chunked", 1, chunkedBody): c.chunked,
			}
			node := harness.Start(t, origin, "disk = {"+c.disk+"}")
			for stock := range kept {
				stock.Fetch(node)
			}
			node.Restart()
			for stock, percent := range kept {
				if tally := stock.Look(node); percent >= 0 {
					tally.WantHits(percent, percent)
				}
			}
		})
	}
}

func TestAdmitProbabilityThinsWhatIsSpilled(t *testing.T) {
	t.Parallel()
	for probability, hits := range map[float64][2]int{0: {0, 5}, 0.5: {30, 70}} {
		t.Run(fmt.Sprint(probability), func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			pages := harness.NewStock(t, origin, "pages", 300, 2000)
			node := harness.Start(t, origin, `memory.max_objects = 10`, harness.Set("disk.admit_probability", probability))
			fetchAtTheDisksPace(node, pages)
			pages.Look(node).WantHits(hits[0], hits[1])
		})
	}
}

func TestMaxObjectsBoundsMemoryAndTheRestIsOnDisk(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	limit := harness.Scale(50, 5000)
	pages := harness.NewStock(t, origin, "pages", 5*limit, 2000)
	node := harness.Start(t, origin, harness.Set("memory.max_objects", limit), `disk.size = "256MiB"`)

	fetchAtTheDisksPace(node, pages)
	if held := int(node.Tier("memory").Objects); held > limit || held < limit/2 {
		t.Errorf("memory holds %d objects, with max_objects = %d", held, limit)
	}
	pages.Fetch(node).WantHits(100, 100)
}

func TestWhatIsGoneForGoodLeavesMemoryFirst(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	lasting := harness.NewStock(t, origin, "lasting", 40, bucketBody)
	later := harness.NewStock(t, origin, "later", 40, bucketBody)
	brief := harness.NewStock(t, origin, "brief", 50, bucketBody).With("Cache-Control: max-age=1, must-revalidate", "Content-Length:")
	node := harness.Start(t, origin, `memory.max_objects = 100`, `disk.size = "0"`)

	lasting.Fetch(node)
	for range 3 {
		brief.Fetch(node)
	}
	if !harness.Long() {
		// What has expired is kept for another minute, which only a full-size run waits for.
		node.PurgeTags("brief")
	}
	harness.Eventually(t, "the brief ones are gone", func() bool { return node.Tier("memory").Objects == int64(lasting.Count) })
	later.Fetch(node)
	lasting.Look(node).WantAllIn("memory")
	later.Look(node).WantAllIn("memory")
}

func TestObjectsThatAreHitOutliveAScanInMemoryAndOnDisk(t *testing.T) {
	t.Parallel()
	size := harness.Scale[int64](2, 64) << 20
	for tier, setting := range map[string]string{"memory": tierSizes(size, 0), "disk": tierSizes(1<<30, 2*size) + "\nmemory.max_objects = 1"} {
		t.Run(tier, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			holds := int(size / blockBody)
			hot := harness.NewStock(t, origin, "hot", holds/4, blockBody)
			scan := harness.NewStock(t, origin, "scan", harness.Scale(5, 10)*holds, blockBody)
			node := harness.Start(t, origin, setting)

			for range 5 {
				hot.Fetch(node)
			}
			for from := 0; from < scan.Count; from += holds / 2 {
				scan.FetchPart(node, from, from+holds/2)
				if tier == "disk" {
					// The disk gives another life only to what is still being hit.
					hot.Look(node)
				}
			}
			t.Log(hot.Look(node).WantHits(95, 100))
		})
	}
}
