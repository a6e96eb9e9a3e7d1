package e2e

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"testing"
	"testing/fstest"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// generatedSite returns files of many types, with sizes on both sides of the edges that the tiers have.
func generatedSite(count int) fstest.MapFS {
	random, site := rand.New(rand.NewPCG(1, 2)), fstest.MapFS{}
	edges := []int{0, 1, 256, 1024, 4096, 32 << 10, 256<<10 - 1, 256 << 10, 256<<10 + 1, 512 << 10, 1<<20 + 7}
	for i := range count {
		size := random.IntN(1 << (6 + random.IntN(10)))
		if i < len(edges) {
			size = edges[i]
		}
		name := fmt.Sprintf("part %d/%s-%d.%s", i%7, []string{"page", "café", "a+b"}[i%3], i, []string{"html", "css", "js", "png", "bin"}[i%5])
		site[name] = &fstest.MapFile{Data: []byte(markup(name, size)), ModTime: time.Now().AddDate(0, -1, 0)}
	}
	return site
}

// Like most static servers, this one gives no Cache-Control, so freshness is heuristic.
func TestASiteCrawledAgainIsAllHitsAndTheSameBytes(t *testing.T) {
	t.Parallel()
	site, origin := generatedSite(harness.Scale(300, 5000)), harness.NewOrigin(t)
	origin.Handle("/*", http.FileServerFS(site).ServeHTTP)
	// The default size: with fewer buckets, one of them overflows with small files now and then.
	node := harness.Start(t, origin, `disk.size = "1GiB"`)
	crawl := func(course string) {
		names := make(chan string, len(site))
		for name := range site {
			names <- name
		}
		close(names)
		harness.Crowd(t, 8, func(int) *harness.Response {
			for name := range names {
				node.Get((&url.URL{Path: "/" + name}).EscapedPath()).WantStatus(200).WantCache(course).WantBody(string(site[name].Data))
			}
			return nil
		})()
	}
	crawl("stored")
	crawl("hit")
	node.Restart()
	crawl("hit")
	origin.WantCount("*", len(site))
}
