package policy

import (
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
)

// spareFields is the room that a forwarded header leaves for the proxy's own fields.
const spareFields = 8

// Pass returns the request to the origin for a bypass: the client's own, with
// the rules' header edits. The list is new.
func (p *Plan) Pass() (target string, h header.List) {
	h = make(header.List, 0, p.forwardedLength())
	for _, f := range p.Header {
		if !p.editsRequest(f.Name) {
			h = append(h, f)
		}
	}
	p.eachSet(requestEdits, func(f header.Field) { h = append(h, f) })
	return p.Target, h
}

// Fill returns the request whose answer may be stored: for the whole response,
// and with nothing that would make it differ from what the key says. It is
// conditional if stored, which may be nil, has validators. The list is new.
func (p *Plan) Fill(stored *object.Meta) (target string, h header.List) {
	const added = 3 // Accept-Encoding and two validators
	h = make(header.List, 0, p.forwardedLength()+added)
	rebuildsCookie := slices.ContainsFunc(p.rules, func(r *rule) bool { return len(r.stripCookies) > 0 })
	omitted := fieldAcceptEncoding | fieldRange | fieldConditional | fieldRefresh
	if rebuildsCookie {
		omitted |= fieldCookie
	}
	if !p.obeyed {
		// A client that cannot force a fetch here cannot at a cache further on.
		omitted |= fieldCacheControl | fieldPragma
	}
	for _, f := range p.Header {
		kind := classify(f.Name)
		if !kind.has(omitted) && !p.editsRequest(f.Name) && !p.poisons(f.Name, kind) {
			h = append(h, f)
		}
	}
	if rebuildsCookie {
		var pairs []string
		for _, pair := range p.forwardedCookies {
			pairs = append(pairs, pair)
		}
		if len(pairs) > 0 {
			h.Add("Cookie", strings.Join(pairs, "; "))
		}
	}
	p.eachSet(requestEdits, func(f header.Field) { h = append(h, f) })
	h.Set("Accept-Encoding", codingNames[p.originCoding()])

	if stored != nil && stored.Has(object.Validatable) {
		if etag := validator(stored, "ETag"); etag != "" {
			h.Add("If-None-Match", etag)
		}
		if modified := validator(stored, "Last-Modified"); modified != "" {
			h.Add("If-Modified-Since", modified)
		}
	}
	return p.keyedTarget(), h
}

func (p *Plan) forwardedLength() int {
	n := len(p.Header) + spareFields
	for _, r := range p.rules {
		n += len(r.request.set)
	}
	return n
}

// poisons reports whether a field could change the answer without changing the key.
func (p *Plan) poisons(name string, kind fieldSet) bool {
	poison := kind.has(fieldPoison) || strings.IndexByte(name, '_') >= 0 && spelledLike(name, "x-forwarded-proto")
	for _, r := range p.rules {
		if hasName(r.keyHeaders, name) {
			return false
		}
		poison = poison || slices.ContainsFunc(r.keyHeaders, func(keyed string) bool { return spelledLike(name, keyed) })
	}
	return poison
}
