package memcached

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/memcachedtest"
)

func impatient(addr string) config.Memcached {
	cfg := settings(addr)
	cfg.Timeout = config.Duration(100 * time.Millisecond)
	return cfg
}

// mock serves each connection with a function, and closes it when that returns.
func mock(t *testing.T, serve func(net.Conn)) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				serve(conn)
			}()
		}
	}()
	return listener.Addr().String()
}

func ignore(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) }

func say(reply string) func(net.Conn) {
	return func(conn net.Conn) {
		_, _ = bufio.NewReader(conn).ReadString('\n')
		_, _ = io.WriteString(conn, reply)
		ignore(conn)
	}
}

func sayForEver(reply string, pause time.Duration) func(net.Conn) {
	return func(conn net.Conn) {
		for err := error(nil); err == nil; time.Sleep(pause) {
			_, err = io.WriteString(conn, reply)
		}
	}
}

func (n *node) works() bool {
	n.put("k", "body")
	return n.read("k") == "body"
}

// survives checks that every operation ends as it should on a broken server, and that the breaker opens.
func (n *node) survives() {
	n.t.Helper()
	n.expect("k", miss)
	release, won := n.Lease(ctx, page)
	release()
	if !won || n.Await(ctx, page) {
		n.t.Error("a fault must count as a won lease, and end a wait")
	}
	n.put("k", "body")
	n.Delete("k")
	eventually(n.t, "the server counts as down", func() bool { return n.read("k") == miss && !n.Stats().Healthy })
	if n.pool.UpdateHead(ctx, n.pool.Servers()[0], func([]byte) []byte { return page }) == nil || n.Stats().Errors == 0 {
		n.t.Error("the fault went unreported")
	}
}

func TestRealServerFailsAndReturns(t *testing.T) {
	t.Parallel()
	server := memcachedtest.Start(t)
	n := newNode(t, impatient(server.Addr()))
	for _, fault := range [][2]func(){{server.Freeze, server.Thaw}, {server.Stop, server.Restart}} {
		eventually(t, "the tier works", n.works)
		fault[0]()
		n.survives()
		fault[1]()
		eventually(t, "the server counts as healthy, with no traffic", func() bool { return n.Stats().Healthy })
	}
	eventually(t, "the tier works", n.works)
}

func TestGarbageIsAMissUntilItEnds(t *testing.T) {
	backend := oneServer(t)
	relay := func(conn net.Conn) {
		if server, err := net.Dial("tcp", backend); err == nil {
			defer server.Close()
			go func() { _, _ = io.Copy(conn, server) }()
			_, _ = io.Copy(server, conn)
		}
	}
	var cases sync.WaitGroup
	defer cases.Wait()
	for name, garbage := range map[string]func(net.Conn){
		"silence":         ignore,
		"hanging up":      func(net.Conn) {},
		"another service": say("HTTP/1.1 400 Bad Request\r\n\r\n"),
		"noise":           say(string(noise(5000))),
		"a lying length":  say("VALUE k 0 4000000000 1\r\n"),
		"half an item":    say("VALUE k 0 100 1\r\nhalf"),
		"a trickle":       sayForEver("VALUE k 0 1 1\r\nx\r\n", 10*time.Millisecond),
		"a flood":         sayForEver("VALUE k 0 100000 1\r\n"+strings.Repeat("x", 100000)+"\r\n", 0),
	} {
		// Not t.Parallel, which would run only as many at once as there are cores.
		cases.Go(func() {
			t.Run(name, func(t *testing.T) {
				var healed atomic.Bool
				n := newNode(t, impatient(mock(t, func(conn net.Conn) {
					if healed.Load() {
						relay(conn)
					} else {
						garbage(conn)
					}
				})))
				n.survives()
				healed.Store(true)
				eventually(t, "the tier works", n.works)
			})
		})
	}
}

// A firewall that has forgotten a connection drops its packets, and lets new ones through.
func TestDeadIdleConnectionsDoNotDelayTheReturn(t *testing.T) {
	n := newNode(t, impatient(oneServer(t)))
	eventually(t, "the tier works", n.works)
	s, void := n.pool.pick(""), mock(t, ignore)
	for range maxExchanges {
		l, err := dial(void, time.Now().Add(patience))
		check(t, err)
		s.keep(l)
	}
	eventually(t, "the server counts as down", func() bool { return n.read("k") == miss && !n.Stats().Healthy })
	eventually(t, "the tier works", n.works)
}

func TestLyingLengthAllocatesNothing(t *testing.T) {
	n := newNode(t, settings(mock(t, say("VALUE k 0 1 1\r\nx\r\nVALUE k 0 1000000000 1\r\n"))))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	n.expect("k", miss)
	runtime.ReadMemStats(&after)
	if grew := after.TotalAlloc - before.TotalAlloc; grew > maxReply {
		t.Errorf("allocated %d bytes", grew)
	}
}

func TestRestartCostsNoLookup(t *testing.T) {
	t.Parallel()
	server := memcachedtest.Start(t)
	n := newNode(t, settings(server.Addr()))
	n.put("k", "old")
	server.Restart()
	eventually(t, "the server counts as healthy", func() bool { return n.Stats().Healthy })
	n.put("k", "new")
	n.expect("k", "new")
}

func TestConnectionsAreLimitedButTheHeadGetsThrough(t *testing.T) {
	addr := oneServer(t)
	n := newNode(t, settings(addr))
	s := n.pool.pick("")
	var entered, done sync.WaitGroup
	finish := make(chan struct{})
	entered.Add(maxExchanges)
	for range maxExchanges {
		done.Go(func() {
			_ = s.do(ctx, func(*link) error {
				entered.Done()
				<-finish
				return memcache.ErrCacheMiss
			})
		})
	}
	entered.Wait()
	defer done.Wait()
	defer close(finish)
	for range 2 * tripAfter {
		brief, cancel := context.WithTimeout(ctx, 5*time.Millisecond)
		err := s.do(brief, func(*link) error { return nil })
		cancel()
		if !errors.Is(err, errGaveUp) || !n.Stats().Healthy {
			t.Fatalf("past the limit: %v, %+v", err, n.Stats())
		}
	}
	check(t, n.pool.UpdateHead(ctx, addr, func([]byte) []byte { return page }))
}
