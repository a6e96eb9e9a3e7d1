package proxy

import (
	"net/http"
	"time"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/origin"
	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/internal/wire"
	"github.com/terrace-cache/terrace/policy"
	"github.com/terrace-cache/terrace/tiered"
)

// reply is an origin's response whose body is still to be read.
type reply struct {
	policy.Response
	body *origin.Response
	// leashed means that the exchange with the origin ends when the client leaves.
	leashed bool
}

// send makes a request of the origin. If leashed, it ends when the client leaves.
// The caller closes the reply's body in a deferred call, so that a panic costs the origin no slot.
func (x *exchange) send(request *origin.Request, leashed bool) (reply, error) {
	r := reply{leashed: leashed}
	request.Host, request.Header = x.from.host, x.addForwarding(request.Header)
	if x.w != nil && x.status == 0 {
		request.Interim = x.interim
	}
	if leashed {
		request.Context = x.w.Context
	}
	x.proxy.counters.fetches.Add(1)
	sent := time.Now().UnixNano()
	response, err := x.site.Do(request)
	x.proxy.counters.fetches.Add(-1)
	x.tick()
	if err != nil {
		x.logFault(err)
		return r, err
	}
	r.body = response
	r.Response = policy.Response{Status: response.Status, Header: response.Header, Length: response.Length, Sent: sent, Received: x.now}
	return r, nil
}

// fetch asks the origin for a response to store, ends or hands on the flight,
// and answers the client if there is one.
func (x *exchange) fetch(f *flight, stale tiered.Found) {
	var old *object.Meta
	if stale.Object != nil && stale.Object.Has(object.Validatable) {
		old = &stale.Object.Meta
	}
	target, fields := x.plan.Fill(old)
	r, err := x.send(&origin.Request{Method: http.MethodGet, Target: target, Header: fields}, !f.joinable())
	if err != nil {
		f.fault = origin.Reason(err)
		x.proxy.land(f, endFailed)
		if x.w != nil && !x.deliverOnError(stale, f.fault) {
			x.fail(f.fault, stale.Object)
		}
		return
	}
	defer func() {
		if f.download == nil {
			r.body.Close()
		}
	}()
	switch {
	case r.Status == http.StatusNotModified && old != nil:
		r.body.Close()
		if !x.renew(f, stale.Object, r.Response) {
			x.fetch(f, tiered.Found{})
		}
	case isOutage(r.Status) && x.mayServeOnError(&stale):
		r.body.Close()
		f.fault = reason.OriginError
		x.proxy.land(f, endFailed)
		if x.w != nil {
			x.deliverFallback(stale, f.fault)
		}
	default:
		x.admit(f, r, stale.Object)
	}
}

// renew updates a stored response from a 304 (RFC 9111 §4.3.4). It reports
// false if that has been purged meanwhile, or is not what the 304 is about.
func (x *exchange) renew(f *flight, old *object.Object, r policy.Response) bool {
	meta, why, matches := x.plan.Freshen(&old.Meta, r)
	if !matches || x.proxy.parts.Ledger.Check(old).Gone {
		return false
	}
	o := renewed(old, meta, f.stamp)
	x.validated, x.own = true, x.plan.AppendOwnFields(x.own, r)
	if why == reason.None {
		x.accept(o)
		x.proxy.put(o)
		f.object, f.validated = o, true
		x.proxy.land(f, endShared)
	} else {
		x.decline(f, why, r.Status, old)
	}
	if x.w != nil {
		x.deliver(o, nil)
	}
	return true
}

// renewed returns old's body under a new head.
func renewed(old *object.Object, meta object.Meta, stamp uint64) *object.Object {
	o := &object.Object{Meta: meta}
	o.ID, o.Size, o.Trailer = old.ID, old.Size, old.Trailer
	o.SetBody(old.Body())
	o.Advance(stamp)
	return o
}

// admit stores and shares a full response if it may, and relays it otherwise.
func (x *exchange) admit(f *flight, r reply, old *object.Object) {
	meta, why := x.plan.Admit(r.Response)
	meta.ID, meta.Size = object.NewID(), r.body.Length
	if !wire.HasBody(r.Status) {
		meta.Size = 0
	}
	switch {
	case why != reason.None:
	case meta.Size > x.store.MaxObject() || !meta.Encodable():
		why = reason.TooLarge
	case !x.store.Reserve(firstReserve(meta.Size)):
		why = reason.MemoryPressure
	}
	if why != reason.None {
		x.decline(f, why, r.Status, old)
		x.relayDeclined(r)
		return
	}

	o := &object.Object{Meta: meta}
	if reader := x.keep(f, o, r); x.w != nil {
		x.deliver(o, reader)
	} else {
		reader.detach()
	}
}

// keep begins to store and share a response, for which firstReserve has been made.
// It returns the leader's reader, or nil if the body came at once and o has it.
func (x *exchange) keep(f *flight, o *object.Object, r reply) *reader {
	reserved := firstReserve(o.Size)
	defer func() {
		if f.download == nil {
			x.store.Unreserve(reserved)
		}
	}()
	o.Advance(f.stamp)
	x.own = x.plan.AppendOwnFields(x.own, r.Response)
	x.accept(o)
	r.body.Unleash()
	if o.Size > int64(x.Config.Memcached.MaxObject) {
		f.dropLease()
	}
	return x.proxy.download(f, o, r.body, reserved)
}

// accept does what follows from a response's being storable, short of storing it.
func (x *exchange) accept(o *object.Object) {
	p := x.proxy
	p.passes.clear(x.passHash())
	p.hosts.add(o.Host)
	x.announceRefresh(o)
	if x.stored = !p.parts.Ledger.Check(o).Gone; !x.stored {
		x.reason = reason.Purged
	}
	p.refusals.set(x.plan.Key, x.reason)
	if x.selectVariant(o.Vary); o.Vary != "" {
		x.markVariant(&o.Meta)
	}
}

// put stores a whole response. It reports false if a purge has overtaken it.
func (p *Proxy) put(o *object.Object) bool {
	if p.parts.Ledger.Check(o).Gone {
		return false
	}
	p.parts.Store.Put(o)
	return true
}

// decline ends a flight whose response is not stored.
func (x *exchange) decline(f *flight, why reason.Reason, status int, old *object.Object) {
	p := x.proxy
	x.reason = why
	p.refusals.set(x.plan.Key, why)
	if status >= http.StatusInternalServerError {
		f.fault = reason.OriginError
		p.land(f, endFailed)
		return
	}
	if why != reason.MemoryPressure && why != reason.RequestNoStore {
		p.passes.mark(x.passHash(), x.now)
	}
	// The stored response is outdated, unless this one tells only of its request.
	if !x.plan.Credentials && why != reason.RequestNoStore && (status < http.StatusBadRequest || status == http.StatusNotFound || status == http.StatusGone) {
		x.announceRefresh(nil)
		if old != nil {
			x.store.Delete(old.Key)
		}
	}
	p.land(f, endPrivate)
}

// relayDeclined passes on a response that was fetched to be stored.
func (x *exchange) relayDeclined(r reply) {
	_, ranged := x.plan.RangeStart()
	switch {
	case x.w == nil:
	case ranged && r.Status == http.StatusOK:
		// The whole was asked for in vain, and the client wants only a part.
		r.body.Close()
		x.pass()
	default:
		x.relay(r)
	}
}
