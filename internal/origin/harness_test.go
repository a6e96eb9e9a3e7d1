package origin

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/reason"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// peer is the origin's end of a connection.
type peer struct {
	net.Conn
	in *bufio.Reader
}

func (p peer) say(text string) { _, _ = io.WriteString(p, text) }

// hang returns when the other end closes.
func (p peer) hang() { _, _ = io.Copy(io.Discard, p.in) }

func (p peer) ok(body string) {
	p.say("HTTP/1.1 200 OK\r\nContent-Length: " + strconv.Itoa(len(body)) + "\r\n\r\n" + body)
}

// mock is an origin on a loopback port whose every byte a test writes.
type mock struct {
	url                   string
	listener              net.Listener
	connections, requests atomic.Int64
	// open counts the connections that are still being served.
	open atomic.Int64
}

func startMock(t testing.TB, answer func(p peer, r *http.Request)) *mock {
	return startMockAt(t, "127.0.0.1:0", answer)
}

func startMockAt(t testing.TB, address string, answer func(p peer, r *http.Request)) *mock {
	t.Helper()
	return serveConnections(t, address, func(m *mock, p peer) {
		for {
			r, err := http.ReadRequest(p.in)
			if err != nil {
				return
			}
			m.requests.Add(1)
			answer(p, r)
		}
	})
}

func serveConnections(t testing.TB, address string, serve func(m *mock, p peer)) *mock {
	t.Helper()
	listener, err := net.Listen("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	m := &mock{url: "http://" + listener.Addr().String(), listener: listener}
	var conns []net.Conn
	var accepting, serving sync.WaitGroup
	accepting.Go(func() {
		for {
			c, err := listener.Accept()
			if err != nil {
				return
			}
			conns = append(conns, c)
			m.connections.Add(1)
			m.open.Add(1)
			serving.Go(func() {
				defer m.open.Add(-1)
				defer c.Close()
				serve(m, peer{c, bufio.NewReader(c)})
			})
		}
	})
	t.Cleanup(func() {
		listener.Close()
		accepting.Wait()
		for _, c := range conns {
			c.Close()
		}
		serving.Wait()
	})
	return m
}

func saying(t testing.TB, body string) *mock {
	return startMock(t, func(p peer, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		p.ok(body)
	})
}

func siteConfig(tune func(*config.Upstream), origins ...string) *config.Config {
	cfg := config.Default()
	if tune != nil {
		tune(&cfg.Upstream)
	}
	cfg.Sites = []config.Site{{Name: "test", Origins: origins, Upstream: cfg.Upstream}}
	return cfg
}

func newRouter(t testing.TB, cfg *config.Config, previous *Router) *Router {
	t.Helper()
	r, err := NewRouter(cfg, previous, zap.NewNop())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(r.Close)
	return r
}

// newSite also checks, at the end of the test, that every slot was given back.
func newSite(t testing.TB, tune func(*config.Upstream), origins ...string) *Site {
	t.Helper()
	r := newRouter(t, siteConfig(tune, origins...), nil)
	t.Cleanup(func() {
		for _, o := range r.Stats() {
			if o.InFlight != 0 {
				t.Errorf("%s has %d exchanges in flight", o.URL, o.InFlight)
			}
		}
	})
	return r.Route("example.test", "/")
}

func get(target string) *Request {
	return &Request{Method: http.MethodGet, Target: target, Host: "example.test"}
}

func post(body io.Reader, length int64) *Request {
	return &Request{Method: http.MethodPost, Target: "/", Host: "example.test", Body: body, Length: length}
}

func fetch(s *Site, r *Request) (string, error) {
	response, err := s.Do(r)
	if err != nil {
		return "", err
	}
	defer response.Close()
	body, err := io.ReadAll(response)
	return string(body), err
}

func mustDo(t testing.TB, s *Site, r *Request) *Response {
	t.Helper()
	response, err := s.Do(r)
	if err != nil {
		t.Fatal(err)
	}
	return response
}

func expectBody(t testing.TB, s *Site, r *Request, want string) {
	t.Helper()
	if body, err := fetch(s, r); err != nil || body != want {
		t.Fatalf("%s %.40s: got %.80q, %v; want %.80q", r.Method, r.Target, body, err, want)
	}
}

func expectFailure(t testing.TB, s *Site, r *Request, want reason.Reason) error {
	t.Helper()
	_, err := fetch(s, r)
	if Reason(err) != want {
		t.Fatalf("%s %.40q: got %v (%v), want %v", r.Method, r.Target, Reason(err), err, want)
	}
	return err
}

func expectCount(t testing.TB, what string, got *atomic.Int64, want int64) {
	t.Helper()
	if n := got.Load(); n != want {
		t.Fatalf("%d %s, want %d", n, what, want)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func millis(n int) config.Duration { return config.Duration(time.Duration(n) * time.Millisecond) }

func readable(c *conn) (is bool) {
	_ = c.socket.raw.Control(func(fd uintptr) {
		_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK)
		is = !errors.Is(err, syscall.EAGAIN)
	})
	return is
}
