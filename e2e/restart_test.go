package e2e

import (
	"strconv"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

func TestARestartIsWarmButForWhatWasJustPurged(t *testing.T) {
	t.Parallel()
	for signal, percent := range map[string]int{"SIGTERM": 99, "SIGKILL": 95} {
		t.Run(signal, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			pages := harness.NewStock(t, origin, "pages", harness.Scale(200, 50_000), bucketBody, 3000, blockBody)
			files := harness.NewStock(t, origin, "files", harness.Scale(3, 300), chunkedBody)
			purged := harness.NewStock(t, origin, "purged", harness.Scale(30, 3000), bucketBody, blockBody)
			node := harness.NewNode(t, origin, tierSizes(harness.Scale[int64](2, 64)<<20, 1<<30))
			if signal == "SIGKILL" {
				node.Configure(harness.Set("disk.checkpoint", harness.Scale("200ms", "30s")))
			}
			node.Start()
			for _, stock := range []*harness.Stock{purged, files, pages} {
				fetchAtTheDisksPace(node, stock)
			}

			if signal == "SIGKILL" {
				node.WaitCheckpoint()
				node.PurgeTags("purged")
				node.Kill()
			} else {
				node.PurgeTags("purged")
			}
			node.Restart()
			t.Log(purged.Look(node).WantNoHit())
			t.Log(pages.Look(node).WantHits(percent, 100))
			t.Log(files.Look(node).WantHits(percent, 100))
		})
	}
}

func TestARestartKeepsAgeVariantsCodingsAndSoftPurges(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	text := markup("page", 8000)
	origin.Reply("/page", text, "Age: 100")
	origin.Handle("/varies", harness.Echo("Accept-Language", "Vary: Accept-Language"))
	origin.Handle("/soft", harness.Document("soft", `ETag: "1"`))
	node := harness.Start(t, origin)
	node.Get("/page", "Accept-Encoding: br").Stored()
	node.Get("/varies", "Accept-Language: en").Stored()
	node.Get("/varies", "Accept-Language: fr").Stored()
	node.Get("/soft").Stored()
	node.Purge(harness.Purge{URLs: []string{harness.URL("/soft")}, Soft: true})

	node.Restart()
	page := node.Get("/page", "Accept-Encoding: br").HitIn("disk")
	wantEncoded(t, page, "br", text)
	if age, _ := strconv.Atoi(page.Header.Get("Age")); age < 100 {
		t.Errorf("the age is %d, and was 100 before", age)
	}
	node.Get("/varies", "Accept-Language: en").HitIn("disk").WantBody("en")
	node.Get("/varies", "Accept-Language: fr").HitIn("disk").WantBody("fr")
	node.Get("/soft").WantCache("fwd=stale", "fwd-status=304").WantBody("soft")
}

func TestR26APurgeSurvivesAKillInEveryTier(t *testing.T) {
	t.Parallel()
	origin, memcached := harness.NewOrigin(t), startMemcached(t)
	count := harness.Scale(30, 5000)
	first := harness.NewStock(t, origin, "first", count, bucketBody, blockBody)
	second := harness.NewStock(t, origin, "second", count, bucketBody, blockBody)
	kept := harness.NewStock(t, origin, "kept", count, bucketBody, blockBody)
	node := harness.Start(t, origin, harness.Memcached(memcached.Addr()), `disk = { size = "1GiB", checkpoint = "200ms" }`)
	harness.WaitSharing(t, node)
	share(node, first, second, kept)
	node.WaitCheckpoint()

	node.PurgeTags("first")
	node.Kill()
	node.Start()
	first.Look(node).WantNoHit()
	second.Look(node).WantAllIn("disk")
	node.PurgeTags("second")
	second.Look(node).WantNoHit()

	node.Kill()
	node.Restart(`disk.size = "0"`)
	first.Look(node).WantNoHit()
	second.Look(node).WantNoHit()
	kept.Look(node).WantAllIn("memcached")
}

func TestR27AKillMidWriteLeavesWholeEntriesThatCountAndCanBeEvicted(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	size := harness.Scale[int64](6, 512) << 20
	const body = 64 << 10
	old := harness.NewStock(t, origin, "old", int(size/4/body), body)
	unsaved := harness.NewStock(t, origin, "unsaved", int(size/8/body), body)
	fresh := harness.NewStock(t, origin, "fresh", int(3*size/body), body)
	film := harness.Content{Seed: "film", Size: size / 3}
	origin.Handle("/film", gate.Midway(film.Text(), "Content-Type: video/mp4"))
	node := harness.Start(t, origin, tierSizes(size/6, size), `disk.checkpoint = "200ms"`)
	fetchAtTheDisksPace(node, old)
	viewer := node.Open(harness.Request{Target: "/film"}).WantNext(film.Text()[:film.Size/2])
	node.WaitCheckpoint()

	writers := harness.Crowd(t, unsaved.Count, func(i int) *harness.Response { return node.Try(harness.Request{Target: unsaved.Target(i)}) })
	origin.WaitCount("/unsaved/*", unsaved.Count/2)
	node.Kill()
	writers()
	viewer.ReadBody().WantBroken()
	gate.Open()

	node.Start()
	if counted := node.Tier("disk").Bytes; counted < size/4 {
		t.Errorf("the disk tier counts %d bytes, of at least %d that it holds", counted, size/4)
	}
	t.Log(old.Look(node).WantHits(100, 100), "; ", unsaved.Look(node))
	node.Open(harness.Request{Target: "/film"}).Miss().WantContent(film, 0, film.Size)

	fetchAtTheDisksPace(node, fresh)
	if onDisk := old.Look(node).Tiers["disk"]; onDisk > 0 {
		t.Errorf("%d old entries were never evicted", onDisk)
	}
	if used := node.DiskUsage(); used > size*105/100 {
		t.Errorf("data_dir takes %d bytes, with disk.size = %d: %v", used, size, node.DataFiles())
	}
}
