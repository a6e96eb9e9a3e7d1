package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"unicode"

	"github.com/terrace-cache/terrace/e2e/harness"
)

func TestAmbiguousFramingNeverYieldsASecondRequest(t *testing.T) {
	t.Parallel()
	hidden := harness.RawGet("/hidden")
	length, chunks := fmt.Sprint("Content-Length: ", len(hidden)), fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", len(hidden), hidden)
	post := func(fields ...string) string {
		return harness.Head(append([]string{"POST /form HTTP/1.1", "Host: example.test"}, fields...)...)
	}
	// By one reading of each, the hidden request is a request. By another it is part of a body.
	requests := []string{
		post(fmt.Sprint("Content-Length: ", len(hidden)+5), "Transfer-Encoding: chunked") + "0\r\n\r\n" + hidden,
		post("Content-Length: 4", "Transfer-Encoding: chunked") + chunks,
		post("Content-Length: 4", "Transfer-Encoding: identity, chunked") + chunks,
		post("Content-Length: 4", "Transfer-Encoding: chunked", "Transfer-Encoding: identity") + chunks,
		post("Content-Length: 4", "Transfer-Encoding : chunked") + chunks,
		post("Content-Length: 4", "Transfer-Encoding:\vchunked") + chunks,
		post("Content-Length: 4", "Transfer-Encoding:", " chunked") + chunks,
		post("Content-Length: 4", "X: y\nTransfer-Encoding: chunked") + chunks,
		post("Content-Length: 4", "X: y\rTransfer-Encoding: chunked") + chunks,
		post("Transfer-Encoding: chunked") + "2;\nxx\r\n0\r\n\r\n" + hidden,
		post("Transfer-Encoding: chunked") + "10000000000000000\r\n\r\n" + hidden,
		post("Content-Length: 0", length) + hidden,
		post(length, "Content-Length: 0") + hidden,
		post(strings.Replace(length, " ", " +", 1)) + hidden,
		post(strings.Replace(length, " ", " 0, ", 1)) + hidden,
		post(strings.Replace(length, ":", " :", 1)) + hidden,
		post("Content-Length: 18446744073709551616") + hidden,
		post(length, "Connection: Content-Length, close") + hidden,
		harness.RawGet("/page", length, "Connection: close") + hidden,
		harness.RawGet("/page", "Content-Length:", " "+fmt.Sprint(len(hidden)), "Connection: close") + hidden,
		harness.Head("GET /page HTTP/1.0", "Connection: keep-alive", "Transfer-Encoding: chunked") + hidden,
		harness.Head("POST /form HTTP/1.0", "Connection: keep-alive", "Content-Length: 4", "Transfer-Encoding: chunked") + chunks,
	}
	withAndWithoutLane(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Handle("/form", readsItsBody)
		var conns []*harness.Conn
		for _, request := range requests {
			// A hit comes first, so that the lane has the connection.
			conns = append(conns, node.Dial().Send(harness.RawGet("/page")+request))
		}
		for i, conn := range conns {
			conn.Response("GET").WantStatus(200)
			if rest := conn.Rest(); strings.Count(rest, "HTTP/1.") != 1 {
				t.Errorf("%q\nwas answered with %q", requests[i], rest)
			}
		}
		origin.WantCount("/hidden", 0)
		node.Get("/next").WantBody("/next #1")

		node.Exchange(post("Content-Length: 2", "Content_Length: 0", "Transfer_Encoding: chunked") + "ok").WantStatus(200)
		origin.WantField("/form", "Content_Length", "")
		origin.WantField("/form", "Transfer_Encoding", "")
	})
}

func TestAnOriginThatIgnoresABodyCannotAnswerForAnotherClient(t *testing.T) {
	t.Parallel()
	// It takes every line that starts like a request for one, and answers that when the next comes.
	node := harness.Start(t, nil, harness.Set("origin", "http://"+harness.Listen(t, func(conn *harness.Conn) {
		for {
			line, err := conn.Reader.ReadString('\n')
			if err != nil {
				return
			}
			if words := strings.Fields(line); len(words) == 3 && words[0] == "GET" {
				if words[1] == "/hidden" {
					_, _ = conn.Reader.Peek(conn.Reader.Buffered() + 1)
				}
				conn.Send(harness.Head("HTTP/1.1 200 OK", "Cache-Control: max-age=600", fmt.Sprint("Content-Length: ", len(words[1]))) + words[1])
			}
		}
	})))
	for _, target := range numbered("/victim/%d", 5) {
		node.Send(harness.Request{Target: "/page", Body: strings.NewReader(harness.RawGet("/hidden"))}).WantBody("/page")
		node.Get(target).Stored().WantBody(target)
	}
}

func TestAnHTTP2PathCannotSplitTheRequestLine(t *testing.T) {
	t.Parallel()
	origin, ca := harness.NewOrigin(t), harness.NewCA(t)
	node := harness.Start(t, origin, ca.Issue(harness.Host).Setting())
	node.HTTPS(ca, harness.Host, true).Get("/page HTTP/1.1").WantStatus(400)
	origin.WantCount("*", 0)
}

// mirror answers with all that it was sent.
func mirror(header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		harness.Respond(200, fmt.Sprintf("%s %s %q %s", r.Host, r.RequestURI, r.Header, body), header...)(w, r)
	}
}

func TestWhatIsNotInTheKeyPoisonsNobody(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Handle("/*", mirror())
		wantClean := func(target string) {
			if victim := node.Get(target).WantStatus(200); strings.Contains(victim.Body, "poison") {
				t.Errorf("%s holds %s", target, victim.Body)
			}
		}
		for _, name := range []string{
			"X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Scheme", "X-Forwarded-Port", "X-Forwarded-Prefix", "X-Forwarded-For",
			"X_Forwarded_Host", "Forwarded", "X-Original-URL", "X_Original_URL", "X-Rewrite-URL", "X-Host", "X-HTTP-Method-Override",
			"X-Middleware-Prefetch", "Accept-Encoding", "Accept_Encoding", "Range", "If-None-Match", "If-Match", "Authorization", "Host",
		} {
			node.Get("/"+name, name+": poison")
			wantClean("/" + name)
		}
		node.Send(harness.Request{Target: "/body", Body: strings.NewReader("poison")}).NotStored("request-body").WantBodyContains("poison")
		wantClean("/body")
	})
}

func TestConnectionCannotHideAFieldFromTheKeyOrTheOrigin(t *testing.T) {
	t.Parallel()
	withAndWithoutLane(t, func(_ *testing.T, origin *harness.Origin, node *harness.Node) {
		// The field is dropped for both, so the answer is stored as the one to a request without it.
		origin.Handle("/page", harness.Echo("Accept-Language", "Vary: Accept-Language"))
		node.Exchange(harness.RawGet("/page", "Accept-Language: fr", "Connection: Accept-Language")).Stored().WantBody("")
		node.Get("/page", "Accept-Language: fr").Stored().WantBody("fr")
		node.Get("/page").Hit().WantBody("")

		node.Exchange(harness.RawGet("/told", "Connection: X-Forwarded-For, X-Forwarded-Proto, X-Edge, Via, Host")).Stored()
		for name, value := range map[string]string{"X-Forwarded-For": "127.0.0.1", "X-Forwarded-Proto": "http", "X-Edge": "yes", "Via": "1.1 terrace"} {
			origin.WantField("/told", name, value)
		}
		node.Get("/told").Hit()

		node.Exchange(harness.Head("PURGE /told HTTP/1.1", "Host: example.test", "X-Forwarded-For: 192.0.2.1", "Connection: X-Forwarded-For")).WantStatus(403)
	}, ruleTable("/told", `set_request_headers = { X-Edge = "yes" }`))
}

func TestAnErrorThatOneClientProvokesIsNotStored(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Handle("/*", func(w http.ResponseWriter, r *http.Request) {
		status := http.StatusOK
		_, _ = fmt.Sscan(r.Header.Get("X-Provoke"), &status)
		if strings.HasPrefix(r.URL.Path, "/careless/") {
			harness.Respond(status, "page")(w, r)
		} else {
			harness.Respond(status, "page", "Cache-Control:", "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT")(w, r)
		}
	})
	node := harness.Start(t, origin, `cache.default_ttl = "1h"`, ruleTable("/ruled/*", `ttl = "1h"`))
	provoke := func(target string, status int, header ...string) {
		node.Get(target, append(header, fmt.Sprint("X-Provoke: ", status))...).WantStatus(status).NotStored("status")
		node.Get(target).WantStatus(200).Stored()
	}
	for _, status := range []int{400, 401, 403, 406, 413, 414, 429, 431, 500, 503} {
		provoke(fmt.Sprint("/plain/", status), status)
		provoke(fmt.Sprint("/ruled/", status), status)
	}
	// This origin gives its errors the lifetime of its pages.
	for _, status := range []int{408, 413, 414, 429, 431} {
		provoke(fmt.Sprint("/careless/", status), status)
	}
	provoke("/careless/large", 400, "X-Large: "+filler(9000))
	provoke("/careless/many", 400, numbered("X-%d: v", 101)...)
	provoke("/careless/bytes", 404, "X-Odd: \xff")
}

func TestWaitersDoNotInheritAFailureThatLeadersProvoke(t *testing.T) {
	t.Parallel()
	for name, failure := range map[string]http.HandlerFunc{
		"a hang-up":        harness.HangUp,
		"an invalid head":  harness.Respond(200, "", "Echo: "+filler(600<<10)),
		"a client's error": harness.Respond(400, "", "Cache-Control:"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin, gate := harness.NewOrigin(t), harness.NewGate(t)
			// The first two fetches fail, as if for something in their requests.
			origin.Handle("/page", harness.InTurn(gate.Before(failure), failure, harness.Respond(200, "good")))
			node := harness.Start(t, origin, "upstream.retries = 0")
			crowd := node.GatherGets(12, "/page")
			gate.Open()
			failed := 0
			for _, response := range crowd() {
				if response.Body != "good" {
					failed++
				}
			}
			if failed != 2 {
				t.Errorf("%d clients were failed, want the two whose requests were sent", failed)
			}
		})
	}
}

func TestALeaderThatReadsNothingDoesNotHoldUpItsFetch(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	origin.Handle("/page", gate.Before(func(w http.ResponseWriter, r *http.Request) {
		// More than the kernel will take for the leader.
		w.Header().Set("Link", filler(500<<10))
		for range 16 {
			w.WriteHeader(http.StatusEarlyHints)
		}
		w.Header().Del("Link")
		harness.Respond(200, "page")(w, r)
	}))
	node := harness.Start(t, origin)
	leader := node.Dial().Send(harness.RawGet("/page"))
	gate.WaitArrivals(1)
	follower := node.GatherGets(1, "/page")
	gate.Open()
	follower()[0].WantBody("page")
	for range 16 {
		leader.Response("GET").WantStatus(103)
	}
	leader.Response("GET").Stored().WantBody("page")
}

func TestEarlyHintsDoNotGarbleAContinue(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, nil, harness.Set("origin", "http://"+harness.Listen(t, func(conn *harness.Conn) {
		// The hints do not wait for the request, so that they meet the node's own 100.
		conn.Send(harness.Head("HTTP/1.1 103 Early Hints", "Link: </a.css>"))
		if r := conn.Request(); r != nil {
			_, _ = io.Copy(io.Discard, r.Body)
			conn.Send(harness.Head("HTTP/1.1 204 No Content", "Connection: close"))
		}
	})))
	for range 30 {
		conn := node.Dial().Send(harness.Head("POST / HTTP/1.1", "Host: example.test", "Expect: 100-continue", "Content-Length: 2") + "ok")
		response := conn.Response("POST")
		for response.Status == 100 || response.Status == 103 {
			response = conn.Response("POST")
		}
		response.WantStatus(204)
	}
}

func TestAFloodLeavesWhatIsPopularAndWhatWasPurgedAsTheyWere(t *testing.T) {
	t.Parallel()
	count := harness.Scale(1000, 50_000)
	for name, flood := range map[string]func(i int) harness.Request{
		"URLs": func(i int) harness.Request { return harness.Request{Target: fmt.Sprint("/flood?", i)} },
		"hosts": func(i int) harness.Request {
			return harness.Request{Target: "/flood", Header: []string{fmt.Sprint("Host: h", i)}}
		},
		"variants": func(i int) harness.Request {
			return harness.Request{Target: "/varied", Header: []string{fmt.Sprint("X-Theme: ", i)}}
		},
		"POSTs": func(i int) harness.Request { return harness.Request{Method: "POST", Target: fmt.Sprint("/flood?", i)} },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			origin.Reply("/flood", filler(4000))
			origin.Reply("/varied", filler(4000), "Vary: X-Theme")
			popular, purged := harness.NewStock(t, origin, "popular", 20, 4000), harness.NewStock(t, origin, "purged", 5, 4000)
			node := harness.Start(t, origin, `memory.size = "1MiB"`, `disk.size = "0"`, "purge.ledger_size = 1000")
			purged.Fetch(node)
			for range 4 {
				popular.Fetch(node)
			}
			node.PurgeTags("purged")

			before := node.LiveHeap()
			var regulars sync.Mutex
			harness.Spread(count, 4, func(i int) bool {
				node.Send(flood(i)).WantStatus(200)
				if i%10 == 0 && regulars.TryLock() {
					popular.Get(node, i/10%popular.Count)
					regulars.Unlock()
				}
				return !t.Failed()
			})
			popular.Look(node).WantHits(90, 100)
			purged.Look(node).WantNoHit()
			if grown := node.LiveHeap() - before; grown > 3<<20 {
				t.Errorf("the heap grew by %d KiB, with memory.size = 1 MiB", grown>>10)
			}
		})
	}
}

func TestAClientsTextStaysOnItsLine(t *testing.T) {
	t.Parallel()
	const forged = "\r\nforged: line\x1b[2J\u0085\u2028\u202e"
	for _, format := range []string{"text", "json"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			origin.Handle("/broken*", harness.HangUp)
			node := harness.Start(t, origin, `log.access = "stdout"`, `log.level = "debug"`)
			if format == "text" {
				// The harness reads only JSON, but a second run has the ports of the first.
				node.Stop()
				node.Configure(`log.format = "text"`, harness.Set("listen", node.Addr), harness.Set("admin.listen", node.AdminAddr))
				node.Process = node.Command().Start(t)
				node.WaitLog("listening")
			}
			const escaped, raw = "%0d%0aforged:%20line", "\u0085forged:\u2028\u202e\x9b2J\"\\"
			responses := []*harness.Response{
				node.Exchange(harness.RawGet("/"+escaped+raw, "User-Agent: \t"+raw, "Referer: "+raw)).WantStatus(200),
				node.Exchange(harness.RawGet("/broken" + escaped + raw)).WantStatus(502),
				node.Exchange(harness.RawGet("/a\x1b[2J\rforged: line")).WantStatus(400),
				node.Exchange(harness.RawGet("/", "User-Agent: a\rforged: line")).WantStatus(400),
				node.Exchange(harness.Head("PURGE /"+escaped+raw+" HTTP/1.1", "Host: example.test")).WantStatus(200),
				node.Exchange(harness.Head("PURGE / HTTP/1.1", "Host: example.test", "Surrogate-Key: "+raw)),
				node.Exchange(harness.Head("PURGE /"+raw+" HTTP/1.1", "Host: example.test", "X-Forwarded-For: "+raw)).WantStatus(403),
				node.TryPurge(harness.Purge{Tags: []string{forged}}),
				node.TryPurge(harness.Purge{URLs: []string{"/" + forged}}),
				node.TryPurge(harness.Purge{Patterns: []string{"(" + forged}}).WantStatus(400),
				node.Admin.Get("/v1/explain?url=" + escaped),
			}
			for _, response := range responses {
				if response.WantHeader("Forged", ""); strings.Contains(response.Body, "\nforged") {
					t.Errorf("a line break was echoed: %s", response)
				}
			}
			status := node.CLI("status").WantExit(0).Stdout.String()
			node.Stop()

			logs := node.Stdout.String() + node.Stderr.String()
			if !strings.Contains(node.Stdout.String(), "forged") || !strings.Contains(node.Stderr.String(), "forged") {
				t.Fatal("the text is missing from a log")
			}
			for line := range strings.Lines(logs + status) {
				line = strings.TrimSuffix(line, "\n")
				if strings.HasPrefix(line, "forged") || strings.ContainsFunc(line, breaksOrSteers) {
					t.Errorf("the line %q has raw text of a client's", line)
				}
			}
			for line := range strings.Lines(logs) {
				if format == "json" && !json.Valid([]byte(line)) {
					t.Errorf("the line %q is not JSON", line)
				}
			}
		})
	}
}

// breaksOrSteers reports whether a log's reader or a terminal may act on the character.
func breaksOrSteers(c rune) bool {
	return unicode.IsControl(c) || unicode.In(c, unicode.Zl, unicode.Zp, unicode.Bidi_Control)
}

func TestNoSecretReachesALogOrAReport(t *testing.T) {
	t.Parallel()
	const adminToken, purgeToken, wrongToken, visitor = "s3cret-admin-0123456789", "s3cret-purge-0123456789", "s3cret-wrong", "s3cret-visitor"
	origin, gossipKey, diskKey := harness.NewOrigin(t), harness.Key(), harness.Key()
	origin.Reply("/account", "yours", "Cache-Control: public, max-age=600", "Vary: Cookie, Authorization")
	origin.Reply("/login", "welcome", "Set-Cookie: session="+visitor)
	origin.Handle("/broken", harness.HangUp)
	node := harness.Start(t, origin, `log.access = "stdout"`, `log.level = "debug"`, `cluster.listen = "127.0.0.1:0"`,
		harness.Set("admin.token", adminToken), harness.Set("purge.token", purgeToken), "purge.allow = []",
		harness.Set("cluster.keys", []string{gossipKey}), harness.Set("encryption.keys", []string{diskKey}))

	var reports []string
	for _, target := range []string{"/account", "/login", "/broken"} {
		node.Get(target, "Cookie: session="+visitor, "Authorization: Bearer "+visitor, "Proxy-Authorization: Basic "+visitor)
	}
	node.Exchange(harness.RawGet("http://user:" + visitor + "@example.test/account"))
	for token, status := range map[string]int{purgeToken: 200, wrongToken: 403} {
		reports = append(reports,
			node.Do("PURGE", "/page", "Authorization: Bearer "+token).WantStatus(status).Body,
			node.Do("POST", "/service/s/purge/tag", "Fastly-Key: "+token).Body,
			node.Admin.Get("/v1/status", "Authorization: Bearer "+token).WantStatus(401).Body)
	}
	for _, target := range []string{"/v1/status", "/metrics", "/v1/explain?url=" + harness.URL("/account"), "/debug/pprof/goroutine?debug=2"} {
		reports = append(reports, node.Admin.Get(target, "Authorization: Bearer "+adminToken).WantStatus(200).Body)
	}
	reports = append(reports, harness.Run(t, "check", "--config", node.ConfigFile).WantExit(0).Stdout.String())
	node.Reload(harness.Set("purge.token", purgeToken+"-next"))
	node.Configure(harness.Set("encryption.keys", []string{"s3cret-but-no-key"}))
	if node.Hangup() == nil {
		t.Error("a bad key was taken")
	}
	node.Stop()

	for _, text := range append(reports, node.Stdout.String(), node.Stderr.String()) {
		for line := range strings.Lines(text) {
			if strings.Contains(line, "s3cret") || strings.Contains(line, gossipKey) || strings.Contains(line, diskKey) {
				t.Errorf("a secret is in %q", line)
			}
		}
	}
}
