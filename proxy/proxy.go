// Package proxy takes a request through its steps, whether the hit lane or
// net/http has read it:
//
//	receive ─▶ look up ─▶ deliver                  a hit
//	              └─▶ miss ─▶ lead ─▶ fetch ─▶ deliver, or relay what is not stored
//	                    └───▶ follow ─▶ deliver    another request's fetch
//	   └─▶ pass ─▶ relay, or tunnel                what the cache has no part in
//
// What HTTP allows is package policy's to say, and where objects lie is package tiered's.
package proxy

import (
	"context"
	"crypto/rand"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/sync/singleflight"

	"github.com/terrace-cache/terrace/internal/accesslog"
	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/origin"
	"github.com/terrace-cache/terrace/internal/purge"
	"github.com/terrace-cache/terrace/internal/wire"
	"github.com/terrace-cache/terrace/policy"
	"github.com/terrace-cache/terrace/tiered"
)

// Options are the parts that a Proxy works with for all its life.
type Options struct {
	Store  *tiered.Store
	Ledger *ledger.Ledger
	// Invalidate records an update for every node. It reports false past its rate cap.
	Invalidate func(...ledger.Selector) bool
	Purges     *purge.Service
	Access     *accesslog.Log
	Log        *zap.Logger
}

// Settings are what a reload replaces. A request keeps those that it began with.
type Settings struct {
	Config *config.Config
	Policy *policy.Policy
	Router *origin.Router
}

// Proxy is a wire.Handler.
type Proxy struct {
	parts    Options
	settings atomic.Pointer[Settings]
	// loopMark names this process in CDN-Loop (RFC 8586).
	loopMark string

	exchanges sync.Pool
	counters  counters
	flights   flightTable
	passes    passTable
	refusals  refusalTable
	hosts     hostSet
	markers   markerLocks

	encodings singleflight.Group
	// Slots bound the work that goes on beside requests, or that takes much memory.
	refreshSlots, encodeSlots, streamSlots slots

	// ctx ends when the proxy closes.
	ctx        context.Context
	cancel     context.CancelFunc
	background sync.WaitGroup
}

// New returns a proxy that is ready to serve.
func New(options Options, settings Settings) *Proxy {
	p := &Proxy{
		parts:        options,
		loopMark:     "terrace-" + strings.ToLower(rand.Text()[:12]),
		refreshSlots: make(slots, 256),
		encodeSlots:  make(slots, runtime.GOMAXPROCS(0)),
		streamSlots:  make(slots, 32),
	}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.exchanges.New = func() any { return p.newExchange() }
	p.Configure(settings)
	return p
}

// Configure applies new settings to the requests that arrive from now on.
func (p *Proxy) Configure(settings Settings) { p.settings.Store(&settings) }

// Serve answers one request.
func (p *Proxy) Serve(w wire.Responder, r *wire.Request) {
	x := p.exchanges.Get().(*exchange)
	x.begin(w, r)
	if x.receive() {
		x.serve()
	}
	x.end()
	p.exchanges.Put(x)
}

// Close ends the fetches that no client waits for, and waits for them until ctx ends.
func (p *Proxy) Close(ctx context.Context) {
	p.cancel()
	ended := make(chan struct{})
	go func() {
		p.background.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-ctx.Done():
	}
}

// slots is a semaphore.
type slots chan struct{}

func (s slots) tryTake() bool {
	select {
	case s <- struct{}{}:
		return true
	default:
		return false
	}
}

func (s slots) give() { <-s }
