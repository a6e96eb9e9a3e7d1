package proxy

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/terrace-cache/terrace/internal/accesslog"
	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/origin"
	"github.com/terrace-cache/terrace/internal/purge"
	"github.com/terrace-cache/terrace/internal/wire"
	"github.com/terrace-cache/terrace/policy"
	"github.com/terrace-cache/terrace/tiered"
)

// The proxy's behaviour is tested in e2e/. The tests here are for what no client can cause or see.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	patience   = 20 * time.Second
	memorySize = 4 << 20
	// spareShare is what ReserveSpare grants in all.
	spareShare = (memorySize/4 + 16<<20) / 2
)

// rig is a proxy with a memory tier, in front of an origin on loopback.
type rig struct {
	*Proxy
	t     *testing.T
	store *tiered.Store
	logs  *observer.ObservedLogs
}

// newRig checks, at the end of the test, that every origin slot and reserved byte was given back.
func newRig(t *testing.T, handler http.HandlerFunc, shared tiered.Shared, logging ...zap.Option) *rig {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	cfg := config.Default()
	cfg.Memory.Size, cfg.Disk.Size, cfg.Log.Access = memorySize, 0, "off"
	cfg.DataDir = t.TempDir()
	cfg.Sites = []config.Site{{Name: "test", Origins: []string{server.URL}, Upstream: cfg.Upstream}}
	core, logs := observer.New(zap.InfoLevel)
	log := zap.New(core, logging...)

	book, err := ledger.Open(ledger.Options{Dir: cfg.DataDir, Size: cfg.Purge.LedgerSize})
	check(t, err)
	store, err := tiered.Open(tiered.Options{Config: cfg, Ledger: book, Shared: shared})
	check(t, err)
	access, err := accesslog.Open(cfg.Log, log)
	check(t, err)
	rules, err := policy.New(cfg)
	check(t, err)
	router, err := origin.NewRouter(cfg, nil, zap.NewNop())
	check(t, err)
	r := &rig{t: t, store: store, logs: logs, Proxy: New(
		Options{Store: store, Ledger: book, Purges: purge.New(nil, purge.Settings{}, log), Access: access, Log: log},
		Settings{Config: cfg, Policy: rules, Router: router},
	)}
	t.Cleanup(func() {
		r.Close(context.Background())
		if held := router.Stats()[0].InFlight; held != 0 || !r.reservesAtMost(0) {
			t.Errorf("at the end %d origin slots are held, and bytes reserved: %t", held, !r.reservesAtMost(0))
		}
		router.Close()
		access.Close()
		check(t, store.Close())
		check(t, book.Close())
	})
	return r
}

func (r *rig) reservesAtMost(n int64) bool {
	if !r.store.ReserveSpare(spareShare - n) {
		return false
	}
	r.store.Unreserve(spareShare - n)
	return true
}

// client is a wire.Responder that keeps what it is sent.
type client struct {
	bytes.Buffer
	status  int
	head    string
	aborted bool
	// panicked is the cause of a panic on the request's own goroutine.
	panicked any
	// onInterim and onBody, unless nil, run before anything of their kind is taken.
	onInterim, onBody func()
	tunnel            io.ReadWriteCloser
	started, ended    chan struct{}
}

// open sends a GET on a goroutine of its own. Fields are names and values in turn.
func (r *rig) open(c *client, fields ...string) *client {
	c.started, c.ended = make(chan struct{}), make(chan struct{})
	request := &wire.Request{Method: http.MethodGet, Target: "/", Host: "example.test", Version: "1.1", Arrived: time.Now()}
	for i := 0; i < len(fields); i += 2 {
		request.Header.Add(fields[i], fields[i+1])
	}
	go func() {
		defer close(c.ended)
		defer func() { c.panicked = recover() }()
		r.Serve(c, request)
	}()
	return c
}

func (r *rig) get(fields ...string) *client { return r.finish(r.open(new(client), fields...)) }

func (r *rig) finish(c *client) *client {
	r.t.Helper()
	r.await("the response has ended", c.ended)
	return c
}

func (r *rig) await(what string, done <-chan struct{}) {
	r.t.Helper()
	if !waitBriefly(done, patience) {
		r.t.Fatalf("still not true: %s", what)
	}
}

func (r *rig) wantBody(c *client, body string) {
	r.t.Helper()
	if c.aborted || c.panicked != nil || c.String() != body {
		r.t.Errorf("got %.40q (aborted: %t, panic: %v), want %.40q", c.String(), c.aborted, c.panicked, body)
	}
}

func (c *client) Context() context.Context                  { return context.Background() }
func (c *client) Flush() error                              { return nil }
func (c *client) Trailer(header.List)                       {}
func (c *client) Abort()                                    { c.aborted = true }
func (c *client) Switch([]byte) (io.ReadWriteCloser, error) { return c.tunnel, nil }

func (c *client) Interim(int, []byte) {
	if c.onInterim != nil {
		c.onInterim()
	}
}

func (c *client) Start(status int, head []byte, _ int64) {
	c.status, c.head = status, string(head)
	close(c.started)
}

func (c *client) Write(p []byte) (int, error) {
	if c.onBody != nil {
		c.onBody()
	}
	return c.Buffer.Write(p)
}

func (c *client) Send(body *object.Body, from, to int) error {
	defer runtime.KeepAlive(body)
	_, err := c.Write(body.Bytes[from:to])
	return err
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
