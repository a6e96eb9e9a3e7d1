package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/reason"
)

func TestRequestGoesOutByteForByte(t *testing.T) {
	const want = "GET /a%2Fb{c/../\xff?x=%zz;y HTTP/1.1\r\nHost: example.test\r\nx-odd: 1\r\nX-Odd: 2\r\n\r\n"
	m := serveConnections(t, "127.0.0.1:0", func(_ *mock, p peer) {
		got := make([]byte, len(want))
		_, _ = io.ReadFull(p.in, got)
		p.ok(string(got))
	})
	r := get("/a%2Fb{c/../\xff?x=%zz;y")
	r.Header = header.Block("x-odd: 1\r\nContent-Length: 5\r\nhost: other\r\nTransfer-Encoding: chunked\r\nX-Odd: 2\r\n").List()
	expectBody(t, newSite(t, nil, m.url), r, want)
}

func TestLineBreaksCannotBeSent(t *testing.T) {
	m := saying(t, "")
	site := newSite(t, nil, m.url)
	for _, bad := range []string{"a\r\nb", "a\nb", "a\rb", "a\x00b"} {
		for _, r := range []*Request{
			{Method: bad, Target: "/"}, {Method: "GET", Target: "/" + bad}, {Method: "GET", Target: "/", Host: bad},
			{Method: "GET", Target: "/", Header: header.List{{Name: bad, Value: "a"}}},
			{Method: "GET", Target: "/", Header: header.List{{Name: "A", Value: bad}}},
			{Method: "GET", Target: "/a b"}, {Method: "GET"}, {Method: "CONNECT", Target: "example.test:80"},
		} {
			_ = expectFailure(t, site, r, reason.BadRequest)
		}
	}
	expectCount(t, "connections", &m.connections, 0)
}

func TestConnectionIsReused(t *testing.T) {
	large := strings.Repeat("0123456789", 30_000)
	m := startMock(t, func(p peer, r *http.Request) {
		switch r.RequestURI {
		case "/chunked":
			p.say(fmt.Sprintf("%s%x\r\n%s\r\n0\r\nSum: 1\r\n\r\n", chunked, len(large), large))
		case "/tags":
			p.say(statusOK + "Surrogate-Key: " + large + "\r\nContent-Length: 0\r\n\r\n")
		case "/echo":
			p.ok(r.Header.Get("Cookie"))
		default:
			p.ok(large)
		}
	})
	site := newSite(t, nil, m.url)
	tags := mustDo(t, site, get("/tags"))
	tags.Close()
	expectBody(t, site, get("/"), large)
	response := mustDo(t, site, get("/chunked"))
	body, err := io.ReadAll(response)
	response.Close()
	if err != nil || string(body) != large || response.Trailer().Get("sum") != "1" {
		t.Fatalf("%d bytes, trailer %v, %v", len(body), response.Trailer(), err)
	}
	// This head is more than a socket takes in one write.
	huge := get("/echo")
	huge.Header.Add("Cookie", strings.Repeat(large, 20))
	expectBody(t, site, huge, huge.Header[0].Value)
	if tags.Header.Get("Surrogate-Key") != large {
		t.Error("a later exchange changed an earlier one's header")
	}
	expectCount(t, "connections", &m.connections, 1)
}

func TestBytesAfterAResponseNeverReachTheNext(t *testing.T) {
	const extra = statusOK + "Content-Length: 5\r\n\r\nwrong"
	for _, first := range []string{
		statusOK + "Content-Length: 2\r\n\r\nhi", chunked + "0\r\n\r\n", "HTTP/1.1 304 Not Modified\r\n\r\n",
		statusOK + "Content-Length: 100000\r\n\r\n" + strings.Repeat("a", 100_000),
	} {
		for _, late := range []bool{false, true} {
			idle := make(chan struct{})
			m := startMock(t, func(p peer, r *http.Request) {
				switch {
				case r.RequestURI == "/next":
					p.ok("right")
				case late:
					p.say(first)
					<-idle
					p.say(extra)
				default:
					p.say(first + extra)
				}
			})
			site := newSite(t, nil, m.url)
			_, err := fetch(site, get("/"))
			close(idle)
			if err != nil {
				t.Fatal(err)
			}
			awaitArrival(t, site)
			expectBody(t, site, get("/next"), "right")
			expectCount(t, "connections", &m.connections, 2)
		}
	}
}

// awaitArrival waits until data or a close has reached the idle connection, if there is one, and consumes neither.
func awaitArrival(t *testing.T, site *Site) {
	t.Helper()
	for _, c := range site.servers[0].pool.idle {
		eventually(t, "the idle connection is readable", func() bool { return readable(c) })
	}
}

func TestClosedIdleConnectionFailsNoRequest(t *testing.T) {
	m := startMock(t, func(p peer, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		p.ok(string(body))
		p.Close()
	})
	site := newSite(t, func(u *config.Upstream) { u.Retries = 0 }, m.url)
	for _, r := range []*Request{get("/"), get("/"), post(nil, 0)} {
		expectBody(t, site, r, "")
		awaitArrival(t, site)
	}
	expectBody(t, site, post(strings.NewReader("form"), 4), "form")
	if failures := site.servers[0].failures.Load(); failures != 0 {
		t.Errorf("%d failures counted", failures)
	}
}

func TestIdleTimeoutThatCrossesARequestIsNotItsAnswer(t *testing.T) {
	m := serveConnections(t, "127.0.0.1:0", func(_ *mock, p peer) {
		_, _ = http.ReadRequest(p.in)
		p.ok("hi")
		_, _ = p.in.Peek(1)
		p.say("HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\r\n")
	})
	site := newSite(t, nil, m.url)
	expectBody(t, site, get("/"), "hi")
	expectBody(t, site, get("/"), "hi")
}

func TestConnectionsThatAreNotReused(t *testing.T) {
	with := func(name, value string) *Request {
		r := get("/")
		r.Header.Add(name, value)
		return r
	}
	getWithBody := post(strings.NewReader("abc"), 3)
	getWithBody.Method = http.MethodGet
	for _, r := range []*Request{getWithBody, with("Connection", "close"), with("Authorization", "ntlm abc"), with("Authorization", "Negotiate abc")} {
		m := saying(t, "hi")
		site := newSite(t, nil, m.url)
		expectBody(t, site, r, "hi")
		expectBody(t, site, get("/"), "hi")
		expectCount(t, "connections", &m.connections, 2)
	}
}

func TestIdleConnectionsAge(t *testing.T) {
	m := saying(t, "hi")
	site := newSite(t, nil, m.url)
	idle := &site.servers[0].pool
	age := func(by time.Duration) {
		idle.mu.Lock()
		defer idle.mu.Unlock()
		for _, c := range idle.idle {
			c.idleSince -= by
		}
	}
	expectBody(t, site, get("/"), "hi")
	age(surelyOpen)
	expectBody(t, site, get("/"), "hi")
	expectCount(t, "connections", &m.connections, 1)
	age(surelyOpen)
	expectBody(t, site, post(nil, 0), "hi")
	expectCount(t, "connections", &m.connections, 2)
	age(idleTimeout)
	eventually(t, "the idle connections are closed", func() bool { return m.open.Load() == 0 })
}

func TestInterimResponses(t *testing.T) {
	const hint = "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"
	m := startMock(t, func(p peer, r *http.Request) {
		switch r.RequestURI {
		case "/flood":
			p.say(strings.Repeat(hint, maxInterim+1))
		case "/drop":
			p.say(hint)
			p.Close()
		default:
			p.say("HTTP/1.1 102 Processing\r\n\r\n" + hint)
		}
		p.ok("hi")
	})
	site := newSite(t, nil, m.url)
	var seen []string
	r := get("/")
	r.Interim = func(status int, h header.List) { seen = append(seen, fmt.Sprint(status, h.Get("Link"))) }
	expectBody(t, site, r, "hi")
	if !slices.Equal(seen, []string{"102", "103</a>"}) {
		t.Errorf("saw %q", seen)
	}
	_ = expectFailure(t, site, get("/flood"), reason.OriginInvalid)
	_ = expectFailure(t, site, get("/drop"), reason.OriginDown)
	expectCount(t, "requests", &m.requests, 3)
}

func TestTimeoutsAndBrokenBodies(t *testing.T) {
	m := startMock(t, func(p peer, r *http.Request) {
		switch r.RequestURI {
		case "/trickle":
			p.say(statusOK)
			for _, err := p.Write([]byte("a")); err == nil; _, err = p.Write([]byte("a")) {
				time.Sleep(10 * time.Millisecond)
			}
		case "/stall":
			p.say(statusOK + "Content-Length: 4\r\n\r\nhi")
		case "/cut":
			p.say(statusOK + "Content-Length: 4\r\n\r\nhi")
			p.Close()
		}
		p.hang()
	})
	impatient := newSite(t, func(u *config.Upstream) { u.ResponseTimeout = millis(100) }, m.url)
	strict := newSite(t, func(u *config.Upstream) { u.StallTimeout = millis(100) }, m.url)
	for want, err := range map[string]error{
		"100ms (response_timeout)": expectFailure(t, impatient, get("/silent"), reason.OriginTimeout),
		"response_timeout":         expectFailure(t, impatient, get("/trickle"), reason.OriginTimeout),
		"stall_timeout":            expectFailure(t, strict, get("/stall"), reason.OriginTimeout),
		"2 bytes before the end":   expectFailure(t, newSite(t, nil, m.url), get("/cut"), reason.OriginDown),
	} {
		if !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), m.url) {
			t.Errorf("%q lacks %q or the origin", err, want)
		}
	}
	eventually(t, "every connection is closed", func() bool { return m.open.Load() == 0 })
}

func TestContextIsAskedForOnlyAfterAWait(t *testing.T) {
	m := startMock(t, func(p peer, r *http.Request) {
		switch r.RequestURI {
		case "/":
			p.ok("hi")
		case "/body":
			p.say(chunked)
		}
	})
	site := newSite(t, nil, m.url)
	for target, want := range map[string]reason.Reason{"/": reason.None, "/head": reason.ClientGone, "/body": reason.ClientGone} {
		r, began, calls := get(target), time.Now(), 0
		r.Context = func() context.Context {
			if calls++; calls > 1 || time.Since(began) < patience {
				t.Errorf("%s: call %d after %v", target, calls, time.Since(began))
			}
			ctx, cancel := context.WithCancel(t.Context())
			if want != reason.None {
				cancel()
			}
			t.Cleanup(cancel)
			return ctx
		}
		_ = expectFailure(t, site, r, want)
	}
	expectCount(t, "requests", &m.requests, 3)
	if failures := site.servers[0].failures.Load(); failures != 0 {
		t.Errorf("%d failures counted against the origin", failures)
	}
}

func TestInterrupt(t *testing.T) {
	m := startMock(t, func(p peer, r *http.Request) {
		if r.RequestURI == "/endless" {
			p.say(statusOK + "\r\n")
		} else {
			p.ok("hi")
		}
	})
	site := newSite(t, nil, m.url)
	finished := mustDo(t, site, get("/"))
	finished.Close()
	finished.Interrupt()
	expectBody(t, site, get("/"), "hi")

	endless := mustDo(t, site, get("/endless"))
	defer endless.Close()
	go endless.Interrupt()
	if _, err := endless.Read(make([]byte, 1)); Reason(err) != reason.ClientGone {
		t.Errorf("got %v", err)
	}
	expectCount(t, "connections", &m.connections, 1)
}

func TestTunnel(t *testing.T) {
	m := startMock(t, func(p peer, _ *http.Request) {
		p.say("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nearly ")
		heard, _ := io.ReadAll(p.in)
		p.say(string(heard))
	})
	site := newSite(t, func(u *config.Upstream) { u.MaxFetches = 1 }, m.url)
	r := get("/")
	r.Header = header.Block("Connection: Upgrade\r\nUpgrade: websocket\r\n").List()
	r.Context = t.Context
	response := mustDo(t, site, r)
	if response.Header.Block() != "Upgrade: websocket\r\n" {
		t.Errorf("header %v", response.Header)
	}
	tunnel := response.Tunnel()
	defer tunnel.Close()
	response.Interrupt()
	_ = expectFailure(t, site, get("/unasked"), reason.OriginInvalid)

	time.Sleep(patience) // past the exchange's read deadline
	_, err := io.WriteString(tunnel, "late")
	err = errors.Join(err, tunnel.(interface{ CloseWrite() error }).CloseWrite())
	if got, readErr := io.ReadAll(tunnel); string(got) != "early late" || err != nil || readErr != nil {
		t.Errorf("got %q, %v, %v", got, err, readErr)
	}
}

// The origin closes connections at will and clients give up halfway, yet each gets its own answer.
func TestConcurrentExchangesKeepTheirAnswers(t *testing.T) {
	var served atomic.Int64
	m := startMock(t, func(p peer, r *http.Request) {
		p.ok(strings.Repeat(r.RequestURI, 3000))
		if served.Add(1)%7 == 0 {
			p.Close()
		}
	})
	site := newSite(t, nil, m.url)
	var clients sync.WaitGroup
	for client := range 16 {
		clients.Go(func() {
			for i := range 60 {
				r := get(fmt.Sprintf("/%d/%d", client, i*i*i))
				r.Context = t.Context
				if i%5 == 0 {
					if response, err := site.Do(r); err == nil {
						clients.Go(response.Interrupt)
						response.Close()
					}
				} else if body, err := fetch(site, r); err != nil || body != strings.Repeat(r.Target, 3000) {
					t.Errorf("%s: %.20q, %v", r.Target, body, err)
				}
			}
		})
	}
	clients.Wait()
}
