package proxy

import (
	"net/http"
	"net/netip"
	"time"

	"github.com/terrace-cache/terrace/internal/accesslog"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/origin"
	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/internal/wire"
	"github.com/terrace-cache/terrace/policy"
	"github.com/terrace-cache/terrace/tiered"
)

// exchange is one request on its way through the steps. Exchanges are reused
// with their buffers, so nothing that outlives the request may point into one.
type exchange struct {
	proxy *Proxy
	store *tiered.Store
	tally *tally
	*Settings

	// w is nil for a refresh that no client waits for.
	w    wire.Responder
	r    *wire.Request
	now  int64
	from sender
	site *origin.Site
	plan policy.Plan
	outcome

	// key is the plan's, or the variant's once the URL is known to vary.
	key []byte
	// own holds fields of the origin's that are for this client alone.
	own []byte
	// interimSent, unless nil, is closed once the interim responses so far are out.
	interimSent chan struct{}

	fields               header.List
	variantKey, pieceKey []byte
	head, encodedHead    []byte
	ranges               []policy.Range
	interim              func(int, header.List)
}

// sender is who a request is from and for, once trusted proxies are believed.
type sender struct {
	client       netip.Addr
	scheme, host string
	// proxied is set if a trusted proxy sent forwarding fields.
	proxied bool
}

func (p *Proxy) newExchange() *exchange {
	x := &exchange{proxy: p, store: p.parts.Store, tally: p.counters.nextTally()}
	x.interim = x.relayInterim
	return x
}

func (x *exchange) begin(w wire.Responder, r *wire.Request) {
	x.Settings, x.w, x.r, x.now = x.proxy.settings.Load(), w, r, r.Arrived.UnixNano()
	x.from = sender{client: r.Peer, scheme: "http", host: r.Host}
	if r.TLS {
		x.from.scheme = "https"
	}
	x.outcome, x.own = outcome{}, x.own[:0]
}

// serve answers a request that has been received and planned.
func (x *exchange) serve() {
	switch bypass := x.plan.Bypass; {
	case bypass == reason.Method:
		x.course, x.reason = forwardMethod, bypass
		x.pass()
	case bypass != reason.None:
		x.course, x.reason = forwardBypass, bypass
		x.pass()
	default:
		if found := x.lookUp(nearby); !x.useStored(&found) {
			x.miss(found)
		}
	}
}

// tick reads the clock again after a wait.
func (x *exchange) tick() { x.now = time.Now().UnixNano() }

func (x *exchange) headOnly() bool { return x.r.Method == http.MethodHead }

// statusClientGone is what the log shows for a request that was never answered, as nginx's does.
const statusClientGone = 499

func (x *exchange) end() {
	if x.status == 0 {
		x.awaitInterim()
		x.status, x.reason = statusClientGone, reason.ClientGone
		x.w.Abort()
	}
	x.tally.count(&x.outcome, x.r.Lane)
	if access := x.proxy.parts.Access; access.Enabled() {
		r := x.r
		access.Record(&accesslog.Entry{
			Start: r.Arrived, Duration: time.Since(r.Arrived), Client: x.from.client,
			Method: r.Method, Scheme: x.from.scheme, Host: x.from.host, Target: r.Target, Version: r.Version,
			Status: x.status, Bytes: x.bytes, Cache: x.course.String(), Detail: x.detail(),
			Referer: r.Header.Get("Referer"), UserAgent: r.Header.Get("User-Agent"),
		})
	}
	x.w, x.r = nil, nil
}
