package node

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/wire"
)

func asItIs(*config.Config) {}

func browserGet(target string) []byte {
	return []byte("GET " + target + " HTTP/1.1\r\n" + browserFields + "\r\n")
}

// sink takes a response that is all there, and drops it.
type sink struct{ wire.Responder }

func (sink) Start(int, []byte, int64)          {}
func (sink) Send(*object.Body, int, int) error { return nil }

// serveDirectly returns a function that takes a request through the proxy's steps, without a socket.
func serveDirectly(n *Node, target string) func() {
	r := &wire.Request{
		Method: "GET", Target: target, Host: "www.example.com", Version: "1.1", Lane: true,
		Header: header.Block(browserFields).List()[1:], Peer: netip.MustParseAddr("192.0.2.1"),
	}
	var w wire.Responder = sink{}
	return func() {
		r.Arrived = time.Now()
		n.proxy.Serve(w, r)
	}
}

// BenchmarkHit is all of a hit but parsing and the socket. Run it with -cpu 1,2 to compare cores.
func BenchmarkHit(b *testing.B) {
	n := start(b, shapedOrigin, asItIs)
	dial(b, n).exchange(browserGet("/?size=1024"))
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for serve := serveDirectly(n, "/?size=1024"); pb.Next(); {
			serve()
		}
	})
}

// BenchmarkHitBesidePurges times hits on a socket, on 1,000 tagged objects, with and without
// 1,000 unrelated tag purges a second. The purges come in tens and not over HTTP, so that
// little of the difference is the cost of taking them.
func BenchmarkHitBesidePurges(b *testing.B) {
	const objects, batch = 1000, 10
	n := start(b, shapedOrigin, asItIs)
	s, requests := dial(b, n), make([][]byte, objects)
	for i := range requests {
		requests[i] = browserGet(fmt.Sprintf("/?size=1024&Surrogate-Key=page-%d+section-%d+all", i, i%10))
		s.exchange(requests[i])
	}

	var times [2][]time.Duration
	var purging sync.WaitGroup
	purges := 0
	for b.Loop() {
		for phase := range times {
			began, sent := time.Now(), 0
			for i := 0; time.Since(began) < 100*time.Millisecond; i++ {
				for due := phase * batch * int(1+time.Since(began)/(batch*time.Millisecond)); sent < due; sent++ {
					purges++
					purge := tagPurge(purges)
					purging.Go(func() {
						if _, err := n.replica.Purge(b.Context(), purge); err != nil {
							b.Error(err)
						}
					})
				}
				before := time.Now()
				s.exchange(requests[i%objects])
				times[phase] = append(times[phase], time.Since(before))
			}
			purging.Wait()
		}
	}
	for phase, name := range []string{"quiet", "purging"} {
		slices.Sort(times[phase])
		b.ReportMetric(float64(times[phase][len(times[phase])/2]), name+"-median-ns")
		b.ReportMetric(float64(len(times[phase]))*10/float64(b.N), name+"-hits/s")
	}
}

func tagPurge(serial int) ledger.Purge {
	return ledger.Purge{Selectors: []ledger.Selector{{Kind: ledger.Tag, Value: fmt.Sprint("unrelated-", serial)}}}
}

// BenchmarkStaleHit serves a stale response while its refresh is under way.
func BenchmarkStaleHit(b *testing.B) {
	const target = "/?size=1024&Age=700"
	n := start(b, shapedOrigin, asItIs)
	dial(b, n).exchange(browserGet(target))
	for serve := serveDirectly(n, target); b.Loop(); {
		serve()
	}
}

// BenchmarkMiss includes the client and the origin, both in this process.
func BenchmarkMiss(b *testing.B) {
	s := dial(b, start(b, shapedOrigin, asItIs))
	for i := 0; b.Loop(); i++ {
		s.exchange(browserGet(fmt.Sprintf("/%d?size=1024", i)))
	}
}

// BenchmarkPurge includes the wait for the disk.
func BenchmarkPurge(b *testing.B) {
	n := start(b, shapedOrigin, asItIs)
	for i := 0; b.Loop(); i++ {
		if _, err := n.replica.Purge(b.Context(), tagPurge(i)); err != nil {
			b.Fatal(err)
		}
	}
}
