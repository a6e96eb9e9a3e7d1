package policy

import (
	"strings"
	"time"

	"github.com/pquerna/cachecontrol/cacheobject"

	"github.com/terrace-cache/terrace/internal/header"
)

// This file wraps pquerna/cachecontrol. Given a whole line, that parser loses
// every directive to one bad number, and lets one directive swallow the next.
// So it gets them one at a time: a restriction always survives, and a lifetime
// that is invalid or contradicted becomes zero (RFC 9111 §4.2.1).

// directives are what a response says to a shared cache.
type directives struct {
	maxAge, sharedMaxAge               time.Duration
	staleWhileRevalidate, staleIfError time.Duration

	noStore, private, noCache         bool
	mustRevalidate, proxyRevalidate   bool
	public, immutable, mustUnderstand bool
	noTransform                       bool
	// targeted means that they came from a field for CDNs, which overrides Expires.
	targeted bool
	// ownFields are those that a qualified private or no-cache keeps out of the cache.
	ownFields []string
}

var noDirectives = directives{maxAge: unset, sharedMaxAge: unset, staleWhileRevalidate: unset, staleIfError: unset}

func parseCacheControl(h header.List) directives {
	d := noDirectives
	for line := range h.Values("Cache-Control") {
		d.addLine(line)
	}
	return d
}

func (d *directives) addLine(line string) {
	for member := range header.Members(line) {
		if wellFormed(member) {
			d.add(member)
			continue
		}
		// Such as "public;private", or an open quote that hides the rest of the line.
		for word := range strings.FieldsFuncSeq(member, func(r rune) bool { return strings.ContainsRune(",;=\"' \t", r) }) {
			d.restrict(word)
		}
	}
}

// wellFormed reports whether a member is a token with an optional token or quoted string.
func wellFormed(member string) bool {
	name, argument, hasArgument := strings.Cut(member, "=")
	if !header.ValidName(name) {
		return false
	}
	if !hasArgument || header.ValidName(argument) {
		return true
	}
	if !strings.HasPrefix(argument, `"`) {
		return false
	}
	for i := 1; i < len(argument); i++ {
		switch argument[i] {
		case '\\':
			i++
		case '"':
			return i == len(argument)-1
		}
	}
	return false
}

func (d *directives) add(member string) {
	name, _, _ := strings.Cut(member, "=")
	one, err := cacheobject.ParseResponseCacheControl(member)
	if err != nil {
		d.restrict(name)
		return
	}
	state(&d.maxAge, seconds(one.MaxAge))
	state(&d.sharedMaxAge, seconds(one.SMaxAge))
	state(&d.staleWhileRevalidate, seconds(one.StaleWhileRevalidate))
	state(&d.staleIfError, seconds(one.StaleIfError))
	d.noStore = d.noStore || one.NoStore
	d.mustRevalidate = d.mustRevalidate || one.MustRevalidate
	d.proxyRevalidate = d.proxyRevalidate || one.ProxyRevalidate
	d.public = d.public || one.Public
	d.immutable = d.immutable || one.Immutable
	d.noTransform = d.noTransform || one.NoTransform
	d.mustUnderstand = d.mustUnderstand || header.SameName(member, "must-understand")
	if one.PrivatePresent && !d.qualify(one.Private) || one.NoCachePresent && !d.qualify(one.NoCache) {
		d.restrict(name)
	}
}

// qualify takes the fields that private or no-cache lists. It fails if the
// directive must hold for the whole response: there are none, they are no field
// names, or the cache cannot do without one of them.
func (d *directives) qualify(fields cacheobject.FieldNames) bool {
	for name := range fields {
		if !header.ValidName(name) || hasName(essentialFields, name) {
			return false
		}
	}
	for name := range fields {
		d.ownFields = append(d.ownFields, name)
	}
	return len(fields) > 0
}

var essentialFields = []string{
	"Cache-Control", "CDN-Cache-Control", "Surrogate-Control", "Content-Encoding", "Date", "ETag", "Expires", "Last-Modified", "Vary",
}

// restrict applies the most careful reading of a directive that was not understood.
func (d *directives) restrict(name string) {
	switch strings.ToLower(name) {
	case "no-store":
		d.noStore = true
	case "private":
		d.private = true
	case "no-cache":
		d.noCache = true
	case "must-revalidate", "proxy-revalidate":
		// must-revalidate would also let the response answer Authorization.
		d.proxyRevalidate = true
	case "no-transform":
		d.noTransform = true
	case "max-age":
		d.maxAge = 0
	case "s-maxage":
		d.sharedMaxAge = 0
	case "stale-while-revalidate":
		d.staleWhileRevalidate = 0
	case "stale-if-error":
		d.staleIfError = 0
	}
}

// state records a length of time, or zero if it contradicts an earlier one.
func state(slot *time.Duration, value time.Duration) {
	switch {
	case value == unset:
	case *slot == unset:
		*slot = value
	case *slot != value:
		*slot = 0
	}
}

func seconds(n cacheobject.DeltaSeconds) time.Duration {
	if n < 0 {
		return unset
	}
	return time.Duration(n) * time.Second
}

// requestDirectives are a client's wishes (RFC 9111 §5.2.1, RFC 5861 §4).
type requestDirectives struct {
	maxAge, minFresh, maxStale, staleIfError    time.Duration
	noCache, noStore, noTransform, onlyIfCached bool
}

var noWishes = requestDirectives{maxAge: unset, minFresh: unset, maxStale: unset, staleIfError: unset}

// usualWishes spares the parser's allocation for all that browsers send.
var usualWishes = func() map[string]*cacheobject.RequestCacheDirectives {
	parsed := make(map[string]*cacheobject.RequestCacheDirectives)
	for _, member := range []string{"max-age=0", "no-cache", "no-store", "no-transform", "only-if-cached", "max-stale"} {
		parsed[member], _ = cacheobject.ParseRequestCacheControl(member)
	}
	return parsed
}()

var wishNames = []string{"max-age", "min-fresh", "max-stale", "stale-if-error", "no-cache", "no-store", "no-transform", "only-if-cached"}

func parseRequestDirectives(h header.List) requestDirectives {
	d := noWishes
	for line := range h.Values("Cache-Control") {
		for member := range header.Members(line) {
			d.add(member)
		}
	}
	return d
}

func (d *requestDirectives) add(member string) {
	one := usualWishes[member]
	if one == nil {
		name, _, _ := strings.Cut(member, "=")
		if !hasName(wishNames, name) {
			return
		}
		var err error
		if one, err = cacheobject.ParseRequestCacheControl(member); err != nil {
			d.noStore = d.noStore || header.SameName(name, "no-store")
			d.noCache = d.noCache || header.SameName(name, "no-cache")
			return
		}
	}
	d.maxAge = shorter(d.maxAge, seconds(one.MaxAge))
	d.minFresh = max(d.minFresh, seconds(one.MinFresh))
	d.maxStale = shorter(d.maxStale, seconds(one.MaxStale))
	if one.MaxStaleSet {
		d.maxStale = shorter(d.maxStale, longest)
	}
	if one.StaleIfError > 0 {
		d.staleIfError = shorter(d.staleIfError, seconds(one.StaleIfError))
	}
	d.noCache = d.noCache || one.NoCache
	d.noStore = d.noStore || one.NoStore
	d.noTransform = d.noTransform || one.NoTransform
	d.onlyIfCached = d.onlyIfCached || one.OnlyIfCached
}
