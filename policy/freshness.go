package policy

import (
	"net/http"
	"time"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
)

const (
	// A lifetime is guessed as a tenth of the time since the last change (RFC 9111 §4.2.2).
	heuristicDivisor = 10
	maxHeuristic     = 24 * time.Hour
	// keepForValidation is how long a stale response with a validator is worth its space.
	keepForValidation = 24 * time.Hour
	// keepForMaxStale is how long any other is, for requests that take stale responses.
	keepForMaxStale = 5 * time.Minute
)

// freshness is a response's times, with the rules applied.
type freshness struct {
	// date is the response's Date, or its arrival, in Unix seconds.
	date  int64
	dated bool
	// age is what the response had spent in other caches.
	age time.Duration
	// stated is the origin's own lifetime, and lifetime the one in force. Each may be unset.
	stated, lifetime                   time.Duration
	staleWhileRevalidate, staleIfError time.Duration
	// chosen means that the origin or a rule gave the lifetime.
	chosen, neverStale bool
}

func (p *Plan) freshness(r Response, d *directives) freshness {
	var f freshness
	arrival := r.Received / int64(time.Second)
	if f.date, f.dated = parseDate(r.Header.Get("Date")); !f.dated {
		f.date = arrival
	}
	// Date is rounded down. Taken at its word, it would use up most of a max-age=1.
	f.age = max(parseAge(r.Header), between(f.date+1, arrival))
	f.stated = statedLifetime(r.Header, d, f.date)

	ttl := p.limit(ttlOf)
	switch {
	case briefError(r.Status):
		ttl.set = p.limit(errorTTLOf).set
	case r.Status >= 400 || f.stated == unset && !cacheableByDefault(r.Status):
		ttl.set = unset
	}
	f.lifetime = firstSet(f.fromNow(ttl.set), f.stated)
	if f.chosen = f.lifetime != unset; !f.chosen {
		f.lifetime = p.guessLifetime(r, d, &f)
	}
	f.lifetime = limit{unset, f.fromNow(ttl.most)}.apply(f.lifetime)

	f.staleWhileRevalidate = max(0, p.limit(staleWhileRevalidateOf).apply(d.staleWhileRevalidate))
	f.staleIfError = max(0, p.limit(staleIfErrorOf).apply(d.staleIfError))
	// s-maxage implies proxy-revalidate, but beside a stale window the origin plainly means the window.
	windowless := f.staleWhileRevalidate == 0 && f.staleIfError == 0
	if f.neverStale = d.forbidsStale() || d.sharedMaxAge != unset && windowless; f.neverStale {
		f.staleWhileRevalidate, f.staleIfError = 0, 0
	}
	return f
}

func (d *directives) forbidsStale() bool { return d.mustRevalidate || d.proxyRevalidate || d.noCache }

// fromNow makes an operator's length of time count from the fetch, whatever age the response came with.
func (f *freshness) fromNow(d time.Duration) time.Duration {
	if d <= 0 {
		return d
	}
	return f.age + d
}

// statedLifetime is RFC 9111 §4.2.1. An Expires that is invalid or contradicted has passed.
func statedLifetime(h header.List, d *directives, date int64) time.Duration {
	lifetime := firstSet(d.sharedMaxAge, d.maxAge)
	if lifetime != unset || d.targeted {
		return lifetime
	}
	for line := range h.Values("Expires") {
		expires, valid := parseDate(line)
		if !valid {
			return 0
		}
		state(&lifetime, between(date, expires))
	}
	return lifetime
}

// guessLifetime returns unset for a status that needs an explicit one.
func (p *Plan) guessLifetime(r Response, d *directives, f *freshness) time.Duration {
	byDefault := cacheableByDefault(r.Status)
	if !byDefault && (!d.public || r.Status/100 == 4) {
		return unset
	}
	if modified, valid := parseDate(r.Header.Get("Last-Modified")); valid {
		return min(between(modified, f.date)/heuristicDivisor, maxHeuristic)
	}
	if !byDefault {
		return unset
	}
	return f.fromNow(p.policy.defaultTTL)
}

// useless reports whether the response, unless it can be validated, could never be reused.
func (f *freshness) useless(d *directives) bool {
	return d.noCache || f.lifetime+max(f.staleWhileRevalidate, f.staleIfError) <= f.age
}

// setTimes needs m's flags.
func (f *freshness) setTimes(m *object.Meta, r Response) {
	m.Fetched = r.Sent
	m.Born = min(r.Sent, r.Received) - int64(f.age)
	m.Lifetime, m.StaleWhileRevalidate, m.StaleIfError = max(f.lifetime, 0), f.staleWhileRevalidate, f.staleIfError
	keep := max(m.StaleWhileRevalidate, m.StaleIfError, time.Second)
	switch {
	case m.Has(object.Validatable):
		keep = max(keep, keepForValidation)
	case !f.neverStale:
		keep = max(keep, keepForMaxStale)
	default:
		// It cannot be served, but its presence turns a dead origin's 502 into 504 (RFC 9111 §5.2.2.2).
		keep = time.Minute
	}
	m.Expires = max(m.Born+int64(m.Lifetime), r.Received) + int64(keep)
}

// cacheableByDefault is RFC 9110 §15.1, less 206 and 414.
func cacheableByDefault(status int) bool {
	switch status {
	case 200, 203, 204, 300, 301, 308, 404, 405, 410, 501:
		return true
	}
	return false
}

// briefError reports whether error_ttl applies: the error is about the resource or the origin, not the request.
func briefError(status int) bool {
	switch status {
	case 404, 410, 500, 502, 503, 504:
		return true
	}
	return false
}

// storableStatus is false for answers that are partial, or that are about one
// request's form or sender whatever their directives say.
func storableStatus(status int, d *directives) bool {
	switch status {
	case 206, 226, 304, 407, 408, 411, 412, 413, 414, 416, 417, 421, 425, 426, 428, 429, 431, 511:
		return false
	}
	return status >= 200 && status <= 599 && (!d.mustUnderstand || http.StatusText(status) != "")
}
