package policy

import (
	"slices"
	"strconv"
	"strings"

	"github.com/dunglas/httpsfv"

	"github.com/terrace-cache/terrace/internal/header"
)

// deviceToken addresses a Surrogate-Control directive to Terrace.
const deviceToken = "terrace"

// readDirectives returns the directives of the first field that has any for this
// cache: CDN-Cache-Control, Surrogate-Control, Cache-Control.
func readDirectives(h header.List) directives {
	general := parseCacheControl(h)
	if d, found := parseCDNCacheControl(h); found {
		d.noTransform = d.noTransform || general.noTransform
		return d
	}
	if d, found := parseSurrogateControl(h); found {
		// It has no words of its own for whom a response is meant for.
		d.private = d.private || general.private
		d.public = general.allowsAuthorization()
		d.ownFields = general.ownFields
		d.immutable, d.noTransform = general.immutable, general.noTransform
		if !general.mustRevalidate && !general.proxyRevalidate && !general.noCache {
			d.staleWhileRevalidate = firstSet(d.staleWhileRevalidate, general.staleWhileRevalidate)
			d.staleIfError = firstSet(d.staleIfError, general.staleIfError)
		}
		return d
	}
	return general
}

// allowsAuthorization is RFC 9111 §3.5. An s-maxage of zero does not count,
// since an invalid one reads as zero.
func (d *directives) allowsAuthorization() bool {
	return d.public || d.mustRevalidate || d.sharedMaxAge > 0
}

// parseCDNCacheControl ignores a field that is empty or no dictionary (RFC 9213 §2.1).
func parseCDNCacheControl(h header.List) (directives, bool) {
	const name = "CDN-Cache-Control"
	if !h.Has(name) {
		return directives{}, false
	}
	dictionary, err := httpsfv.UnmarshalDictionary(slices.Collect(h.Values(name)))
	if err != nil || len(dictionary.Names()) == 0 {
		return directives{}, false
	}
	d := noDirectives
	d.targeted = true
	for _, key := range dictionary.Names() {
		member, _ := dictionary.Get(key)
		item, _ := member.(httpsfv.Item)
		switch value := item.Value.(type) {
		case bool:
			if value {
				d.add(key)
			}
		case int64:
			d.add(key + "=" + strconv.FormatInt(value, 10))
		case string:
			if key == "private" || key == "no-cache" {
				d.add(key + "=" + strconv.Quote(value))
			} else {
				d.restrict(key)
			}
		default:
			d.restrict(key)
		}
	}
	return d, true
}

// parseSurrogateControl counts a field only if it gives a lifetime or forbids storing.
func parseSurrogateControl(h header.List) (directives, bool) {
	general, ours := noDirectives, noDirectives
	for line := range h.Values("Surrogate-Control") {
		for member := range header.Members(line) {
			directive, device, addressed := strings.Cut(member, ";")
			switch device = header.Trim(device); {
			case !addressed || !header.ValidName(device):
				general.addSurrogate(member)
			case header.SameName(device, deviceToken):
				ours.addSurrogate(header.Trim(directive))
			}
		}
	}
	for _, d := range [...]*directives{&ours, &general} {
		if d.noStore || d.private || d.maxAge != unset {
			d.targeted = true
			return *d, true
		}
	}
	return directives{}, false
}

// addSurrogate reads "max-age=60+30" as a lifetime and a time to be served stale.
func (d *directives) addSurrogate(directive string) {
	lifetime, extension, extended := strings.Cut(directive, "+")
	if name, _, _ := strings.Cut(lifetime, "="); extended && header.SameName(name, "max-age") {
		d.addLine("stale-while-revalidate=" + extension)
		directive = lifetime
	}
	d.addLine(directive)
}
