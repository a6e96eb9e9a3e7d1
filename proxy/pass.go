package proxy

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/origin"
	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/internal/wire"
	"github.com/terrace-cache/terrace/policy"
	"github.com/terrace-cache/terrace/tiered"
)

// pass forwards the request as it is, and stores nothing.
func (x *exchange) pass() {
	target, fields := x.plan.Pass()
	protocol := x.upgrade()
	switch {
	case protocol != "":
		fields.Add("Connection", "Upgrade")
		fields.Add("Upgrade", protocol)
	case x.r.Header.HasToken("TE", "trailers"):
		fields.Add("Connection", "TE")
		fields.Add("TE", "trailers")
	}
	r, err := x.send(&origin.Request{
		Method: x.r.Method, Target: target, Header: fields, Body: x.r.Body, Length: x.r.Length, Trailer: x.r.Trailer,
	}, true)
	if err != nil {
		x.fail(origin.Reason(err), nil)
		return
	}
	defer r.body.Close()
	if r.Status == http.StatusSwitchingProtocols && protocol != "" {
		x.tunnel(r)
		return
	}
	x.invalidate(r.Status, r.Header)
	x.relay(r)
}

// passHead forwards a HEAD that the cache cannot answer. What the origin says
// renews or outdates the stored response (RFC 9111 §4.3.5).
func (x *exchange) passHead(stale tiered.Found) {
	old := stale.Object
	stamp := x.proxy.parts.Ledger.Position()
	target, fields := x.plan.Pass()
	if old != nil {
		target, fields = x.plan.Fill(nil)
	}
	r, err := x.send(&origin.Request{Method: http.MethodHead, Target: target, Header: fields}, true)
	if err != nil {
		if fault := origin.Reason(err); !x.deliverOnError(stale, fault) {
			x.fail(fault, old)
		}
		return
	}
	defer r.body.Close()
	if isOutage(r.Status) && x.deliverOnError(stale, reason.OriginError) {
		return
	}

	if old != nil && r.Status == http.StatusOK && old.Status == http.StatusOK {
		meta, why, matches := x.plan.Freshen(&old.Meta, r.Response)
		if matches && why == reason.None && !x.proxy.parts.Ledger.Check(old).Gone {
			r.body.Close()
			o := renewed(old, meta, stamp)
			x.own = x.plan.AppendOwnFields(x.own, r.Response)
			x.accept(o)
			x.proxy.put(o)
			x.deliver(o, nil)
			return
		}
		if !matches && !x.plan.Credentials {
			x.store.Delete(old.Key)
		}
	}
	x.reason = reason.Method
	x.relay(r)
}

// relay sends on a response that is not stored, at the client's pace.
func (x *exchange) relay(r reply) {
	if r.Status < http.StatusOK {
		// A 101 that nobody asked for.
		x.fail(reason.OriginInvalid, nil)
		return
	}
	if !r.leashed && (r.body.Length == wire.Unknown || r.body.Length > object.ChunkSize) {
		// It was fetched for many, but is this client's alone now, and may last long.
		defer context.AfterFunc(x.w.Context(), r.body.Interrupt)()
	}
	x.head = x.plan.AppendPassHead(x.head[:0], r.Response)
	if coding := x.plan.PassCoding(r.Response); coding != "" && !x.headOnly() && x.streamEncoded(coding, func() {
		x.start(r.Status, policy.AppendEncodedHead(x.head[:0], header.Block(x.head), coding), wire.Unknown)
		x.relayBody(r.body)
	}) {
		return
	}
	x.start(r.Status, x.head, r.body.Length)
	x.relayBody(r.body)
}

func (x *exchange) relayBody(body *origin.Response) {
	if x.check(x.copyFrom(body)) {
		x.w.Trailer(body.Trailer())
	}
}

type copyBuffer [32 << 10]byte

var copyBuffers = sync.Pool{New: func() any { return new(copyBuffer) }}

// copyFrom sends the rest of an origin's body, and flushes before each wait for more.
func (x *exchange) copyFrom(body *origin.Response) error {
	buffer := copyBuffers.Get().(*copyBuffer)
	for {
		if !body.Ready() {
			if err := x.w.Flush(); err != nil {
				return err
			}
		}
		n, readErr := body.Read(buffer[:])
		// The buffer is not reused after a failed write, since HTTP/2 may still be reading it.
		if err := x.write(buffer[:n]); err != nil {
			return err
		}
		if readErr != nil {
			copyBuffers.Put(buffer)
			if errors.Is(readErr, io.EOF) {
				return nil
			}
			x.logFault(readErr)
			return readErr
		}
	}
}
