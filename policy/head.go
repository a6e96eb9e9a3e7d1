package policy

import (
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/tags"
)

// addedField, in Meta.Hidden, names a field of Meta.Head that a rule set. With it
// the origin's own header can be put together again after the rules have changed.
const addedField = "Terrace-Added"

const varyByCoding = "Vary: Accept-Encoding\r\n"

// hides reports whether one of the origin's fields is kept from all clients.
func (p *Plan) hides(f header.Field) bool {
	return tags.IsField(f.Name) || f.Is("Surrogate-Control") || p.editsResponse(f.Name)
}

// owns reports whether a field is only for the client that caused the fetch.
func (p *Plan) owns(f header.Field, d *directives) bool {
	return f.Is("Set-Cookie") && p.cookieMode() != cookieStore || hasName(d.ownFields, f.Name)
}

// heads splits the origin's fields into those that clients see and those that they do not.
func (a *assessment) heads(variesByCoding bool) (head, hidden header.Block) {
	p := a.plan
	shown, kept := make([]byte, 0, 2048), make([]byte, 0, 512)
	for _, f := range a.Header {
		switch {
		case f.Is("Age"), f.Is("Date") && !a.times.dated, f.Is(addedField):
		case p.owns(f, &a.directives) && !tags.IsField(f.Name):
		case p.hides(f):
			kept = header.Append(kept, f.Name, f.Value)
		default:
			shown = header.Append(shown, f.Name, f.Value)
		}
	}
	if !a.times.dated {
		shown = appendDateField(shown, a.Received)
	}
	p.eachSet(responseEdits, func(f header.Field) {
		shown, kept = header.Append(shown, f.Name, f.Value), header.Append(kept, addedField, f.Name)
	})
	if variesByCoding && p.lacksVaryByCoding(a.Header) {
		shown = append(shown, varyByCoding...)
	}
	return header.Block(shown), header.Block(kept)
}

func (p *Plan) lacksVaryByCoding(h header.List) bool {
	return !h.HasToken("Vary", "Accept-Encoding") || p.editsResponse("Vary")
}

// originHeader undoes heads, but for the fields that were not stored.
func originHeader(m *object.Meta) header.List {
	h, hidden := m.Head.List(), m.Hidden.List()
	for name := range hidden.Values(addedField) {
		h.Del(name)
	}
	hidden.Del(addedField)
	return slices.Concat(h, hidden)
}

// validator finds one of the origin's fields that a rule can remove but not set.
func validator(m *object.Meta, name string) string {
	if value := m.Head.Get(name); value != "" {
		return value
	}
	return m.Hidden.Get(name)
}

// AppendOwnFields appends the fields that Admit and Freshen keep out of a stored
// head, and that the client who caused the fetch must still get: its cookies,
// and those that private or no-cache names.
func (p *Plan) AppendOwnFields(dst []byte, r Response) []byte {
	d := readDirectives(r.Header)
	for _, f := range r.Header {
		if p.owns(f, &d) && !p.hides(f) && !f.Is("Age") {
			dst = header.Append(dst, f.Name, f.Value)
		}
	}
	return dst
}

// AppendPassHead appends the head of a response that is not stored.
func (p *Plan) AppendPassHead(dst []byte, r Response) []byte {
	dated := false
	for _, f := range r.Header {
		if !p.hides(f) {
			dst = header.Append(dst, f.Name, f.Value)
			dated = dated || f.Is("Date")
		}
	}
	if !dated {
		dst = appendDateField(dst, r.Received)
	}
	p.eachSet(responseEdits, func(f header.Field) { dst = header.Append(dst, f.Name, f.Value) })
	if p.policy.compressesPass(r) && p.lacksVaryByCoding(r.Header) {
		dst = append(dst, varyByCoding...)
	}
	return dst
}

// AppendNotModifiedHead appends the head of the 304 that stands for a stored
// response: all but what describes its body (RFC 9110 §15.4.5).
func AppendNotModifiedHead(dst []byte, head header.Block) []byte {
	const content = "Content-"
	for line := range strings.Lines(string(head)) {
		f := fieldOf(line)
		describesBody := len(f.Name) > len(content) && header.SameName(f.Name[:len(content)], content) &&
			!f.Is("Content-Location") && !f.Is("Content-Security-Policy") && !f.Is("Content-Security-Policy-Report-Only")
		if !describesBody && !f.Is("Trailer") && !hasName(digestFields, f.Name) {
			dst = append(dst, line...)
		}
	}
	return dst
}

// fieldOf splits one line of a valid block. Hits that filter a head copy whole
// lines, which is faster than taking each apart and writing it again.
func fieldOf(line string) header.Field {
	colon := strings.IndexByte(line, ':')
	return header.Field{Name: line[:colon], Value: line[colon+len(": ") : len(line)-len("\r\n")]}
}
