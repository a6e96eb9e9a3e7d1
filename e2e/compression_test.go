package e2e

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"

	"github.com/terrace-cache/terrace/e2e/harness"
)

var edgeCodings = []string{"gzip", "br", "zstd"}

// markup returns text that compresses well, though no two lines are the same.
func markup(seed string, size int) string {
	var text strings.Builder
	for line := 0; text.Len() < size; line++ {
		fmt.Fprintf(&text, "<li class=\"entry\">This is line %d of %s, and it has little more to say.</li>\n", line, seed)
	}
	return text.String()[:size]
}

// decoding undoes a content coding.
func decoding(t *testing.T, coding string, r io.Reader) io.Reader {
	t.Helper()
	var err error
	switch coding {
	case "gzip":
		r, err = gzip.NewReader(r)
	case "br":
		r = brotli.NewReader(r)
	case "zstd":
		// Browsers refuse a larger window (RFC 9659).
		r, err = zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(8<<20))
	}
	if err != nil {
		return iotest.ErrReader(err)
	}
	return r
}

func wantEncoded(t *testing.T, response *harness.Response, coding, text string) {
	t.Helper()
	response.WantHeader("Content-Encoding", coding)
	got, err := io.ReadAll(decoding(t, coding, strings.NewReader(response.Body)))
	if err != nil || string(got) != text {
		t.Errorf("%s: decoded as %q, it is %d bytes that are not the %d expected (%v)", response.CacheStatus(), coding, len(got), len(text), err)
	}
	if coding != "" && len(response.Body) >= len(text) {
		t.Errorf("%s made %d bytes of %d", coding, len(response.Body), len(text))
	}
}

func TestEveryCodingComesFromOneFetch(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		text := markup("page", 20_000)
		origin.Handle("/page", harness.Document(text, `ETag: "v1"`))
		for _, coding := range edgeCodings {
			accept := "Accept-Encoding: " + coding
			wantEncoded(t, node.Get("/page", accept), coding, text)
			hit := node.Get("/page", accept).Hit().WantHeader("Vary", "Accept-Encoding").WantHeader("ETag", `W/"v1"`)
			wantEncoded(t, hit, coding, text)
			node.Do("HEAD", "/page", accept).WantHeader("Content-Encoding", coding).WantHeader("Content-Length", fmt.Sprint(len(hit.Body)))
			node.Get("/page", accept, `If-None-Match: W/"v1"`).WantStatus(304).WantHeader("ETag", `W/"v1"`).WantHeader("Vary", "Accept-Encoding")
			node.Get("/page", accept, "Range: bytes=0-9").WantHeader("Content-Encoding", "").WantBody(text[:10])
		}
		node.Get("/page").Hit().WantBody(text).WantHeader("Vary", "Accept-Encoding").WantHeader("ETag", `"v1"`)
		for accept, coding := range map[string]string{
			"gzip, deflate, br, zstd": "br", "br;q=0.5, gzip": "gzip", "*, br;q=0": "zstd", "deflate": "", "gzip;q=0": "",
		} {
			wantEncoded(t, node.Get("/page", "Accept-Encoding: "+accept), coding, text)
		}
		origin.WantCount("/page", 1)
	})
}

func TestEncodedFormsAreKeptUntilTheirResponseChanges(t *testing.T) {
	t.Parallel()
	origin, old, next := harness.NewOrigin(t), markup("old", 5000), markup("new", 5000)
	origin.Handle("/page", harness.Document(old, `ETag: "old"`))
	node := harness.Start(t, origin)
	visit := func(text string) {
		for _, coding := range edgeCodings {
			wantEncoded(t, node.Get("/page", "Accept-Encoding: "+coding), coding, text)
		}
	}
	node.Get("/page").Stored()
	visit(old)
	writes := node.Tier("memory").Writes
	visit(old)
	if more := node.Tier("memory").Writes - writes; writes == 0 || more != 0 {
		t.Errorf("the first visit stored %d objects and the second %d", writes, more)
	}

	node.Purge(harness.Purge{All: true, Soft: true})
	visit(old)
	origin.WantField("/page", "If-None-Match", `"old"`)
	origin.Handle("/page", harness.Document(next, `ETag: "new"`))
	node.PurgeURL("/page")
	visit(next)
	origin.WantCount("/page", 3)
}

func TestLargeTextIsCompressed(t *testing.T) {
	t.Parallel()
	origin, text := harness.NewOrigin(t), markup("large", harness.Scale(600<<10, 7<<20))
	origin.Reply("/declared", text)
	origin.Reply("/chunked", text, "Content-Length:")
	node := harness.Start(t, origin)
	for _, path := range []string{"/declared", "/chunked"} {
		for _, coding := range append(edgeCodings, "", "gzip") {
			wantEncoded(t, node.Get(path, "Accept-Encoding: "+coding), coding, text)
		}
		origin.WantCount(path, 1)
	}
}

func TestSlowTextIsCompressedAsItArrives(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		text, gate := markup("slow", 10_000), harness.NewGate(t)
		origin.Handle("/slow", gate.Midway(text, "Content-Length:"))
		var clients []*harness.Response
		for _, coding := range edgeCodings {
			client := node.Open(harness.Request{Target: "/slow", Header: []string{"Accept-Encoding: " + coding}}).WantHeader("Content-Encoding", coding)
			client.Stream = io.NopCloser(decoding(t, coding, client.Stream))
			clients = append(clients, client.WantNext(text[:5000]))
		}
		gate.Open()
		for _, client := range clients {
			client.ReadBody().WantBody(text[5000:])
		}
		node.Get("/slow").Hit().WantBody(text)

		broken := harness.NewGate(t)
		origin.Handle("/broken", func(w http.ResponseWriter, r *http.Request) {
			harness.SetHeader(w)
			harness.Flush(w, text)
			broken.Before(harness.HangUp)(w, r)
		})
		client := node.Open(harness.Request{Target: "/broken", Header: []string{"Accept-Encoding: gzip"}})
		broken.Open()
		client.ReadBody().WantBroken()
	})
}

func TestWhatIsLeftUncompressed(t *testing.T) {
	t.Parallel()
	origin, text := harness.NewOrigin(t), markup("text", 2000)
	pages := map[string]struct{ body, field string }{
		"/no-transform": {text, "Cache-Control: max-age=600, no-transform"},
		"/private":      {text, "Cache-Control: private"},
		"/cookie":       {text, "Set-Cookie: id=1"},
		"/image":        {text, "Content-Type: image/png"},
		"/tiny":         {text[:100], "Content-Type: text/html"},
		"/huge":         {text + text + text, "Content-Type: text/html"},
	}
	node := harness.Start(t, origin, `compression.max_size = "4KiB"`)
	const accept = "Accept-Encoding: gzip, br, zstd"
	for path, page := range pages {
		origin.Reply(path, page.body, page.field, `ETag: "v1"`)
		for range 2 {
			node.Get(path, accept).WantBody(page.body).WantHeader("Content-Encoding", "").WantHeader("ETag", `"v1"`)
		}
	}
	origin.Reply("/page", text)
	node.Get("/page", accept, "Cache-Control: no-transform").WantBody(text)

	node.Reload(`compression = { private = true, encodings = ["zstd"] }`)
	wantEncoded(t, node.Get("/private", accept).NotStored("private").WantHeader("Vary", "Accept-Encoding"), "zstd", text)
	wantEncoded(t, node.Get("/page", accept).Hit(), "zstd", text)
	node.Reload("compression.encodings = []")
	node.Get("/page", accept).Hit().WantBody(text)
}

func TestAnOriginsOwnGzipIsSharedByBrowsersAndKeptFromOthers(t *testing.T) {
	t.Parallel()
	origin, text := harness.NewOrigin(t), markup("text", 2000)
	var zipped bytes.Buffer
	zip := gzip.NewWriter(&zipped)
	_, _ = io.WriteString(zip, text)
	_ = zip.Close()
	origin.Handle("/page", func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			harness.Respond(200, zipped.String(), "Content-Encoding: gzip", "Vary: Accept-Encoding")(w, r)
		} else {
			harness.Respond(200, text, "Vary: Accept-Encoding")(w, r)
		}
	})
	node := harness.Start(t, origin)
	for _, accept := range []string{"gzip, deflate, br, zstd", "gzip, deflate, br", "deflate,gzip"} {
		wantEncoded(t, node.Get("/page", "Accept-Encoding: "+accept), "gzip", text)
	}
	origin.WantCount("/page", 1)
	wantEncoded(t, node.Get("/page"), "", text)
	wantEncoded(t, node.Get("/page", "Accept-Encoding: br").Hit(), "br", text)
	wantEncoded(t, node.Get("/page", "Accept-Encoding: gzip").Hit(), "gzip", text)
	origin.WantCount("/page", 2)
}
