package proxy

import (
	"context"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/policy"
)

const (
	maxTarget = 16 << 10
	maxHead   = 64 << 10
	// maxOptions bounds the cost of removing the fields that Connection names.
	maxOptions = 64
)

// receive checks, routes and plans the request. It reports false if it has answered it.
func (x *exchange) receive() bool {
	r := x.r
	if x.proxy.parts.Purges.Claims(r) {
		x.purge()
		return false
	}
	size, options := x.readFields()
	if x.from.host == "" {
		// HTTP/1.0 need not name one.
		x.from.host = "localhost"
	}
	x.from.host = header.CanonicalHost(x.from.host, x.from.scheme)
	x.site = x.Router.Route(x.from.host, r.Target)

	switch {
	case len(r.Target) > maxTarget:
		x.refuse(http.StatusRequestURITooLong, reason.BadRequest, "The request's target is longer than 16 KiB.")
	case size > maxHead:
		x.refuse(http.StatusRequestHeaderFieldsTooLarge, reason.BadRequest, "The request's header is larger than 64 KiB.")
	case options > maxOptions:
		x.refuse(http.StatusRequestHeaderFieldsTooLarge, reason.BadRequest, "The request's Connection field has more than 64 options.")
	case r.Method == http.MethodConnect:
		x.refuse(http.StatusNotImplemented, reason.Method, "Terrace is not a forward proxy.")
	case !validTarget(r.Method, r.Target):
		x.refuse(http.StatusBadRequest, reason.BadRequest, "The request's target is not a path.")
	case !header.ValidHost(x.from.host):
		x.refuse(http.StatusBadRequest, reason.BadRequest, "The request's host is not a name or an address.")
	case x.fields.HasToken("CDN-Loop", x.proxy.loopMark):
		x.refuse(http.StatusLoopDetected, reason.Loop, reason.Loop.Help())
	case x.site == nil:
		x.refuse(http.StatusMisdirectedRequest, reason.NoSite, reason.NoSite.Help())
	case !x.spendForward():
		x.refuse(http.StatusOK, reason.Method, "Max-Forwards is 0, so Terrace answers for itself.")
	default:
		x.makePlan()
		return true
	}
	return false
}

// validTarget refuses what an origin could read as another request: net/http lets an HTTP/2 path have spaces.
func validTarget(method, target string) bool {
	return strings.HasPrefix(target, "/") && !strings.Contains(target, " ") || target == "*" && method == http.MethodOptions
}

// readFields copies the request's end-to-end fields. It returns the size of them all and
// the number of Connection's options, and leaves its work unfinished if either is over its limit.
func (x *exchange) readFields() (size, options int) {
	x.fields = x.fields[:0]
	hopByHop, forwarding := false, false
	for _, field := range x.r.Header {
		size += len(field.Name) + len(field.Value) + len(": \r\n")
		switch {
		case isForwarding(field.Name):
			forwarding = true
			continue
		case field.Is("Connection") && header.SameName(field.Value, "keep-alive"), field.Is("Expect"):
			continue
		case header.IsHopByHop(field.Name):
			if hopByHop = true; field.Is("Connection") {
				options += 1 + strings.Count(field.Value, ",")
			}
		}
		x.fields = append(x.fields, field)
	}
	if size > maxHead || options > maxOptions {
		return size, options
	}
	if hopByHop {
		x.fields.DelHopByHop()
	}
	if forwarding && x.Config.TrustedProxies.Contains(x.r.Peer) {
		x.believeProxy()
	}
	return size, options
}

// spendForward counts this hop in Max-Forwards, and reports false if none was left (RFC 9110 §7.6.2).
func (x *exchange) spendForward() bool {
	if x.r.Method != http.MethodTrace && x.r.Method != http.MethodOptions {
		return true
	}
	left, err := strconv.ParseUint(x.fields.Get("Max-Forwards"), 10, 31)
	if err == nil && left > 0 {
		x.fields.Set("Max-Forwards", strconv.FormatUint(left-1, 10))
	}
	return err != nil || left > 0
}

func (x *exchange) makePlan() {
	r := x.r
	x.Policy.Plan(&x.plan, policy.Request{
		Method: r.Method, Scheme: x.from.scheme, Host: x.from.host, Target: r.Target, Header: x.fields,
		HasBody: r.Body != nil, Trusted: policy.WantsRefresh(x.fields) && x.proxy.parts.Purges.MayPurge(r),
	})
	if x.upgrade() != "" {
		x.plan.Bypass = reason.Upgrade
	}
}

func (x *exchange) purge() {
	// Not the client's context: some hang up without reading the reply.
	reply := x.proxy.parts.Purges.Serve(context.Background(), x.r)
	x.reason = reason.PurgeRequest
	x.answer(reply.Status, reply.Header, reply.Body)
}

// refuse answers with a line of Terrace's own.
func (x *exchange) refuse(status int, why reason.Reason, message string) {
	x.reason = why
	fields := header.List{{Name: "Content-Type", Value: "text/plain; charset=utf-8"}}
	if status == http.StatusServiceUnavailable {
		fields.Add("Retry-After", "1")
	}
	x.answer(status, fields, []byte(message+"\n"))
}

func (x *exchange) answer(status int, fields header.List, body []byte) {
	head := header.Append(fields.AppendTo(x.head[:0]), "Date", time.Now().UTC().Format(http.TimeFormat))
	if !fields.Has("Cache-Control") {
		head = header.Append(head, "Cache-Control", "no-store")
	}
	x.start(status, head, int64(len(body)))
	_ = x.write(body)
}

// start begins the response with a head that was built in x.head.
func (x *exchange) start(status int, head []byte, length int64) {
	x.status, x.head = status, x.appendOwnLines(append(head, x.own...))
	x.awaitInterim()
	x.w.Start(status, x.head, length)
}

func (x *exchange) write(p []byte) error {
	if x.headOnly() {
		return nil
	}
	n, err := x.w.Write(p)
	x.bytes += int64(n)
	return err
}
