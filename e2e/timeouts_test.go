package e2e

import (
	"crypto/tls"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// Each test shortens only the timeouts that it is about. The others are longer than the harness's patience.

func waitUntilIdle(t *testing.T, node *harness.Node) {
	t.Helper()
	harness.Eventually(t, "nothing is in flight", func() bool {
		status := node.Status()
		return status.Traffic.Fetches == 0 && status.Origins[0].InFlight == 0
	})
}

func TestAHeadThatTricklesInTimesOut(t *testing.T) {
	t.Parallel()
	ca := harness.NewCA(t)
	withAndWithoutLane(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		used := node.Dial()
		used.Send(harness.RawGet("/page")).Response("GET").Stored()
		secure := tls.Client(harness.Dial(t, node.TLSAddr).Conn, &tls.Config{RootCAs: ca.Pool, ServerName: harness.Host})
		conns := []*harness.Conn{used, node.Dial(), harness.NewConn(t, secure)}
		for _, conn := range conns {
			go func() {
				for _, err := io.WriteString(conn.Conn, "GET / HTTP/1.1\r\nHost: a\r\n"); err == nil; {
					time.Sleep(20 * time.Millisecond)
					_, err = io.WriteString(conn.Conn, "a: b\r\n")
				}
			}()
		}
		// These say nothing, or stop within a TLS handshake.
		for _, conn := range append(conns, node.Dial(), harness.Dial(t, node.TLSAddr), harness.Dial(t, node.TLSAddr).Send("\x16\x03\x01\x02\x00")) {
			conn.Rest()
		}
		origin.WantCount("*", 1)
	}, `clients.header_timeout = "1500ms"`, ca.Issue(harness.Host).Setting())
}

func TestAnIdleConnectionIsClosed(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, _ *harness.Origin, node *harness.Node) {
		node.Get("/page").Stored()
		harness.Eventually(t, "the connection is closed", func() bool { return node.Status().Traffic.Connections == 0 })
	}, `clients.idle_timeout = "300ms"`)
}

func readsItsBody(w http.ResponseWriter, r *http.Request) {
	if _, err := io.Copy(io.Discard, r.Body); err != nil {
		harness.HangUp(w, r)
	}
}

func TestABodyThatStopsComingTimesOut(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Handle("/upload", readsItsBody)
		start := func(framing string) string {
			return harness.Head("POST /upload HTTP/1.1", "Host: example.test", framing)
		}
		conns := []*harness.Conn{
			node.Dial().Send(start("Content-Length: 100") + "half"),
			// This line leaves room for one byte in net/http's buffer.
			node.Dial().Send(start("Transfer-Encoding: chunked") + "1;" + filler(4093)),
		}
		if http2 := node.TLSAddr != ""; http2 {
			body, sender := io.Pipe()
			defer sender.Close()
			go func() { _, _ = io.WriteString(sender, "half") }()
			node.Open(harness.Request{Method: "POST", Target: "/upload", Body: body}).WantStatus(400).WantCache("detail=bad-request")
		}
		for _, conn := range conns {
			// net/http also takes a failed read for the client's leaving, and either news may come first.
			if rest := conn.Rest(); rest != "" && !strings.HasPrefix(rest, "HTTP/1.1 400 ") {
				t.Errorf("want a 400 or nothing, got %q", rest)
			}
		}
		waitUntilIdle(t, node)
	}, `clients.stall_timeout = "500ms"`)
}

func TestAClientThatStopsReadingIsCutOff(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Handle("/private", func(w http.ResponseWriter, _ *http.Request) {
			harness.SetHeader(w, "Cache-Control: private")
			_, _ = io.Copy(w, harness.Endless("x"))
		})
		origin.Handle("/film", harness.Content{Seed: "film", Size: 8 << 20}.Handler())
		for i, target := range []string{"/private", "/film", "/film"} {
			response := node.Open(harness.Request{Target: target}).WantStatus(200)
			harness.Eventually(t, "the response is aborted", func() bool { return node.Status().Traffic.Aborted > int64(i) })
			waitUntilIdle(t, node)
			response.ReadBody().WantBroken()
		}
	}, `clients.stall_timeout = "300ms"`)
}

func TestAStalledOriginTimesOut(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		gate := harness.NewGate(t)
		origin.Handle("/head", gate.Before(harness.HangUp))
		origin.Handle("/stored", gate.Midway("whole body"))
		origin.Handle("/chunked", gate.Midway("whole body", "Content-Length:"))
		origin.Handle("/private", gate.Midway("whole body", "Content-Length:", "Cache-Control: private"))
		targets := []string{"/stored", "/chunked", "/private", "/stored", "/head", "/head"}
		responses := node.Gather(len(targets), func(i int) harness.Request { return harness.Request{Target: targets[i]} })()
		for i, response := range responses {
			// On a loaded machine even a prompt head can be late.
			if targets[i] == "/head" || response.Status == 504 {
				response.WantStatus(504).WantCache("detail=origin-timeout")
			} else {
				response.WantBroken()
			}
		}
		node.WaitLog("origin failed", "stall_timeout")
		waitUntilIdle(t, node)
		node.Get("/stored", "Cache-Control: only-if-cached").WantStatus(504)
	}, `upstream.response_timeout = "1500ms"`, `upstream.stall_timeout = "500ms"`)
}

func TestABreakShowsAtOnceWhileAnUploadIsOpen(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, nil, harness.Set("origin", "http://"+harness.Listen(t, func(conn *harness.Conn) {
		conn.Request()
		conn.Send(harness.Head("HTTP/1.1 200 OK", "Content-Length: 100") + "half").CloseWrite()
		_, _ = io.Copy(io.Discard, conn)
	})))
	conn := node.Dial().Send(harness.Head("POST /upload HTTP/1.1", "Host: example.test", "Content-Length: 100") + "half")
	if conn.Rest() == "" {
		t.Error("the start of the response was lost")
	}
}

func TestASlowRefreshOutlivesAClientThatNeedsOnlyItsHead(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		gate := harness.NewGate(t)
		node.Get("/page").Stored()
		origin.Handle("/page", func(w http.ResponseWriter, r *http.Request) {
			// Long enough for the node to start watching its client.
			time.Sleep(400 * time.Millisecond)
			gate.Midway("new body", `ETag: "new"`)(w, r)
		})
		node.Get("/page", "Cache-Control: no-cache", `If-None-Match: "new"`).WantStatus(304)
		gate.Open()
		waitUntilIdle(t, node)
		harness.Eventually(t, "the new body is stored", func() bool { return node.Get("/page").Hit().Body == "new body" })
	})
}
