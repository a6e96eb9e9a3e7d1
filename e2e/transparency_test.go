package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// withAndWithoutLane is harness.EachProtocol for scenarios that write HTTP/1 themselves.
func withAndWithoutLane(t *testing.T, scenario func(t *testing.T, origin *harness.Origin, node *harness.Node), settings ...string) {
	for name, lane := range map[string]bool{"lane": true, "no-lane": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			scenario(t, origin, harness.Start(t, origin, append([]string{harness.Set("hit_lane", lane)}, settings...)...))
		})
	}
}

func TestAnyMethodAndStatusPassesThrough(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(_ *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			harness.Respond(207, fmt.Sprint(r.Method, " ", r.RequestURI, " ", r.ContentLength, " ", string(body)))(w, r)
		})
		for _, method := range []string{"POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "QUERY", "get"} {
			node.Send(harness.Request{Method: method, Target: "/a%2Fb?c;d", Body: strings.NewReader("data")}).
				WantStatus(207).WantBody(method + " /a%2Fb?c;d 4 data").NotStored("method")
		}
		node.Do("POST", "/empty").WantBody("POST /empty 0 ")
		node.Do("OPTIONS", "*").WantBody("OPTIONS * 0 ")

		for _, status := range []int{204, 301, 404, 410} {
			path := fmt.Sprint("/", status)
			origin.Handle(path, harness.Respond(status, "", "Location: /else%2Fwhere", "Content-Type:", "Link: <a>", "Link: <b>"))
			for _, course := range []string{"stored", "hit"} {
				node.Get(path).WantCache(course).WantStatus(status).WantHeader("Location", "/else%2Fwhere").
					WantHeader("Content-Type", "").WantHeader("Link", "<a>, <b>")
			}
		}
		origin.WantField("/404", "User-Agent", "")
	})
}

func TestBodiesStreamBothWaysAtOnce(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Handle("/echo", func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).EnableFullDuplex()
			buffer := make([]byte, 32<<10)
			for n, err := 0, error(nil); err == nil; {
				n, err = r.Body.Read(buffer)
				harness.Flush(w, string(buffer[:n]))
			}
		})
		rest, upload := io.Pipe()
		defer upload.Close()
		talk := node.Open(harness.Request{Method: "POST", Target: "/echo", Body: io.MultiReader(strings.NewReader("first"), rest)}).WantNext("first")
		_, _ = io.WriteString(upload, "second")
		talk.WantNext("second")
		upload.Close()
		talk.ReadBody().WantBody("")

		file := harness.Content{Seed: "upload", Size: harness.Scale[int64](2<<20, 1<<30)}
		echoed := node.Open(harness.Request{Method: "PUT", Target: "/echo", Body: file.Reader()}).WantStatus(200)
		defer echoed.Close()
		if err := file.Verify(echoed.Stream); err != nil {
			t.Error(err)
		}
	})
}

func TestAnOriginMayRefuseAnUploadBeforeItEnds(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(_ *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Handle("/upload", harness.Respond(413, "too large", "Connection: close"))
		file := harness.Content{Seed: "upload", Size: 1 << 30}
		for _, field := range []string{"Accept: */*", "Expect: 100-continue"} {
			node.Send(harness.Request{Method: "PUT", Target: "/upload", Header: []string{field}, Body: file.Reader()}).WantStatus(413).WantBody("too large")
		}
	})
}

func TestHopByHopFieldsGoNoFurther(t *testing.T) {
	t.Parallel()
	withAndWithoutLane(t, func(_ *testing.T, origin *harness.Origin, node *harness.Node) {
		hop := []string{"Connection: X-Hop", "X-Hop: 1", "Keep-Alive: timeout=5", "Proxy-Connection: keep-alive", "Upgrade: other", "X-End: kept"}
		origin.Reply("/*", "body", append(hop, "Proxy-Authenticate: Basic")...)
		for _, method := range []string{"GET", "GET", "POST"} {
			response := node.Exchange(harness.Head(append([]string{method + " /page HTTP/1.1", "Host: example.test", "TE: gzip", "Proxy-Authorization: Basic eA=="}, hop...)...))
			for _, name := range []string{"Connection", "X-Hop", "Keep-Alive", "Proxy-Connection", "Upgrade", "TE", "Proxy-Authorization", "Proxy-Authenticate"} {
				origin.WantField("/page", name, "")
				response.WantHeader(name, "")
			}
			origin.WantField("/page", "X-End", "kept")
			response.WantHeader("X-End", "kept")
		}
	})
}

func TestForwardingFieldsAreBelievedOnlyFromTrustedProxies(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin)
	claims := []string{
		"X-Forwarded-For: 192.0.2.1", "X-Forwarded-Proto: https", "X-Forwarded-Host: shop.test", "X-Forwarded-Prefix: /shop",
		"Forwarded: for=192.0.2.1", "Via: 1.0 front",
	}
	wantTold := func(path string, fields map[string]string) {
		t.Helper()
		for name, value := range fields {
			origin.WantField(path, name, value)
		}
	}
	node.Get("/untrusted", claims...)
	wantTold("/untrusted", map[string]string{
		"Host": "example.test", "X-Forwarded-For": "127.0.0.1", "X-Forwarded-Proto": "http", "X-Forwarded-Host": "example.test",
		"X-Forwarded-Prefix": "", "Forwarded": "", "Via": "1.0 front, 1.1 terrace",
	})
	node.Get("/untrusted").Hit()

	node.Reload(`trusted_proxies = ["127.0.0.0/8"]`)
	node.Get("/trusted", claims...)
	wantTold("/trusted", map[string]string{
		"X-Forwarded-For": "192.0.2.1, 127.0.0.1", "X-Forwarded-Proto": "https", "X-Forwarded-Host": "shop.test", "X-Forwarded-Prefix": "/shop",
	})
	node.Get("/trusted", claims...).Hit()
	for _, less := range [][]string{nil, claims[1:2], claims[2:3], claims[1:3]} {
		node.Get("/trusted", less...).Stored()
	}
}

func TestInterimResponsesArePassedOnAndNotStored(t *testing.T) {
	t.Parallel()
	withAndWithoutLane(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		gate := harness.NewGate(t)
		origin.Handle("/page", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Link", "</style.css>; rel=preload")
			w.WriteHeader(http.StatusEarlyHints)
			w.Header().Del("Link")
			gate.Before(harness.Respond(200, "body"))(w, r)
		})
		conn := node.Dial()
		conn.Send(harness.RawGet("/page")).Response("GET").WantStatus(103).WantHeader("Link", "</style.css>; rel=preload")
		gate.Open()
		conn.Response("GET").Stored().WantBody("body").WantHeader("Link", "")
		conn.Send(harness.RawGet("/page")).Response("GET").Hit().WantBody("body")

		origin.Handle("/upload", func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			harness.Respond(200, string(body))(w, r)
		})
		conn.Send(harness.Head("PUT /upload HTTP/1.1", "Host: example.test", "Expect: 100-continue", "Content-Length: 4")).Response("PUT").WantStatus(100)
		conn.Send("data").Response("PUT").WantBody("data")
		conn.Send(harness.RawGet("/page")).Response("GET").Hit()
	})
}

func TestTrailersArriveStoredOrNot(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		text := markup("trailed", 1000)
		for _, directives := range []string{"max-age=600", "no-store"} {
			for _, accept := range []string{"identity", "gzip"} {
				path, gate := "/"+directives+"/"+accept, harness.NewGate(t)
				origin.Handle(path, func(w http.ResponseWriter, r *http.Request) {
					harness.SetHeader(w, "Cache-Control: "+directives, "Trailer: Server-Timing")
					harness.Flush(w, text)
					gate.Wait(r)
					w.Header().Set("Server-Timing", "db;dur=53")
				})
				first := node.Open(harness.Request{Target: path, Header: []string{"Accept-Encoding: " + accept}})
				gate.Open()
				for _, response := range []*harness.Response{first.ReadBody(), node.Get(path, "Accept-Encoding: "+accept)} {
					response.WantBody(text)
					if got := response.Trailer.Get("Server-Timing"); got != "db;dur=53" {
						t.Errorf("%s [%s] has the trailer %q", path, response.CacheStatus(), got)
					}
				}
			}
		}
		origin.WantCount("/max-age=600/*", 2)
	})
}

func TestARequestsTrailerReachesTheOrigin(t *testing.T) {
	t.Parallel()
	withAndWithoutLane(t, func(_ *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Handle("/upload", func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			harness.Respond(200, string(body)+" "+r.Trailer.Get("Checksum"))(w, r)
		})
		head := harness.Head("POST /upload HTTP/1.1", "Host: example.test", "Transfer-Encoding: chunked", "Trailer: Checksum")
		node.Exchange(head + "4\r\ndata\r\n0\r\nChecksum: 1234\r\n\r\n").WantBody("data 1234")
	})
}

func TestR13EventsArriveAtOnceAndEndWithTheirSubscriber(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		// An event stream is never shared, whatever it says of itself.
		for _, directives := range []string{"no-store", "max-age=600"} {
			path, gate := "/"+directives, harness.NewGate(t)
			origin.Handle(path, func(w http.ResponseWriter, r *http.Request) {
				harness.SetHeader(w, "Content-Type: text/event-stream", "Cache-Control: "+directives)
				harness.Flush(w, "")
				gate.Wait(r)
				harness.Flush(w, "data: hello "+r.Header.Get("X-User")+"\n\n")
				<-r.Context().Done()
			})
			ann := node.Open(harness.Request{Target: path, Header: []string{"X-User: Ann", "Accept-Encoding: gzip"}})
			bob := node.Open(harness.Request{Target: path, Header: []string{"X-User: Bob"}})
			gate.Open()
			ann.WantNext("data: hello Ann\n\n").Close()
			bob.WantNext("data: hello Bob\n\n").Close()
			harness.Eventually(t, "the origin's connections close", func() bool { return origin.Connections() == 0 })
		}
	})
}

// shoutingSocket switches protocols, greets, and answers each line in capitals until the other side has finished.
func shoutingSocket(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Upgrade") != "websocket" || !strings.EqualFold(r.Header.Get("Connection"), "upgrade") {
		harness.Respond(200, "a page")(w, r)
		return
	}
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		panic(err)
	}
	defer conn.Close()
	fmt.Fprint(conn, harness.Head("HTTP/1.1 101 Switching Protocols", "Connection: Upgrade", "Upgrade: websocket",
		"Sec-WebSocket-Accept: "+r.Header.Get("Sec-WebSocket-Key")), "hello\n")
	for line, err := buffered.ReadString('\n'); err == nil; line, err = buffered.ReadString('\n') {
		fmt.Fprint(conn, strings.ToUpper(line))
	}
	fmt.Fprint(conn, "bye\n")
}

func TestR14AWebSocketOpensOnACachedURL(t *testing.T) {
	t.Parallel()
	ca := harness.NewCA(t)
	withAndWithoutLane(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Handle("/chat", shoutingSocket)
		secure := tls.Client(harness.Dial(t, node.TLSAddr), &tls.Config{RootCAs: ca.Pool, ServerName: harness.Host})
		for _, conn := range []*harness.Conn{node.Dial(), harness.NewConn(t, secure)} {
			conn.Send(harness.RawGet("/chat")).Response("GET").Stored()
			conn.Send(harness.RawGet("/chat")).Response("GET").Hit()
			conn.Send(harness.RawGet("/chat", "Connection: keep-alive, Upgrade", "Upgrade: websocket", "Sec-WebSocket-Key: key") + "early\n")
			conn.Response("GET").WantStatus(101).WantHeader("Upgrade", "websocket").WantHeader("Sec-WebSocket-Accept", "key").NotStored("upgrade")
			// What looks like a request is only data from here on.
			conn.Send("GET /chat HTTP/1.1\n")
			for _, want := range []string{"hello\n", "EARLY\n", "GET /CHAT HTTP/1.1\n"} {
				if got, err := conn.Reader.ReadString('\n'); got != want {
					t.Fatalf("got %q (%v), want %q", got, err, want)
				}
			}
			conn.CloseWrite()
			if rest := conn.Rest(); rest != "bye\n" {
				t.Errorf("after the client had finished, it got %q", rest)
			}
		}
	}, ca.Issue(harness.Host).Setting())
}

func TestOriginFaultsAreAnsweredAndLogged(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Handle("/slow", harness.NewGate(t).Before(harness.HangUp))
	origin.Handle("/stalls", harness.NewGate(t).Midway("half a body"))
	node := harness.Start(t, origin, `upstream = { response_timeout = "100ms" }`)

	node.Get("/slow").WantStatus(504).WantCache("detail=origin-timeout").WantHeader("Cache-Control", "no-store")
	node.WaitLog("origin failed", "origin-timeout", "example.test/slow")
	node.Reload(`upstream = { response_timeout = "1m", stall_timeout = "100ms" }`)
	node.Try(harness.Request{Target: "/stalls"}).WantBroken()
	node.WaitLog("origin failed", "origin-timeout", "example.test/stalls")

	origin.Stop()
	node.Post("/dead", "form").WantStatus(502).WantCache("detail=origin-down")
	node.WaitLog("origin failed", "origin-down", "example.test/dead", "connection refused", origin.Addr)
	origin.Start()
	node.Get("/dead").Stored()

	node.Reload(harness.Set("origin", "http://"+harness.Listen(t, func(conn *harness.Conn) {
		conn.Request()
		conn.Send("220 mail ready\r\n\r\n")
	})))
	node.Get("/garbled").WantStatus(502).WantCache("detail=origin-invalid")
	node.WaitLog("origin failed", "origin-invalid", "example.test/garbled")
}

func TestHTTP10Clients(t *testing.T) {
	t.Parallel()
	withAndWithoutLane(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		long := markup("long", 100_000)
		origin.Reply("/chunked", long, "Content-Length:", "Cache-Control: no-store")
		node.Exchange(harness.Head("GET /chunked HTTP/1.0")).WantBody(long).WantHeader("Transfer-Encoding", "")
		origin.WantField("/chunked", "Via", "1.0 terrace")

		conn := node.Dial()
		request := harness.Head("GET /page HTTP/1.0", "Host: example.test", "Connection: keep-alive")
		conn.Send(request).Response("GET").Stored().WantBody("/page #1")
		// Only the lane can tell that such a request hides no body, and keep its connection.
		if strings.HasSuffix(t.Name(), "/lane") {
			conn.Send(request).Response("GET").Hit().WantBody("/page #1")
			conn.Send(harness.Head("GET /page HTTP/1.0", "Host: example.test")).Response("GET").Hit()
		}
		conn.Rest()

		// With no length and no chunks, only a reset can tell that the body is cut short.
		origin.Handle("/broken", func(w http.ResponseWriter, r *http.Request) {
			harness.Flush(w, "half")
			harness.HangUp(w, r)
		})
		node.Exchange(harness.Head("GET /broken HTTP/1.0")).WantBroken()
	})
}

func TestAnHTTP10OriginEndsItsBodyByClosing(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, nil, harness.Set("origin", "http://"+harness.Listen(t, func(conn *harness.Conn) {
		conn.Request()
		conn.Send(harness.Head("HTTP/1.0 200 OK", "Cache-Control: max-age=600") + "until the end")
	})))
	node.Get("/page").Stored().WantBody("until the end")
	if node.Get("/page").Hit().WantHeader("Content-Length", "13").Header.Get("Date") == "" {
		t.Error("a response that had no Date was given none")
	}
}

func TestAStopLetsResponsesFinish(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		gate := harness.NewGate(t)
		origin.Handle("/begun", gate.Midway("first, second"))
		origin.Handle("/awaited", gate.Before(harness.Respond(200, "answer")))
		idle := node.Dial()
		idle.Send(harness.RawGet("/idle")).Response("GET").Stored()
		begun := node.Open(harness.Request{Target: "/begun"})
		posted := harness.Background(t, func() *harness.Response { return node.Do("POST", "/awaited") })
		gate.WaitArrivals(2)

		node.Signal(syscall.SIGTERM)
		idle.Rest()
		if conn, err := net.Dial("tcp", node.Addr); err == nil {
			conn.Close()
			t.Error("a stopping node took a new connection")
		}
		node.Admin.Get("/readyz").WantStatus(503)
		gate.Open()
		begun.ReadBody().WantBody("first, second")
		posted().WantBody("answer")
		node.WantExit(0)
	})
}

func TestAStopCutsOffEndlessResponsesInTime(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Handle("/endless", harness.NewGate(t).Midway("never whole", "Content-Length:"))
	origin.Handle("/chat", shoutingSocket)
	node := harness.Start(t, origin, `clients.drain_timeout = "200ms"`)
	endless := node.Open(harness.Request{Target: "/endless"})
	node.Dial().Send(harness.RawGet("/chat", "Connection: Upgrade", "Upgrade: websocket")).Response("GET").WantStatus(101)

	node.Stop()
	node.WaitLog("drain_timeout", `"connections_cut":2`)
	endless.ReadBody().WantBroken()
	origin.Reply("/endless", "whole")
	node.Start()
	node.Get("/endless").Stored().WantBody("whole")
}

func TestWhatCommonClientsAddDoesNotCostAHit(t *testing.T) {
	t.Parallel()
	withAndWithoutLane(t, func(_ *testing.T, _ *harness.Origin, node *harness.Node) {
		node.Get("/page").Stored()
		conn := node.Dial()
		for _, fields := range [][]string{
			{"Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABkAAQAoAAAAAIAAAAA"},
			{"Content-Length: 0"},
			{"Connection: TE", "TE: trailers"},
			{"Pragma: no-cache", "Cache-Control: max-age=0", "X-Forwarded-For: 192.0.2.1"},
			{"Cookie: " + strings.Repeat("a=1; ", 3000)},
		} {
			conn.Send(harness.RawGet("/page", fields...)).Response("GET").Hit().WantBody("/page #1")
		}
		conn.Send(harness.RawGet("/page", "Connection: close")).CloseWrite()
		conn.Response("GET").Hit().WantBody("/page #1")
		conn.Rest()
	})
}
