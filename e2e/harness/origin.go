package harness

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// remembered bounds the requests that an origin keeps. It counts them all.
const remembered = 2000

// Origin is a mock origin that counts requests. A path with no handler is answered with
// max-age=600 and a body that tells fetches apart: the target and its count, as in "/a?b #2".
//
// Wherever a method takes a path, that is the raw target up to any "?", or a
// prefix that ends in "*". Count, Requests and their like also take a whole target.
type Origin struct {
	URL, Addr string

	t           testing.TB
	tls         *tls.Config
	server      *http.Server
	connections atomic.Int64

	mu       sync.Mutex
	handlers map[string]http.HandlerFunc
	counts   map[string]int // by target
	requests []Received
}

// Received is a request as the origin got it.
type Received struct {
	Method, Target, Host string
	Header               http.Header
}

// NewOrigin starts an origin on a free port.
func NewOrigin(t testing.TB) *Origin {
	t.Helper()
	return newOrigin(t, "http://", nil)
}

// NewTLSOrigin starts an HTTPS origin. Its URL names 127.0.0.1.
func NewTLSOrigin(t testing.TB, certificate Certificate) *Origin {
	t.Helper()
	return newOrigin(t, "https://", &tls.Config{Certificates: []tls.Certificate{certificate.Pair}})
}

func newOrigin(t testing.TB, scheme string, config *tls.Config) *Origin {
	t.Helper()
	o := &Origin{t: t, Addr: anyPort, tls: config, handlers: map[string]http.HandlerFunc{}, counts: map[string]int{}}
	o.Start()
	o.URL = scheme + o.Addr
	t.Cleanup(func() { o.server.Close() })
	return o
}

// Start brings a stopped origin back on its port.
func (o *Origin) Start() {
	o.t.Helper()
	listener, err := net.Listen("tcp", o.Addr)
	must(o.t, err)
	if o.Addr == anyPort {
		o.Addr = listener.Addr().String()
	}
	if o.tls != nil {
		listener = tls.NewListener(listener, o.tls)
	}
	listening := make(chan struct{})
	server := &http.Server{
		Handler: http.HandlerFunc(o.serve), ConnState: o.countConnection, DisableGeneralOptionsHandler: true,
		ErrorLog: log.New(panicReporter{o.t}, "", 0),
		// Until Serve has taken the listener over, Close would not close it.
		BaseContext: func(net.Listener) context.Context { close(listening); return context.Background() },
	}
	o.server = server
	go func() { _ = server.Serve(listener) }() // It ends with Close.
	<-listening
}

// panicReporter fails the test when a handler panics, and drops the server's other complaints.
type panicReporter struct{ t testing.TB }

func (p panicReporter) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte("panic serving")) {
		p.t.Errorf("origin: %s", line)
	}
	return len(line), nil
}

// Stop closes the origin's connections, and refuses new ones.
func (o *Origin) Stop() {
	o.server.Close()
	holdPort(o.t, o.Addr)
}

func (o *Origin) countConnection(_ net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		o.connections.Add(1)
	case http.StateClosed, http.StateHijacked:
		o.connections.Add(-1)
	}
}

// Connections returns how many are open, hijacked ones apart.
func (o *Origin) Connections() int { return int(o.connections.Load()) }

// Handle sets or replaces a path's handler. The longest match wins.
func (o *Origin) Handle(path string, handler http.HandlerFunc) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.handlers[path] = handler
}

// Reply makes a path answer 200, as Respond does.
func (o *Origin) Reply(path, body string, header ...string) {
	o.Handle(path, Respond(http.StatusOK, body, header...))
}

// Respond returns a handler with a fixed answer. Its header is as SetHeader makes it.
func Respond(status int, body string, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		SetHeader(w, header...)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body) // The node may have gone.
	}
}

// SetHeader sets a response's fields, over "Cache-Control: max-age=600" and
// "Content-Type: text/plain". A field with no value, such as "Cache-Control:", is left out.
func SetHeader(w http.ResponseWriter, header ...string) {
	w.Header().Set("Cache-Control", "max-age=600")
	w.Header().Set("Content-Type", "text/plain")
	for name, values := range parseHeader(header) {
		if values[0] == "" {
			values = nil
		}
		w.Header()[name] = values
	}
}

func (o *Origin) serve(w http.ResponseWriter, r *http.Request) {
	path, _, _ := strings.Cut(r.RequestURI, "?")
	o.mu.Lock()
	o.counts[r.RequestURI]++
	count := o.counts[r.RequestURI]
	o.requests = append(o.requests[max(len(o.requests)+1-remembered, 0):], Received{r.Method, r.RequestURI, r.Host, r.Header.Clone()})
	handler, longest := o.handlers[path], 0
	if handler == nil {
		for pattern, candidate := range o.handlers {
			if len(pattern) > longest && matches(pattern, path) {
				handler, longest = candidate, len(pattern)
			}
		}
	}
	o.mu.Unlock()
	if handler == nil {
		handler = Respond(http.StatusOK, fmt.Sprintf("%s #%d", r.RequestURI, count))
	}
	handler(w, r)
}

func matches(pattern, target string) bool {
	if prefix, ok := strings.CutSuffix(pattern, "*"); ok {
		return strings.HasPrefix(target, prefix)
	}
	path, _, _ := strings.Cut(target, "?")
	return pattern == target || pattern == path
}

// Count returns how many requests have arrived for a path. "*" counts them all.
func (o *Origin) Count(path string) (total int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for target, count := range o.counts {
		if matches(path, target) {
			total += count
		}
	}
	return total
}

// WantCount requires exactly this many requests for a path.
func (o *Origin) WantCount(path string, want int) {
	o.t.Helper()
	if got := o.Count(path); got != want {
		o.t.Errorf("the origin got %d requests for %s, want %d", got, path, want)
	}
}

// WaitCount waits for at least this many requests for a path.
func (o *Origin) WaitCount(path string, least int) {
	o.t.Helper()
	if !poll(Patience, func() bool { return o.Count(path) >= least }) {
		o.t.Fatalf("the origin got %d requests for %s, want %d", o.Count(path), path, least)
	}
}

// Requests returns the recent requests for a path, oldest first.
func (o *Origin) Requests(path string) (found []Received) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, r := range o.requests {
		if matches(path, r.Target) {
			found = append(found, r)
		}
	}
	return found
}

// Last returns the latest request for a path.
func (o *Origin) Last(path string) Received {
	o.t.Helper()
	found := o.Requests(path)
	if len(found) == 0 {
		o.t.Fatalf("the origin got no request for %s", path)
	}
	return found[len(found)-1]
}
