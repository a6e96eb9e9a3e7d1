package e2e

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// exhaustBuffers starts downloads that stall, until no more may begin. The node's memory.size must be small.
func exhaustBuffers(t *testing.T, origin *harness.Origin, node *harness.Node) {
	t.Helper()
	gate := harness.NewGate(t)
	origin.Handle("/stalled/*", func(w http.ResponseWriter, r *http.Request) {
		harness.SetHeader(w, "Content-Length: "+r.URL.Query().Get("size"), "Content-Type: video/mp4")
		harness.Flush(w, "x")
		gate.Wait(r)
	})
	for _, size := range []int{768 << 10, 65 << 10} {
		for i := 0; ; i++ {
			response := node.Open(harness.Request{Target: fmt.Sprintf("/stalled/%d?size=%d", i, size)})
			t.Cleanup(response.Close)
			if response.Has("detail=memory-pressure") {
				break
			} else if i == 100 {
				t.Fatalf("a hundred downloads have not used up their share: %s", response)
			}
		}
	}
}

func TestWithNoMemoryForBuffersEveryBodyIsStillWhole(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	film, image := harness.Content{Seed: "film", Size: 1 << 20}, harness.Content{Seed: "image", Size: 200_000}
	origin.Handle("/film", film.Handler())
	origin.Handle("/image/*", image.Handler())
	node := harness.Start(t, origin, `memory.size = "2MiB"`)
	node.Get("/film").Stored()
	node.Get("/image/first").Stored()
	node.Restart()
	// Memory is filled, so that what is on disk stays there.
	harness.NewStock(t, origin, "other", 30, 100_000).Fetch(node)
	exhaustBuffers(t, origin, node)

	node.Open(harness.Request{Target: "/film"}).HitIn("disk").WantContent(film, 0, film.Size)
	wantRange(node, "/film", film, 200_000, 600_000).Hit()
	node.Get("/image/first", "Range: bytes=100000-169999,5-99").HitIn("disk").WantStatus(206).
		WantBodyContains(image.Text()[100_000:170_000]).WantBodyContains(image.Text()[5:100])
	node.Open(harness.Request{Target: "/image/second"}).NotStored("memory-pressure").WantContent(image, 0, image.Size)

	node.Get("/small").Stored()
	node.Get("/small").Hit()
	// One of undeclared length begins as small, and outgrows what it can have.
	text := markup("long", 150_000)
	origin.Reply("/long/*", text, "Content-Length:")
	for _, coding := range edgeCodings {
		response := node.Get("/long/"+coding, "Accept-Encoding: "+coding)
		if got, err := io.ReadAll(decoding(t, coding, strings.NewReader(response.Body))); err != nil || string(got) != text {
			t.Errorf("in %s came %d of %d bytes: %v", coding, len(got), len(text), err)
		}
	}
}

func TestSlowClientsHoldLittleMemoryEach(t *testing.T) {
	t.Parallel()
	const clients, chunks, chunk, mostEach = 80, 40, 256 << 10, 200 << 10
	origin, ca, film := harness.NewOrigin(t), harness.NewCA(t), harness.Content{Seed: "film", Size: chunks * chunk}
	origin.Handle("/film", film.Handler())
	node := harness.Start(t, origin, `memory.size = "1MiB"`, ca.Issue(harness.Host).Setting())
	node.HTTPS(ca, harness.Host, false).Get("/film", "Range: bytes=0-0").Stored()
	waitUntilIdle(t, node)
	// HTTP/2 stalls a response with no help from the kernel's buffers.
	client := node.HTTPS(ca, harness.Host, true)
	client.HTTP.Transport.(*http.Transport).HTTP2 = &http.HTTP2Config{MaxReceiveBufferPerStream: 16 << 10}

	before := node.LiveHeap()
	var responses []*harness.Response
	for i := range clients {
		part := fmt.Sprintf("Range: bytes=%d-%d", i%chunks*chunk, (i%chunks+1)*chunk-1)
		responses = append(responses, client.Open(harness.Request{Target: "/film", Header: []string{part}}).Hit())
	}
	held := node.LiveHeap() - before
	t.Logf("%d stalled responses hold %d KiB each", clients, held/clients>>10)
	if held > clients*mostEach {
		t.Errorf("want at most %d KiB each", mostEach>>10)
	}
	origin.Handle("/other", harness.Content{Seed: "other", Size: 1 << 20}.Handler())
	node.Get("/other").Stored()
	for i, response := range responses {
		if from := int64(i % chunks * chunk); i%20 == 0 {
			response.WantContent(film, from, from+chunk)
		}
		response.Close()
	}
}

func TestAResumedRangeThatFallsShortIsBroken(t *testing.T) {
	t.Parallel()
	origin, film := harness.NewOrigin(t), harness.Content{Seed: "film", Size: 2 << 20}
	origin.Handle("/film", film.Handler())
	node := withALostChunk(t, origin, film)
	origin.Handle("/film", harness.Respond(206, "too short", `ETag: "film"`, fmt.Sprintf("Content-Range: bytes %d-%d/%d", film.Size/2, film.Size-1, film.Size)))
	node.Try(harness.Request{Target: "/film"}).WantBroken()
	node.WaitLog("aborted a response", "Content-Range")
}
