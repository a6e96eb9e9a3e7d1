package harness

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
)

// Gate stalls an origin's handlers until the test opens it. It then stays open.
type Gate struct {
	t       testing.TB
	open    func()
	opened  chan struct{}
	arrived atomic.Int64
}

// NewGate returns a closed gate.
func NewGate(t testing.TB) *Gate {
	g := &Gate{t: t, opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.opened) })
	return g
}

// Open lets every handler go on.
func (g *Gate) Open() { g.open() }

// Wait blocks a handler until the gate opens. If the node hangs up or the test ends first, it aborts the response.
func (g *Gate) Wait(r *http.Request) {
	g.arrived.Add(1)
	select {
	case <-g.opened:
		return
	case <-r.Context().Done():
	case <-g.t.Context().Done():
	}
	panic(http.ErrAbortHandler)
}

// WaitArrivals waits until at least count handlers have reached the gate.
func (g *Gate) WaitArrivals(count int) {
	g.t.Helper()
	Eventually(g.t, fmt.Sprintf("%d requests reach the gate", count), func() bool { return g.arrived.Load() >= int64(count) })
}

// Before returns a handler that stalls before next sends anything.
func (g *Gate) Before(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		g.Wait(r)
		next(w, r)
	}
}

// Midway returns a handler that sends a 200's head and half its body, and stalls
// before the rest. With the header "Content-Length:" the body is chunked.
func (g *Gate) Midway(body string, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		SetHeader(w, header...)
		Flush(w, body[:len(body)/2])
		g.Wait(r)
		Flush(w, body[len(body)/2:])
	}
}

// Flush sends a piece of a response at once.
func Flush(w http.ResponseWriter, text string) {
	// An error means that the node has gone, which the test sees in its own way.
	_, _ = io.WriteString(w, text)
	_ = http.NewResponseController(w).Flush()
}
