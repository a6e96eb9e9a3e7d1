package harness

import (
	"context"
	"net/http/httptrace"
	"strings"
	"sync/atomic"
	"testing"
)

// EachProtocol runs a scenario once for each of the ways in which a node reads a request: by
// HTTP/1.1 and by HTTP/2 over TLS, on the hit lane and through net/http. Each run has its own
// origin and node, whose Client speaks that way.
func EachProtocol(t *testing.T, scenario func(t *testing.T, origin *Origin, node *Node), settings ...string) {
	for _, way := range []string{"lane", "no-lane", "http2", "http2-no-lane"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			origin := NewOrigin(t)
			node := NewNode(t, origin, settings...)
			node.Configure(Set("hit_lane", !strings.HasSuffix(way, "no-lane")))
			if strings.HasPrefix(way, "http2") {
				ca := NewCA(t)
				node.Configure(ca.Issue(Host).Setting())
				node.Start()
				node.Client = node.HTTPS(ca, Host, true)
			} else {
				node.Start()
			}
			scenario(t, origin, node)
		})
	}
}

// Gather is Crowd for requests that should be waiting in the node when the test goes on. It returns
// once all have been sent and the node has answered a later call. A broken exchange is in its Err.
func (n *Node) Gather(count int, request func(i int) Request) (wait func() []*Response) {
	n.t.Helper()
	var sent atomic.Int64
	ctx, cancel := context.WithTimeout(n.t.Context(), Patience)
	n.t.Cleanup(cancel)
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteRequest: func(httptrace.WroteRequestInfo) { sent.Add(1) }})
	wait = Crowd(n.t, count, func(i int) *Response {
		r := request(i)
		r.Context = ctx
		return n.Try(r)
	})
	Eventually(n.t, "the crowd has sent its requests", func() bool { return sent.Load() >= int64(count) })
	n.Status()
	return wait
}

// GatherGets is Gather for the same GET many times.
func (n *Node) GatherGets(count int, target string, header ...string) (wait func() []*Response) {
	n.t.Helper()
	return n.Gather(count, func(int) Request { return Request{Target: target, Header: header} })
}
