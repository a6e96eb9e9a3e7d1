package policy

import (
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
)

// Answer is how a stored response answers one request.
type Answer struct {
	// Status is the stored one, or 304, 206 or 416.
	Status int
	// Ranges are the parts of a 206. They never overlap.
	Ranges []Range
}

// Answer applies the client's conditions and ranges (RFC 9110 §13.2.2, RFC 9111
// §4.3.2). Ranges go into scratch, which grows if it has room for fewer than 16.
// A negative m.Size is one not yet known, and rules them out.
func (p *Plan) Answer(m *object.Meta, scratch []Range) Answer {
	whole := Answer{Status: int(m.Status)}
	if !p.fields.has(fieldConditional|fieldRange) || m.Status/100 != 2 {
		return whole
	}
	if p.clientHas(m) {
		return Answer{Status: 304}
	}
	if !p.wantsRange() || m.Status != 200 || m.Size <= 0 || !p.rangeStillFits(m) || m.Head.Get("Content-Range") != "" {
		return whole
	}
	ranges, valid := resolveRanges(scratch[:0], p.Header, m.Size)
	switch {
	case !valid:
		return whole
	case len(ranges) == 0:
		return Answer{Status: 416}
	}
	return Answer{Status: 206, Ranges: ranges}
}

func (p *Plan) clientHas(m *object.Meta) bool {
	if p.Header.Has("If-None-Match") {
		etag := opaqueTag(m.Head.Get("ETag"))
		for line := range p.Header.Values("If-None-Match") {
			if line == "*" || etag != "" && listsTag(line, etag) {
				return true
			}
		}
		return false
	}
	condition := only(p.Header, "If-Modified-Since")
	since, valid := parseDate(condition)
	if !valid {
		return false
	}
	stamp := m.Head.Get("Last-Modified")
	if stamp == condition {
		return true
	}
	if stamp == "" {
		stamp = m.Head.Get("Date")
	}
	modified, valid := parseDate(stamp)
	return valid && modified <= since
}

// listsTag compares weakly. An entity tag is no quoted string: a backslash in it escapes nothing.
func listsTag(list, opaque string) bool {
	start, quoted := 0, false
	for i := 0; i <= len(list); i++ {
		switch {
		case i == len(list) || list[i] == ',' && !quoted:
			if opaqueTag(header.Trim(list[start:i])) == opaque {
				return true
			}
			start = i + 1
		case list[i] == '"':
			quoted = !quoted
		}
	}
	return false
}

// rangeStillFits is If-Range, which takes only a strong validator (RFC 9110 §13.1.5).
func (p *Plan) rangeStillFits(m *object.Meta) bool {
	if !p.Header.Has("If-Range") {
		return true
	}
	condition := only(p.Header, "If-Range")
	if strings.HasPrefix(condition, `"`) {
		return condition == m.Head.Get("ETag")
	}
	return condition == m.Head.Get("Last-Modified") && strongDate(condition, m.Head.Get("Date"))
}

// IfRange returns the validator with which the rest of a Resumable response can be asked for.
func IfRange(m *object.Meta) string {
	return strongValidator(func(name string) string { return validator(m, name) })
}

// strongValidator returns "" if the fields have none. A date must not stand in for a weak tag.
func strongValidator(field func(name string) string) string {
	if etag := field("ETag"); etag != "" {
		if !strings.HasPrefix(etag, `"`) {
			return ""
		}
		return etag
	}
	if modified := field("Last-Modified"); strongDate(modified, field("Date")) {
		return modified
	}
	return ""
}

// strongDate reports whether the second of the last change was over when the response was made (RFC 9110 §8.8.2.2).
func strongDate(lastModified, date string) bool {
	modified, valid := parseDate(lastModified)
	if !valid {
		return false
	}
	made, valid := parseDate(date)
	return valid && modified < made
}

func weak(etag string) bool { return strings.HasPrefix(etag, "W/") }

func opaqueTag(etag string) string { return strings.TrimPrefix(etag, "W/") }

// only returns a field that has exactly one line, or "".
func only(h header.List, name string) (value string) {
	lines := 0
	for value = range h.Values(name) {
		lines++
	}
	if lines > 1 {
		return ""
	}
	return value
}
