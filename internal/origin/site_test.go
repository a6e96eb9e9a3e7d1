package origin

import (
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/reason"
)

func tally(t *testing.T, site *Site, n int) map[string]int {
	t.Helper()
	bodies := map[string]int{}
	for range n {
		body, err := fetch(site, get("/"))
		if err != nil {
			t.Fatal(err)
		}
		bodies[body]++
	}
	return bodies
}

// stopped returns an origin that refuses connections. One that stays open keeps others from taking its port.
func stopped(t *testing.T) *mock {
	m := saying(t, "")
	c, err := net.Dial("tcp", m.listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	eventually(t, "the connection is accepted", func() bool { return m.open.Load() == 1 })
	m.listener.Close()
	return m
}

func restart(t *testing.T, m *mock, body string) {
	startMockAt(t, m.listener.Addr().String(), func(p peer, _ *http.Request) { p.ok(body) })
}

func TestOriginsTakeTurns(t *testing.T) {
	site := newSite(t, nil, saying(t, "a").url, saying(t, "b").url, saying(t, "c").url)
	if got := tally(t, site, 30); got["a"] != 10 || got["b"] != 10 || got["c"] != 10 {
		t.Errorf("got %v", got)
	}
}

func TestBusyOriginIsPassedOver(t *testing.T) {
	slow := startMock(t, func(p peer, _ *http.Request) { p.say(chunked) })
	site := newSite(t, nil, slow.url, saying(t, "fast").url)
	for range 40 {
		if response := mustDo(t, site, get("/")); response.Length < 0 {
			defer response.Close()
		} else {
			response.Close()
		}
	}
	expectCount(t, "requests to the slow origin", &slow.requests, 3)
}

func TestAnyRequestMovesOnAfterAFailedConnect(t *testing.T) {
	live := startMock(t, func(p peer, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		p.ok("live" + string(body))
	})
	dead := stopped(t)
	site := newSite(t, func(u *config.Upstream) { u.Retries, u.HealthInterval = 0, millis(20) }, dead.url, live.url)
	expectBody(t, site, post(strings.NewReader(" form"), 5), "live form")
	tally(t, site, 10)
	if stats := site.servers[0].stats(); stats.Healthy || stats.Requests != 1 || stats.Failures != 1 {
		t.Errorf("the dead origin: %+v", stats)
	}
	restart(t, dead, "back")
	eventually(t, "the origin is up, with no request", site.servers[0].health.up)
	if got := tally(t, site, 10); got["back"] != 5 {
		t.Errorf("got %v", got)
	}
}

func TestLoneOriginServesAsSoonAsItIsBack(t *testing.T) {
	dead := stopped(t)
	site := newSite(t, nil, dead.url)
	err := expectFailure(t, site, get("/"), reason.OriginDown)
	if !strings.Contains(err.Error(), dead.url) || !strings.Contains(err.Error(), "refused") {
		t.Errorf("the error is %q", err)
	}
	restart(t, dead, "back")
	expectBody(t, site, get("/"), "back")
}

func TestOriginThatNeverConnectsFailsMostRequestsAtOnce(t *testing.T) {
	mute := serveConnections(t, "127.0.0.1:0", func(_ *mock, p peer) { p.hang() })
	site := newSite(t, func(u *config.Upstream) { u.ConnectTimeout = millis(150) }, strings.Replace(mute.url, "http", "https", 1))
	_ = expectFailure(t, site, get("/"), reason.OriginTimeout)
	eventually(t, "a request fails without trying", func() bool {
		_, err := fetch(site, get("/"))
		return Reason(err) == reason.OriginDown && strings.Contains(err.Error(), "connect_timeout")
	})
	eventually(t, "a request tries again", func() bool {
		_, err := fetch(site, get("/"))
		return Reason(err) == reason.OriginTimeout
	})
}

func TestOnlySafeRequestsAreRetried(t *testing.T) {
	getWithBody := post(strings.NewReader("a"), 1)
	getWithBody.Method = http.MethodGet
	for r, want := range map[*Request]int64{
		get("/"): 4, post(nil, 0): 1, post(strings.NewReader("a"), 1): 1, {Method: http.MethodDelete, Target: "/"}: 1, getWithBody: 1,
	} {
		m := startMock(t, func(p peer, r *http.Request) {
			if r.RequestURI == "/warm" {
				p.ok("")
			} else {
				p.Close()
			}
		})
		site := newSite(t, nil, m.url)
		for _, response := range []*Response{mustDo(t, site, get("/warm")), mustDo(t, site, get("/warm"))} {
			response.Close()
		}
		m.requests.Store(0)
		_ = expectFailure(t, site, r, reason.OriginDown)
		// A GET goes once on an idle connection, once on a new one, and then has its two retries.
		expectCount(t, r.Method+" requests", &m.requests, want)
	}
}

func TestOriginThatFailsWhatOthersAnswerGoesDown(t *testing.T) {
	var mended atomic.Bool
	broken := startMock(t, func(p peer, _ *http.Request) {
		if mended.Load() {
			p.ok("mended")
		} else {
			p.say("nonsense")
		}
	})
	site := newSite(t, nil, broken.url, saying(t, "good").url)
	if got := tally(t, site, 20); got["good"] != 20 || site.servers[0].health.up() {
		t.Fatalf("got %v, and %+v", got, site.servers[0].stats())
	}
	expectCount(t, "requests to the broken origin", &broken.requests, maxStrikes)

	mended.Store(true)
	h := &site.servers[0].health
	h.update(nil, func() { h.lastTrial -= strikeOut })
	expectBody(t, site, post(nil, 0), "good")
	if got := tally(t, site, 11); got["mended"] < 5 || !h.up() {
		t.Errorf("got %v", got)
	}
}

func TestOneBadURLTakesNoOriginDown(t *testing.T) {
	answer := func(p peer, r *http.Request) {
		switch r.RequestURI {
		case "/crash":
			p.Close()
		case "/nonsense":
			p.say("nonsense")
		}
	}
	for _, origins := range [][]string{{startMock(t, answer).url}, {startMock(t, answer).url, startMock(t, answer).url}} {
		site := newSite(t, func(u *config.Upstream) { u.ResponseTimeout = millis(20) }, origins...)
		for range 2 * maxStrikes {
			for _, target := range []string{"/slow", "/crash", "/nonsense"} {
				if _, err := fetch(site, get(target)); err == nil {
					t.Fatal(target, "succeeded")
				}
			}
		}
		for _, s := range site.servers {
			if stats := s.stats(); !stats.Healthy || stats.Failures == 0 {
				t.Errorf("%+v", stats)
			}
		}
	}
}

func TestActiveChecks(t *testing.T) {
	var sick atomic.Bool
	m := startMock(t, func(p peer, r *http.Request) {
		switch {
		case r.RequestURI != "/health":
			p.ok("checked")
		case sick.Load():
			p.say("HTTP/1.1 503 Unavailable\r\nContent-Length: 0\r\n\r\n")
		default:
			p.ok("")
		}
	})
	checked := func(u *config.Upstream) { u.HealthPath, u.HealthInterval = "/health", millis(10) }
	pool, alone := newSite(t, checked, m.url, saying(t, "other").url), newSite(t, checked, m.url)

	sick.Store(true)
	eventually(t, "the origin is down", func() bool { return !pool.servers[0].health.up() && !alone.servers[0].health.up() })
	if got := tally(t, pool, 10); got["other"] != 10 {
		t.Errorf("got %v", got)
	}
	eventually(t, "the lone origin is spared", func() bool {
		_, err := fetch(alone, get("/"))
		return Reason(err) == reason.OriginDown && strings.Contains(err.Error(), "status 503 for /health")
	})
	sick.Store(false)
	eventually(t, "the origin is up", pool.servers[0].health.up)
	if got := tally(t, pool, 10); got["checked"] != 5 {
		t.Errorf("got %v", got)
	}
}

func TestMaxFetches(t *testing.T) {
	t.Parallel()
	m := saying(t, "hi")
	site := newSite(t, func(u *config.Upstream) { u.MaxFetches = 1 }, m.url)
	holder := mustDo(t, site, get("/"))
	_ = expectFailure(t, site, get("/"), reason.OriginBusy)
	if stats := site.servers[0].stats(); !stats.Healthy || stats.InFlight != 1 || stats.Failures != 0 {
		t.Errorf("%+v", stats)
	}
	outcome := make(chan error)
	go func() {
		_, err := fetch(site, get("/"))
		outcome <- err
	}()
	eventually(t, "a request waits", func() bool { return site.servers[0].waiting.Load() == 1 })
	holder.Close()
	if err := <-outcome; err != nil {
		t.Error(err)
	}
}

func TestRunningOutOfDescriptors(t *testing.T) {
	site := newSite(t, nil, saying(t, "hi").url)
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		t.Fatal(err)
	}
	if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: uint64(os.Stderr.Fd()), Max: limit.Max}); err != nil {
		t.Fatal(err)
	}
	_, err := fetch(site, get("/"))
	if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		t.Fatal(err)
	}
	if Reason(err) != reason.OriginBusy || !site.servers[0].health.up() {
		t.Errorf("got %v, and %+v", err, site.servers[0].stats())
	}
}
