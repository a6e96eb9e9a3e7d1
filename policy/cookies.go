package policy

import (
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/match"
)

// forwardedCookies yields the name and the whole "name=value" of each of the
// client's cookies that a fill carries. A cookie in the key is never stripped.
func (p *Plan) forwardedCookies(yield func(name, pair string) bool) {
	if !p.fields.has(fieldCookie) || p.editsRequest("Cookie") {
		return
	}
	for line := range p.Header.Values("Cookie") {
		for pair := range strings.SplitSeq(line, ";") {
			pair = header.Trim(pair)
			name := cookieName(pair)
			if pair != "" && (!p.stripsCookie(name) || p.keysCookie(name)) && !yield(name, pair) {
				return
			}
		}
	}
}

func (p *Plan) stripsCookie(name string) bool {
	return slices.ContainsFunc(p.rules, func(r *rule) bool { return r.stripCookies.Match(name) })
}

func (p *Plan) keysCookie(name string) bool {
	return slices.ContainsFunc(p.rules, func(r *rule) bool { return r.keyCookies.Match(name) })
}

// hasCookie also looks behind commas and spaces, where some origins begin a new cookie.
func hasCookie(h header.List, names match.Globs) bool {
	for line := range h.Values("Cookie") {
		start := 0
		for i := 0; i <= len(line); i++ {
			if i < len(line) && line[i] != ';' && line[i] != ',' && line[i] != ' ' {
				continue
			}
			if i > start && names.Match(cookieName(line[start:i])) {
				return true
			}
			start = i + 1
		}
	}
	return false
}

func cookieName(pair string) string {
	name, _, _ := strings.Cut(pair, "=")
	return header.Trim(name)
}
