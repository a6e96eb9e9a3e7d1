package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
	"github.com/terrace-cache/terrace/internal/memcachedtest"
)

func startMemcached(t testing.TB) *memcachedtest.Server {
	return memcachedtest.Start(t, "-m", "1024", "-I", "1m")
}

// sharingCluster starts joined nodes that share one Memcached.
func sharingCluster(t *testing.T, size int, settings ...string) (*harness.Origin, *memcachedtest.Server, *harness.Cluster) {
	origin, memcached := harness.NewOrigin(t), startMemcached(t)
	cluster := harness.StartCluster(t, origin, size, append([]string{harness.Memcached(memcached.Addr())}, settings...)...)
	harness.WaitSharing(t, cluster.Nodes...)
	return origin, memcached, cluster
}

// share fetches stocks through a node, and waits until it has written them to Memcached.
func share(node *harness.Node, stocks ...*harness.Stock) {
	const step = 100
	for _, stock := range stocks {
		for from := 0; from < stock.Count; from += step {
			stock.FetchPart(node, from, min(from+step, stock.Count))
			node.WaitWritten("memcached")
		}
	}
}

func TestR24LargeObjectsAreSharedInChunksUpToMaxObject(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 2, `memcached.max_object = "3.5MB"`)
	a, b := cluster.Nodes[0], cluster.Nodes[1]
	over := harness.NewStock(t, origin, "over", 1, 4_000_000)
	within := harness.NewStock(t, origin, "within", 1, 3_000_000)

	share(a, over, within)
	within.Get(a, 0).Hit()
	over.Get(b, 0).Miss()
	wantRange(b, "/within/0", within.Content(0), 2_000_000, 2_000_100).HitIn("memcached")
	within.Get(b, 0).Hit()
	origin.WantCount("/within/0", 1)
	if tier := a.Tier("memcached"); !tier.Healthy || tier.Errors > 0 {
		t.Errorf("the tier is %+v", tier)
	}
}

func TestR25AYearsLifetimeReachesANewNodeThroughMemcached(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 1)
	origin.Reply("/logo", "logo", "Cache-Control: max-age=31536000", "Age: 100")
	cluster.Nodes[0].Get("/logo").Stored()
	cluster.Nodes[0].WaitWritten("memcached")

	empty := cluster.Add()
	empty.WaitReady()
	logo := empty.Get("/logo").HitIn("memcached").WantBody("logo")
	if age, _ := strconv.Atoi(logo.Header.Get("Age")); age < 100 {
		t.Errorf("the age is %d, and was 100 on the first node", age)
	}
	empty.Get("/logo").HitIn("memory")
	origin.WantCount("/logo", 1)
}

// impostor answers on a stopped Memcached's port until the returned function is called.
func impostor(t *testing.T, address, reply string) (stop func()) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			defer conn.Close()
			go func() {
				_, _ = io.WriteString(conn, reply)
				_, _ = io.Copy(io.Discard, conn)
			}()
		}
	}()
	return func() { listener.Close() }
}

func TestR28ABrokenMemcachedIsAMissAndComesBackUnaided(t *testing.T) {
	t.Parallel()
	replace := func(reply string) func(*testing.T, *memcachedtest.Server) func() {
		return func(t *testing.T, server *memcachedtest.Server) func() {
			server.Stop()
			stop := impostor(t, server.Addr(), reply)
			return func() { stop(); server.Restart() }
		}
	}
	for name, breakIt := range map[string]func(*testing.T, *memcachedtest.Server) (restore func()){
		"stopped": func(_ *testing.T, server *memcachedtest.Server) func() { server.Stop(); return server.Restart },
		"frozen":  func(_ *testing.T, server *memcachedtest.Server) func() { server.Freeze(); return server.Thaw },
		"silent":  replace(""),
		"garbage": replace(harness.Content{Seed: "garbage", Size: 4000}.Text()),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const timeout = 500 * time.Millisecond
			origin, memcached, cluster := sharingCluster(t, 2, harness.Set("memcached.timeout", timeout.String()))
			a, b := cluster.Nodes[0], cluster.Nodes[1]
			purged := harness.NewStock(t, origin, "purged", 5, blockBody)
			load := harness.NewStock(t, origin, "load", harness.Scale(200, 20_000), bucketBody)
			share(a, purged)

			start := time.Now()
			done := harness.Background(t, func() *harness.Response { load.FetchPart(a, 0, load.Count/2); return nil })
			origin.WaitCount("/load/*", 10)
			restore := breakIt(t, memcached)
			done()
			load.Fetch(a).WantHits(50, 50)
			// With four at a time, this is half of what a timeout for each would take.
			if took := time.Since(start); took > time.Duration(load.Count/8)*timeout {
				t.Errorf("%d misses took %s", load.Count, took)
			}
			harness.Eventually(t, "the fault is reported", func() bool { return !a.Tier("memcached").Healthy })
			a.WaitLog("memcached server is down")
			wantReceipt(t, a.PurgeTags("purged"), 2)

			restore()
			harness.WaitSharing(t, a, b)
			purged.Look(b).WantNoHit()
		})
	}
}

func TestDamagedOrSwappedItemsInMemcachedAreMisses(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(value, another string) string{
		"a flipped bit": func(value, _ string) string {
			spoilt := []byte(value)
			spoilt[len(spoilt)/2] ^= 1
			return string(spoilt)
		},
		"cut short":     func(value, _ string) string { return value[:len(value)-1] },
		"another's own": func(_, another string) string { return another },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin, memcached, cluster := sharingCluster(t, 2)
			pages := harness.NewStock(t, origin, "pages", 6, blockBody)
			files := harness.NewStock(t, origin, "files", 1, chunkedBody)
			share(cluster.Nodes[0], pages, files)

			another := "nothing"
			for key, value := range harness.MemcachedItems(t, memcached.Addr()) {
				// The head stays whole, or every item would be a miss for that reason alone.
				if len(value) > blockBody {
					harness.SetMemcachedItem(t, memcached.Addr(), key, spoil(value, another))
					another = value
				}
			}
			pages.Fetch(cluster.Nodes[1]).WantNoHit()
			files.Fetch(cluster.Nodes[1]).WantNoHit()
		})
	}
}

func TestSeveralMemcachedServersShareTheKeysAndFailAlone(t *testing.T) {
	t.Parallel()
	origin, first, second := harness.NewOrigin(t), startMemcached(t), startMemcached(t)
	pages := harness.NewStock(t, origin, "pages", 120, bucketBody)
	cluster := harness.StartCluster(t, origin, 2, harness.Memcached(first.Addr(), second.Addr()))
	a, b := cluster.Nodes[0], cluster.Nodes[1]
	c := cluster.Add(harness.Memcached(second.Addr(), first.Addr()))
	cluster.WaitFormed()
	for range 10 {
		harness.WaitSharing(t, a, b, c)
	}

	share(a, pages)
	pages.Look(c).WantAllIn("memcached")
	first.Stop()
	pages.Fetch(b).WantHits(25, 75)
}

func TestR6AnUnsafeMethodInvalidatesMemcachedAndEveryNode(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 3)
	a, b, unaware := cluster.Nodes[0], cluster.Nodes[1], cluster.Nodes[2]
	origin.Handle("/a", harness.InTurn(harness.Respond(200, "old"), harness.Respond(201, "", "Location: /b"), harness.Respond(200, "new")))
	origin.Reply("/form", "", "Location: http://other.test/b")
	for _, node := range []*harness.Node{a, b} {
		node.Get("/a").WantBody("old")
		node.Get("/b")
		node.Get("/b", "Host: other.test")
		node.WaitWritten("memcached")
	}

	a.Post("/a", "").WantStatus(http.StatusCreated)
	a.Post("/form", "")
	for _, node := range cluster.Nodes {
		harness.Eventually(t, node.Name+" hears of it", func() bool { return !node.Explain("/a").Cached && !node.Explain("/b").Cached })
	}
	unaware.Get("/a").Stored().WantBody("new")
	b.Get("/a").WantBody("new")
	b.Get("/b", "Host: other.test").HitIn("memory")
	harness.Eventually(t, "the other host's entry is in Memcached", func() bool { return unaware.Explain("http://other.test/b").Cached })
}

func TestR17AHardPurgeLeavesNothingStaleOnDiskOrInMemcached(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 3)
	inMemory, onDisk, inMemcached := cluster.Nodes[0], cluster.Nodes[1], cluster.Nodes[2]
	origin.Reply("/page", "old", "Cache-Control: max-age=1, stale-while-revalidate=600, stale-if-error=600", "Surrogate-Key: news")
	inMemory.Get("/page").Stored()
	onDisk.Get("/page")
	onDisk.Restart()
	cluster.WaitFormed()
	for node, tier := range map[*harness.Node]string{inMemory: "memory", onDisk: "disk", inMemcached: "memcached"} {
		harness.Eventually(t, "the page is stale in "+tier, func() bool {
			variants := node.Explain("/page").Variants
			return len(variants) == 1 && variants[0].Tier == tier && variants[0].State == "stale"
		})
	}

	wantReceipt(t, inMemory.PurgeTags("news"), 3)
	origin.Reply("/page", "new")
	origin.Stop()
	for _, node := range cluster.Nodes {
		node.Get("/page").WantStatus(http.StatusBadGateway)
	}
	origin.Start()
	for _, node := range cluster.Nodes {
		node.Get("/page").WantBody("new")
	}
}

func TestVariantsAndCodingsAreSharedThroughMemcached(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 3)
	a, b, c := cluster.Nodes[0], cluster.Nodes[1], cluster.Nodes[2]
	text := markup("page", 300_000)
	origin.Reply("/page", text)
	origin.Handle("/varies", harness.Echo("Accept-Language", "Vary: Accept-Language"))
	a.Get("/page", "Accept-Encoding: gzip").Stored()
	a.Get("/varies", "Accept-Language: en").Stored()
	a.WaitWritten("memcached")
	b.Get("/varies", "Accept-Language: fr").Stored()
	b.WaitWritten("memcached")

	c.Get("/varies", "Accept-Language: en").HitIn("memcached").WantBody("en")
	c.Get("/varies", "Accept-Language: fr").HitIn("memcached").WantBody("fr")
	a.Get("/varies", "Accept-Language: fr").HitIn("memcached").WantBody("fr")
	wantEncoded(t, b.Get("/page", "Accept-Encoding: gzip").HitIn("memcached"), "gzip", text)
	wantEncoded(t, c.Get("/page", "Accept-Encoding: zstd").HitIn("memcached"), "zstd", text)
	c.Get("/page").Hit().WantBody(text)

	c.PurgeURL("/varies")
	b.Get("/varies", "Accept-Language: en").Stored()
	a.Get("/varies", "Accept-Language: fr").Stored()
	origin.WantCount("/page", 1)
}

func TestOneNodesValidationServesTheCluster(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 2)
	a, b := cluster.Nodes[0], cluster.Nodes[1]
	pages := harness.NewStock(t, origin, "pages", 2, bucketBody, chunkedBody)
	share(a, pages)
	pages.Fetch(b).WantAllIn("memcached")

	a.Purge(harness.Purge{Tags: []string{"pages"}, Soft: true})
	for i := range pages.Count {
		pages.Get(a, i).WantCache("fwd=stale", "fwd-status=304")
	}
	a.WaitWritten("memcached")
	pages.Fetch(b).WantAllIn("memcached")
}

func TestNamespacesShareAMemcachedAndNothingElse(t *testing.T) {
	t.Parallel()
	origin, memcached := harness.NewOrigin(t), startMemcached(t)
	pages := harness.NewStock(t, origin, "pages", 10, bucketBody)
	shop := harness.Start(t, origin, harness.Memcached(memcached.Addr()), `namespace = "shop"`, `disk.size = "0"`)
	blog := harness.Start(t, origin, harness.Memcached(memcached.Addr()), `namespace = "blog"`)
	harness.WaitSharing(t, shop)
	share(shop, pages)

	harness.WaitSharing(t, blog)
	pages.Fetch(blog).WantNoHit()
	blog.Purge(harness.Purge{All: true})
	shop.Restart()
	pages.Look(shop).WantAllIn("memcached")
}

func TestUnjoinedNodesServeNothingPurgedFromTheirMemcached(t *testing.T) {
	t.Parallel()
	origin, memcached := harness.NewOrigin(t), startMemcached(t)
	settings := []string{harness.Memcached(memcached.Addr()), `purge.ack_timeout = "10s"`}
	nodes := []*harness.Node{harness.Start(t, origin, settings...), harness.Start(t, origin, settings...)}
	for round := range harness.Scale(2, 20) {
		writer, reader := nodes[round%2], nodes[1-round%2]
		pages := harness.NewStock(t, origin, fmt.Sprint("pages", round), 10, bucketBody)
		harness.WaitSharing(t, nodes...)
		share(writer, pages)
		pages.Get(reader, 0).HitIn("memcached")

		pages.Change()
		wantReceipt(t, writer.PurgeTags(pages.Name), 1)
		pages.FetchPart(reader, 1, pages.Count).WantNoHit()
	}
}
