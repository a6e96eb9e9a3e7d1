package policy

import (
	"time"

	"github.com/terrace-cache/terrace/internal/object"
)

// Use is what a stored response is good for.
type Use uint8

const (
	// Fresh responses are served as they are.
	Fresh Use = iota
	// StaleOK responses are stale, and the client said that it takes them.
	StaleOK
	// StaleRevalidate responses are served while they are refreshed.
	StaleRevalidate
	// Validate means that the origin is asked first, conditionally if it can be.
	Validate
	// Unusable responses are not for this request.
	Unusable
)

// Judge says what a stored response is good for. staleSince is when a soft purge matched it, or zero.
func (p *Plan) Judge(m *object.Meta, staleSince, now int64) Use {
	if !p.entitled(m) {
		return Unusable
	}
	if p.Refresh || m.Has(object.AlwaysValidate) {
		return Validate
	}
	overdue, wishes := staleness(m, staleSince, now), &p.wishes
	fresh := overdue < 0
	tooOld := wishes.maxAge != unset && time.Duration(max(now-m.Born, 0)) >= wishes.maxAge
	switch {
	case tooOld && (!fresh || !m.Has(object.Immutable)):
		return Validate
	case wishes.minFresh != unset && -overdue < wishes.minFresh:
		return Validate
	case fresh:
		return Fresh
	case m.Has(object.NeverStale):
		return Validate
	case overdue < m.StaleWhileRevalidate && wishes.maxAge == unset:
		return StaleRevalidate
	case overdue < wishes.maxStale:
		return StaleOK
	}
	return Validate
}

// staleness returns how long the response has been stale, which is negative while it is fresh.
func staleness(m *object.Meta, staleSince, now int64) time.Duration {
	// Another node's clock may be ahead, but no age is negative.
	overdue := time.Duration(max(now-m.Born, 0)) - m.Lifetime
	if staleSince != 0 {
		return max(overdue, time.Duration(now-staleSince), 0)
	}
	return overdue
}

func (p *Plan) entitled(m *object.Meta) bool { return !p.authorized || m.Has(object.Public) }

// MayServeOnError reports whether the response may stand in for an origin that
// failed, or answered 500, 502, 503 or 504 (RFC 5861 §4).
func (p *Plan) MayServeOnError(m *object.Meta, staleSince, now int64) bool {
	if !p.entitled(m) || p.Refresh || m.Has(object.AlwaysValidate) {
		return false
	}
	overdue, window := staleness(m, staleSince, now), max(m.StaleIfError, m.StaleWhileRevalidate, p.wishes.staleIfError)
	return overdue < 0 || overdue < window && !m.Has(object.NeverStale) && m.Status < 500
}

// MayShare reports whether this request may take a storable response that was
// fetched for another one while it waited. The caller compares their variants.
func (p *Plan) MayShare(m *object.Meta) bool {
	if !p.entitled(m) || p.Refresh || m.Has(object.AlwaysValidate) {
		return false
	}
	// With no lifetime at all, the origin expects to see each request that may matter.
	neverFresh := m.Lifetime == 0 && m.StaleWhileRevalidate == 0
	return !neverFresh || !p.Credentials && !m.Has(object.NeverStale)
}
