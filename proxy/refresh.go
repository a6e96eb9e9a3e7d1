package proxy

import (
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/wire"
	"github.com/terrace-cache/terrace/policy"
)

// refreshBehind validates a response that is being served stale (RFC 5861 §3),
// unless that is under way. With no slot free, a later request will try.
func (x *exchange) refreshBehind() {
	p := x.proxy
	if !p.refreshSlots.tryTake() {
		return
	}
	f := x.newFlight()
	if p.flights.enter(f, nil) != nil {
		p.refreshSlots.give()
		return
	}
	behind := x.detach()
	p.background.Go(func() {
		defer p.containPanic()
		defer p.refreshSlots.give()
		behind.lead(f)
		behind.r = nil
		p.exchanges.Put(behind)
	})
}

// detach returns an exchange for a GET like this request, with no client behind it.
func (x *exchange) detach() *exchange {
	y := x.proxy.exchanges.Get().(*exchange)
	y.Settings, y.site, y.now, y.outcome = x.Settings, x.site, x.now, outcome{}
	y.from = x.from
	y.from.host = strings.Clone(x.from.host)
	y.r = &wire.Request{
		Method: "GET", Target: strings.Clone(x.r.Target), Version: x.r.Version, Peer: x.r.Peer,
		Header: x.r.Header.Block().List(),
	}
	y.fields = x.fields.Block().List()
	y.Policy.Plan(&y.plan, policy.Request{
		Method: y.r.Method, Scheme: y.from.scheme, Host: y.from.host, Target: y.r.Target, Header: y.fields,
	})
	return y
}

// announceRefresh makes other nodes drop their copies after a forced refresh.
// fresh, if not nil, is the new response, which is to outlive that record.
func (x *exchange) announceRefresh(fresh *object.Object) {
	if !x.plan.Refresh || x.Config.Cluster.Listen == "" && !x.store.HasShared() {
		return
	}
	book := x.proxy.parts.Ledger
	before := book.Position()
	clean := fresh != nil && book.Check(fresh) == ledger.Verdict{}
	// The stamp may pass this one record, but only if no other came in beside it.
	if x.proxy.parts.Invalidate(x.plan.Selector()) && clean && book.Position() == before+1 {
		fresh.Advance(before + 1)
	}
}

// invalidate drops what an unsafe request has changed (RFC 9111 §4.4).
func (x *exchange) invalidate(status int, fields header.List) {
	selectors := x.plan.Invalidations(policy.Response{Status: status, Header: fields})
	if len(selectors) == 0 || x.proxy.parts.Invalidate(selectors...) {
		return
	}
	for _, selector := range selectors {
		x.proxy.Delete(selector)
	}
}

// Delete removes a URL from this node and the shared tier, outside the ledger.
func (p *Proxy) Delete(url ledger.Selector) {
	if url.Kind != ledger.URL {
		return
	}
	for _, key := range p.settings.Load().Policy.Keys(url) {
		p.parts.Store.Delete(key)
	}
}
