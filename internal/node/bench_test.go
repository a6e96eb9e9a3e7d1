package node

import (
	"fmt"
	"net/netip"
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
		if _, err := n.replica.Purge(b.Context(), ledger.Purge{Selectors: []ledger.Selector{{Kind: ledger.Tag, Value: fmt.Sprint(i)}}}); err != nil {
			b.Fatal(err)
		}
	}
}
