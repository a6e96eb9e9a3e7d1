package harness

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
)

// Response is an answer, and the assertions on it. They chain, and fail the test without ending it.
type Response struct {
	Status          int
	Proto           string
	Header, Trailer http.Header
	// Body is what was read, also if Err then cut it short.
	Body string
	Err  error
	// Stream is the unread body of a response from Open.
	Stream io.ReadCloser

	t        testing.TB
	label    string
	head     *http.Response
	cancel   func()
	reported bool
}

func (r *Response) take(head *http.Response, err error) {
	if r.Err = err; err == nil {
		r.head, r.Status, r.Proto, r.Header, r.Stream = head, head.StatusCode, head.Proto, head.Header, head.Body
	}
}

// ReadBody reads the rest of an open response into Body and Trailer.
func (r *Response) ReadBody() *Response {
	defer r.Close()
	if r.Err == nil {
		var body strings.Builder
		_, r.Err = io.Copy(&body, r.Stream)
		r.Body, r.Trailer = body.String(), r.head.Trailer
	}
	return r
}

// Close leaves an open response. With its body unread, that closes the connection.
func (r *Response) Close() {
	r.Stream.Close()
	r.cancel()
}

// CacheStatus returns Terrace's own member of Cache-Status, which is the last.
func (r *Response) CacheStatus() string {
	all := strings.Join(r.Header.Values("Cache-Status"), ",")
	return strings.TrimSpace(all[strings.LastIndexByte(all, ',')+1:])
}

// Has reports whether Cache-Status has a parameter: "hit", "fwd", "fwd=stale" or "detail=disk".
func (r *Response) Has(parameter string) bool {
	return slices.ContainsFunc(strings.Split(r.CacheStatus(), ";")[1:], func(p string) bool {
		p = strings.TrimSpace(p)
		return p == parameter || strings.HasPrefix(p, parameter+"=")
	})
}

// Param returns the value of a Cache-Status parameter such as "ttl" or "detail".
func (r *Response) Param(name string) string {
	_, rest, _ := strings.Cut(r.CacheStatus(), "; "+name+"=")
	value, _, _ := strings.Cut(rest, ";")
	return value
}

// IsHit reports whether the response came from the cache.
func (r *Response) IsHit() bool { return r.Has("hit") }

func (r *Response) String() string {
	return fmt.Sprintf("%d [%s] %s", r.Status, r.CacheStatus(), abridge(r.Body))
}

func abridge(body string) string {
	if len(body) > 200 {
		return fmt.Sprintf("%q… (%d bytes)", body[:200], len(body))
	}
	return fmt.Sprintf("%q", body)
}

func (r *Response) want(holds bool, format string, args ...any) *Response {
	r.t.Helper()
	switch {
	case r.Err != nil && !r.reported:
		r.reported = true
		r.t.Errorf("%s: %v; got %s", r.label, r.Err, r)
	case r.Err == nil && !holds:
		r.t.Errorf("%s: want %s; got %s", r.label, fmt.Sprintf(format, args...), r)
	}
	return r
}

// WantCache requires parameters of Cache-Status, written as for Has.
func (r *Response) WantCache(parameters ...string) *Response {
	r.t.Helper()
	return r.want(!slices.ContainsFunc(parameters, func(p string) bool { return !r.Has(p) }), "Cache-Status with %q", parameters)
}

// Hit requires a hit in any tier.
func (r *Response) Hit() *Response {
	r.t.Helper()
	return r.WantCache("hit")
}

// HitIn requires a hit in "memory", "disk" or "memcached".
func (r *Response) HitIn(tier string) *Response {
	r.t.Helper()
	return r.WantCache("hit", "detail="+tier)
}

// Miss requires that the request went on to the origin, for whatever reason.
func (r *Response) Miss() *Response {
	r.t.Helper()
	return r.WantCache("fwd")
}

// Stored requires a miss whose response was stored.
func (r *Response) Stored() *Response {
	r.t.Helper()
	return r.WantCache("fwd", "stored")
}

// NotStored requires a miss whose response was not stored, for a reason such as "private".
func (r *Response) NotStored(reason string) *Response {
	r.t.Helper()
	return r.want(r.Has("fwd") && !r.Has("stored") && r.Has("detail="+reason), "a miss that is not stored, with detail=%s", reason)
}

// WantStatus requires one of the codes.
func (r *Response) WantStatus(codes ...int) *Response {
	r.t.Helper()
	return r.want(slices.Contains(codes, r.Status), "status %v", codes)
}

// WantBody requires exactly this body.
func (r *Response) WantBody(body string) *Response {
	r.t.Helper()
	return r.want(r.Body == body, "the body %s", abridge(body))
}

// WantBodyContains requires a text somewhere in the body.
func (r *Response) WantBodyContains(text string) *Response {
	r.t.Helper()
	return r.want(strings.Contains(r.Body, text), "a body with %q", text)
}

// WantHeader requires a field's lines, joined by ", ", to be value. "" requires its absence.
func (r *Response) WantHeader(name, value string) *Response {
	r.t.Helper()
	got := strings.Join(r.Header.Values(name), ", ")
	return r.want(got == value, "%s: %q, not %q", name, value, got)
}

// JSON decodes the body into v.
func (r *Response) JSON(v any) *Response {
	r.t.Helper()
	err := json.Unmarshal([]byte(r.Body), v)
	return r.want(err == nil, "JSON (%v)", err)
}
