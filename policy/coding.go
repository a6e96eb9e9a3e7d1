package policy

import (
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
)

type coding uint8

const (
	brotli coding = iota
	zstd
	gzip
	identity
	codingCount
)

var codingNames = [codingCount]string{"br", "zstd", "gzip", "identity"}

var digestFields = []string{"Content-MD5", "Content-Digest", "Repr-Digest", "Digest"}

// weights are a client's for each coding, in thousandths.
type weights [codingCount]int

// browserCodings is what most requests say. It is parsed once.
const browserCodings = "gzip, deflate, br, zstd"

var browserWeights = parseWeights(header.List{{Name: "Accept-Encoding", Value: browserCodings}})

func (p *Plan) weights() weights {
	switch {
	case !p.fields.has(fieldAcceptEncoding):
		return weights{}
	case only(p.Header, "Accept-Encoding") == browserCodings:
		return browserWeights
	}
	return parseWeights(p.Header)
}

// parseWeights reads Accept-Encoding (RFC 9110 §12.5.3). A coding that is not
// mentioned has zero, and a refusal outweighs a repeat.
func parseWeights(h header.List) (w weights) {
	var named [codingCount]bool
	others := 0
	for line := range h.Values("Accept-Encoding") {
		for member := range strings.SplitSeq(line, ",") {
			name, weight := parseWeighted(member)
			if name == "*" {
				others = weight
			}
			for c, known := range &codingNames {
				if header.SameName(name, known) && (!named[c] || weight < w[c]) {
					w[c], named[c] = weight, true
				}
			}
		}
	}
	for c := range w {
		if !named[c] {
			w[c] = others
		}
	}
	return w
}

// parseWeighted reads "name;q=0.5". A weight that it cannot read is zero.
func parseWeighted(member string) (name string, weight int) {
	name, parameter, weighted := strings.Cut(member, ";")
	if name = header.Trim(name); !weighted {
		return name, 1000
	}
	key, value, _ := strings.Cut(header.Trim(parameter), "=")
	whole, fraction, _ := strings.Cut(value, ".")
	if _, digits := parseDigits(fraction); !header.SameName(key, "q") || !digits && fraction != "" {
		return name, 0
	}
	switch whole {
	case "1":
		weight = 1000
	case "0":
		for i, scale := 0, 100; i < len(fraction) && scale > 0; i, scale = i+1, scale/10 {
			weight += int(fraction[i]-'0') * scale
		}
	}
	return name, weight
}

// originCoding is the one coding that a fill offers, so that all browsers share an entry.
func (p *Plan) originCoding() coding {
	if w := p.weights(); w[gzip] > 0 && w[gzip] >= w[identity] && !p.editsRequest("Accept-Encoding") {
		return gzip
	}
	return identity
}

func coded(h header.List) bool {
	for line := range h.Values("Content-Encoding") {
		if line != "" && !header.SameName(line, "identity") {
			return true
		}
	}
	return false
}

// compresses leaves no-transform to its caller.
func (p *Policy) compresses(r Response) bool {
	switch {
	case len(p.codings) == 0, r.Status < 200, r.Status == 204, r.Status == 205, r.Status == 206, r.Status == 304:
		return false
	case coded(r.Header), r.Header.Has("Content-Range"), streams(r.Header), !p.worthCompressing(r.Length):
		return false
	case r.Header.Has("Trailer"):
		// A trailer may hold a digest of the bytes, and a stored form has no place for one.
		return false
	}
	return p.types.Match(strings.ToLower(mediaType(r.Header)))
}

func (p *Policy) worthCompressing(size int64) bool {
	return size < 0 || p.minSize <= size && size <= p.maxSize
}

func (p *Policy) compressesPass(r Response) bool {
	return p.compressPrivate && p.compresses(r) && !readDirectives(r.Header).noTransform
}

// Coding returns the coding in which to send a stored response: "br", "zstd",
// "gzip", or "" for its own bytes. A negative m.Size is one not yet known.
func (p *Plan) Coding(m *object.Meta) string {
	if !m.Has(object.Compressible) || !p.policy.worthCompressing(m.Size) {
		return ""
	}
	return p.bestCoding()
}

// PassCoding is Coding for a response that is not stored.
func (p *Plan) PassCoding(r Response) string {
	if !p.policy.compressesPass(r) {
		return ""
	}
	return p.bestCoding()
}

// bestCoding takes the client's weights first, and then the operator's order.
func (p *Plan) bestCoding() (name string) {
	if p.fields.has(fieldRange) || p.wishes.noTransform {
		return ""
	}
	w := p.weights()
	toBeat := max(w[identity]-1, 0)
	for _, c := range p.policy.codings {
		if w[c] > toBeat {
			name, toBeat = codingNames[c], w[c]
		}
	}
	return name
}

// AppendEncodedHead appends a head as it must be once its body is compressed.
// The entity tag becomes weak, since the bytes are no longer the origin's.
func AppendEncodedHead(dst []byte, head header.Block, coding string) []byte {
	varies := false
	for line := range strings.Lines(string(head)) {
		switch f := fieldOf(line); {
		case f.Is("Accept-Ranges"), f.Is("Content-Encoding"), hasName(digestFields, f.Name):
			continue
		case f.Is("ETag") && !weak(f.Value):
			dst, line = append(append(dst, f.Name...), ": W/"...), line[len("ETag: "):]
		case f.Is("Vary"):
			varies = varies || line == varyByCoding || header.List{f}.HasToken("Vary", "Accept-Encoding")
		}
		dst = append(dst, line...)
	}
	if !varies {
		dst = append(dst, varyByCoding...)
	}
	return header.Append(dst, "Content-Encoding", coding)
}
