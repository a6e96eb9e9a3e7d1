package e2e

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

func wantRange(node *harness.Node, target string, content harness.Content, from, to int64) *harness.Response {
	request := harness.Request{Target: target, Header: []string{fmt.Sprintf("Range: bytes=%d-%d", from, to-1)}}
	return node.Open(request).WantStatus(http.StatusPartialContent).WantContent(content, from, to)
}

func TestABodyFarLargerThanMemoryIsThenAHit(t *testing.T) {
	t.Parallel()
	for name, header := range map[string][]string{"declared": nil, "undeclared": {"Content-Length:"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			memory, size := harness.Scale[int64](1, 64)<<20, harness.Scale[int64](8, 2048)<<20
			films := harness.NewStock(t, origin, "films", 1, size).With(header...)
			node := harness.Start(t, origin, tierSizes(memory, size*3/2))
			defer watchUsage(t, node, memory, size*3/2)()

			films.Get(node, 0).Stored()
			films.Get(node, 0).Hit()
			wantRange(node, "/films/0", films.Content(0), size-1000, size).Hit()
			origin.WantCount("*", 1)
		})
	}
}

func TestABodyLargerThanEveryTierPassesAndLeavesTheCacheAlone(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	pages := harness.NewStock(t, origin, "pages", 20, blockBody)
	films := harness.NewStock(t, origin, "films", 1, 5<<20)
	streams := harness.NewStock(t, origin, "streams", 1, 5<<20).With("Content-Length:")
	node := harness.Start(t, origin, tierSizes(2<<20, 4<<20))
	pages.Fetch(node)

	films.Get(node, 0).NotStored("too-large")
	wantRange(node, "/films/0", films.Content(0), 4<<20, 4<<20+100).Miss()
	pages.Look(node).WantHits(100, 100)
	streams.Get(node, 0).Miss()
	streams.Get(node, 0).Miss()
}

func TestARangeOfAColdLargeObjectDoesNotWaitForTheBytesBeforeIt(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	film := harness.Content{Seed: "film", Size: harness.Scale[int64](6, 1024) << 20}
	origin.Handle("/film", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Range") != "" {
			film.Handler()(w, r)
			return
		}
		harness.SetHeader(w, `ETag: "film"`, "Content-Type: video/mp4", fmt.Sprint("Content-Length: ", film.Size))
		harness.Flush(w, "")
		gate.Wait(r)
		_, _ = io.Copy(w, film.Reader())
	})
	node := harness.Start(t, origin, tierSizes(8<<20, 2*film.Size))

	wantRange(node, "/film", film, film.Size-1000, film.Size)
	wantRange(node, "/film", film, film.Size/2, film.Size/2+1000)
	gate.Open()
	harness.Eventually(t, "the whole is stored", func() bool { return node.Explain("/film").Cached })
	wantRange(node, "/film", film, film.Size/2, film.Size/2+1000).Hit()
	origin.WantCount("/film", 3)
}

// withALostChunk returns a node that has /film on disk, with a byte of its middle damaged.
func withALostChunk(t *testing.T, origin *harness.Origin, film harness.Content) *harness.Node {
	node := harness.Start(t, origin, tierSizes(2<<20, 16<<20))
	node.Open(harness.Request{Target: "/film"}).Stored().WantContent(film, 0, film.Size)
	node.Stop()
	middle := film.Text()[film.Size/2+100:][:32]
	node.Overwrite("cache/blocks", int64(strings.Index(node.ReadData()["cache/blocks"], middle)), "damage")
	node.Start()
	return node
}

func TestALostChunkIsResumedFromTheOrigin(t *testing.T) {
	t.Parallel()
	origin, film := harness.NewOrigin(t), harness.Content{Seed: "film", Size: 2 << 20}
	origin.Handle("/film", film.Handler())
	node := withALostChunk(t, origin, film)

	node.Open(harness.Request{Target: "/film"}).HitIn("disk").WantContent(film, 0, film.Size)
	origin.WantField("/film", "Range", fmt.Sprintf("bytes=%d-%d", film.Size/2, film.Size-1))
	origin.WantField("/film", "If-Range", `"film"`)
	node.Open(harness.Request{Target: "/film"}).Stored().WantContent(film, 0, film.Size)
}

func TestALostChunkThatCannotBeResumedAbortsVisibly(t *testing.T) {
	t.Parallel()
	film, remake := harness.Content{Seed: "film", Size: 2 << 20}, harness.Content{Seed: "remake", Size: 2 << 20}
	for name, c := range map[string]struct{ first, later http.HandlerFunc }{
		"no validator":     {film.Handler("ETag:"), remake.Handler("ETag:")},
		"a changed origin": {film.Handler(), remake.Handler()},
		"If-Range ignored": {film.Handler(), func(w http.ResponseWriter, r *http.Request) {
			r.Header.Del("If-Range")
			remake.Handler()(w, r)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			origin.Handle("/film", harness.InTurn(c.first, c.later))
			node := withALostChunk(t, origin, film)

			broken := node.Try(harness.Request{Target: "/film"})
			if broken.WantBroken(); !strings.HasPrefix(film.Text(), broken.Body) {
				t.Error("two versions were spliced")
			}
			node.WaitLog("aborted a response")
			node.Open(harness.Request{Target: "/film"}).Stored().WantContent(remake, 0, remake.Size)
		})
	}
}

func TestARangeWhoseChunksWereEvictedIsAMiss(t *testing.T) {
	t.Parallel()
	film, remake := harness.Content{Seed: "film", Size: 2 << 20}, harness.Content{Seed: "remake", Size: 2 << 20}
	origin := harness.NewOrigin(t)
	origin.Handle("/film", harness.InTurn(film.Handler(), remake.Handler()))
	others := harness.NewStock(t, origin, "others", 8, 2<<20)
	node := harness.Start(t, origin, tierSizes(1<<20, 8<<20))
	node.Open(harness.Request{Target: "/film"}).Stored().WantContent(film, 0, film.Size)
	for i := range 8 {
		others.Get(node, i).Stored()
	}

	// It is more than memory can have kept. As a hit it could only be broken off, since the origin has changed.
	wantRange(node, "/film", remake, 1000, remake.Size-1000).Miss()
}
