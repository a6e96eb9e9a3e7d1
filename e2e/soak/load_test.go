package soak

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// Each node has clients of its own, so that a frozen one holds up no other's load.
// They pause between requests, which bounds the rate at 80 a second for each node.
const (
	clientsPerNode = 8
	clientPause    = 100 * time.Millisecond

	// userField tells the origin who asks. No cache keys on it.
	userField = "X-User"
)

// target is where a node's load goes.
type target struct {
	// plain and slow speak HTTP/1.1. secure may speak anything.
	plain, slow, secure, admin *harness.Client
}

func newTarget(t testing.TB, proxyURL, adminURL string) target {
	to := target{
		plain: harness.NewClient(t, proxyURL, mainHost), slow: harness.NewClient(t, proxyURL, mainHost),
		admin: harness.NewClient(t, adminURL, ""),
	}
	to.secure = to.plain
	// With the usual buffer, the kernel would take most bodies off the node's hands at once.
	to.slow.HTTP.Transport.(*http.Transport).DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if err == nil {
			_ = conn.(*net.TCPConn).SetReadBuffer(128 << 10)
		}
		return conn, err
	}
	return to
}

// load is the clients and the purgers.
type load struct {
	seed    uint64
	checker *checker
	targets []target
	// aims has the page that each node's purger is about to purge. Clients crowd on them.
	aims  []atomic.Pointer[page]
	users atomic.Int64
}

// startLoad runs it until stop is called, which lets the requests in flight finish.
func startLoad(t testing.TB, seed uint64, c *checker, targets []target) (stop func()) {
	l := &load{seed: seed, checker: c, targets: targets, aims: make([]atomic.Pointer[page], len(targets))}
	ctx, cancel := context.WithCancel(t.Context())
	for node := range targets {
		l.aims[node].Store(c.site.pages[node])
	}
	var running sync.WaitGroup
	for node := range targets {
		running.Go(func() { l.purgeOften(ctx, node) })
		for client := range clientsPerNode {
			running.Go(func() { l.browse(ctx, node, client) })
		}
	}
	running.Go(func() { l.countRounds(ctx) })
	stop = func() {
		cancel()
		running.Wait()
		for _, to := range targets {
			for _, client := range []*harness.Client{to.plain, to.slow, to.secure, to.admin} {
				client.HTTP.CloseIdleConnections()
			}
		}
	}
	t.Cleanup(stop)
	return stop
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

func around(r *rand.Rand, d time.Duration) time.Duration {
	return d/2 + time.Duration(r.Int64N(int64(d)))
}

func (l *load) countRounds(ctx context.Context) {
	for sleep(ctx, roundPause) {
		answered := make([]bool, len(l.targets))
		for node, to := range l.targets {
			if l.checker.condition(node) == well {
				brief, cancel := context.WithTimeout(ctx, time.Second)
				answered[node] = to.admin.Try(harness.Request{Target: "/healthz", Context: brief}).Status == http.StatusOK
				cancel()
			}
		}
		l.checker.endRound(answered)
	}
}

func (l *load) browse(ctx context.Context, node, client int) {
	r := newRand(l.seed, fmt.Sprint("client ", node, client))
	for sleep(ctx, around(r, clientPause)) {
		// As a load balancer would, spare a node that is down most of its share.
		if l.checker.condition(node) >= changing && chance(r, 70) {
			continue
		}
		q := l.compose(r, node)
		t := l.checker.ticket(node, q.page)
		response := l.send(r, &q, client)
		l.checker.judge(q, t, response)
	}
}

func (l *load) choosePage(r *rand.Rand, node int) *page {
	// A stopped node's suspects are kept for its first moments.
	if l.checker.condition(node) < changing {
		select {
		case p := <-l.checker.nodes[node].suspects:
			return p
		default:
		}
	}
	if chance(r, 25) {
		return l.aims[r.IntN(len(l.aims))].Load()
	}
	// Low ranks are popular, in both halves of the site.
	rank := int(purgedPages * r.Float64() * r.Float64())
	return l.checker.site.pages[rank+pick(r, 0, purgedPages)]
}

func (l *load) compose(r *rand.Rand, node int) request {
	p := l.choosePage(r, node)
	q := request{
		node: node, page: p, method: http.MethodGet,
		user: fmt.Sprint("u", l.users.Add(1)), language: pick(r, noLanguage, "en", "fr"),
	}
	switch {
	case chance(r, 2) && p.size < 2*chunkSize:
		q.method = http.MethodPost
		return q
	case chance(r, 6):
		q.method = http.MethodHead
	case (chance(r, 10) || p.size > 4*chunkSize && chance(r, 60)) && p.size > 100:
		parts := pick(r, 1, 1, 1, 3)
		for part := range parts {
			start, room := part*(p.size/parts), p.size/parts
			from := start + r.IntN(room)
			q.ranges = append(q.ranges, span{from, from + 1 + r.IntN(min(start+room-from, 2*chunkSize))})
		}
	}
	if q.ranges == nil {
		q.codings = pick(r, nil, nil, nil, []string{"gzip"}, []string{"br", "gzip"}, []string{"zstd"}, []string{"gzip", "br", "zstd"})
	}
	if p.hasETag && chance(r, 12) {
		q.held = &label{page: p.id, language: noLanguage, user: nobody, version: p.version.Load() - pick[int64](r, 0, 0, 1)}
		if p.varies {
			q.held.language = q.language
		}
	}
	return q
}

func (q *request) header(r *rand.Rand) []string {
	header := []string{"Host: " + q.page.host, userField + ": " + q.user}
	if q.language != noLanguage {
		header = append(header, "Accept-Language: "+q.language)
	}
	if q.codings != nil {
		header = append(header, "Accept-Encoding: "+strings.Join(q.codings, ", "))
	}
	var ranges []string
	for _, s := range q.ranges {
		ranges = append(ranges, fmt.Sprintf("%d-%d", s.from, s.to-1))
	}
	if ranges != nil {
		header = append(header, "Range: bytes="+strings.Join(ranges, ","))
	}
	switch {
	case q.held != nil && ranges != nil:
		header = append(header, "If-Range: "+q.held.etag())
	case q.held != nil:
		header = append(header, "If-None-Match: "+q.held.etag())
	}
	switch signedIn := chance(r, 10) || q.page.privacy != public && chance(r, 60); {
	case signedIn && q.page.privacy == onlyByAuthorization:
		header = append(header, "Authorization: Bearer "+q.user)
	case signedIn:
		header = append(header, "Cookie: session="+q.user)
	}
	if chance(r, 1) {
		header = append(header, "Cache-Control: no-cache")
	}
	return header
}

// send makes a request as an ordinary client, a slow one or one that leaves.
func (l *load) send(r *rand.Rand, q *request, client int) *harness.Response {
	ctx, cancel := context.WithTimeout(context.Background(), 2*harness.Patience)
	defer cancel()
	out := harness.Request{Method: q.method, Target: q.page.path, Header: q.header(r), Context: ctx}
	if q.method == http.MethodPost {
		out.Body = bytes.NewReader(l.checker.site.body(upload(q.page, q.user), 0, q.page.size))
		if chance(r, 50) {
			out.Body = io.MultiReader(out.Body) // of unknown length
		}
	}
	to := l.targets[q.node]
	via := to.plain
	if client == 0 {
		via = to.secure
	}

	large := q.page.size > chunkSize
	switch {
	case chance(r, 2): // It leaves at any moment, perhaps before the head.
		timer := time.AfterFunc(time.Duration(r.Float64()*r.Float64()*float64(20*time.Millisecond)), cancel)
		response := via.Try(out)
		q.left = !timer.Stop() && response.Err != nil
		return response
	case chance(r, 2) || large && chance(r, 10): // It leaves in the body.
		response := via.Open(out)
		read(response, r.IntN(q.page.size+1), 0)
		q.left = response.Err == nil
		if q.left {
			response.Err = context.Canceled
		}
		return response
	case chance(r, 1.5) || large && chance(r, 15):
		l.checker.tally.add("client: slow")
		response := to.slow.Open(out)
		read(response, -1, around(r, 60*time.Millisecond))
		return response
	default:
		return via.Try(out)
	}
}

// read takes up to limit bytes of a body, or all if that is negative, and pauses before each of its first reads.
func read(response *harness.Response, limit int, pause time.Duration) {
	defer response.Close()
	if response.Err != nil {
		return
	}
	var in io.Reader = response.Stream
	if limit >= 0 {
		in = io.LimitReader(in, int64(limit))
	}
	var body strings.Builder
	var err error
	for reads := 0; err == nil; reads++ {
		if reads < 10 {
			time.Sleep(pause)
		}
		_, err = io.CopyN(&body, in, 64<<10)
	}
	if response.Body = body.String(); err != io.EOF { //nolint:errorlint // A wrapped EOF is a broken transfer.
		response.Err = err
	}
}
