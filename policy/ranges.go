package policy

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
)

// maxRanges is the most ranges that a request may name. With more it gets the whole body.
const maxRanges = 16

// Range is the bytes from From up to, but not including, To.
type Range struct{ From, To int64 }

// rangeSpec is a range as it was written. A suffix has no first, and its length
// in last; an open range has no last.
type rangeSpec struct{ first, last int64 }

const absent = -1

func (p *Plan) wantsRange() bool { return p.fields.has(fieldRange) && p.Method == http.MethodGet }

// RangeStart reports whether the request is a GET with a valid Range, and the
// lowest byte that it names: -1 if it has only suffixes.
func (p *Plan) RangeStart() (first int64, ok bool) {
	if !p.wantsRange() {
		return 0, false
	}
	var buf [maxRanges]rangeSpec
	specs := parseRanges(buf[:0], p.Header)
	first = absent
	for _, spec := range specs {
		if spec.first != absent && (first == absent || spec.first < first) {
			first = spec.first
		}
	}
	return first, len(specs) > 0
}

// parseRanges returns none for a field that is to be ignored (RFC 9110 §14.2).
func parseRanges(specs []rangeSpec, h header.List) []rangeSpec {
	unit, set, _ := strings.Cut(only(h, "Range"), "=")
	if !header.SameName(unit, "bytes") {
		return nil
	}
	for member := range header.Members(set) {
		spec, valid := parseRange(member)
		if !valid || len(specs) == maxRanges {
			return nil
		}
		specs = append(specs, spec)
	}
	return specs
}

func parseRange(text string) (rangeSpec, bool) {
	from, to, dashed := strings.Cut(text, "-")
	first, hasFirst := parseDigits(from)
	last, hasLast := parseDigits(to)
	switch {
	case from == "":
		return rangeSpec{absent, last}, hasLast
	case to == "":
		return rangeSpec{first, absent}, hasFirst && dashed
	}
	return rangeSpec{first, last}, hasFirst && hasLast && first <= last
}

// resolveRanges appends the satisfiable ranges of a body. They keep the client's
// order unless some overlap, so that no byte is ever sent twice.
func resolveRanges(ranges []Range, h header.List, size int64) (_ []Range, valid bool) {
	var buf [maxRanges]rangeSpec
	specs, overlap := parseRanges(buf[:0], h), false
	for _, spec := range specs {
		r := Range{spec.first, size}
		if spec.first == absent {
			r.From = max(size-spec.last, 0)
		} else if spec.last != absent {
			r.To = min(spec.last+1, size)
		}
		if r.From < r.To {
			overlap = overlap || slices.ContainsFunc(ranges, func(o Range) bool { return o.From < r.To && r.From < o.To })
			ranges = append(ranges, r)
		}
	}
	if overlap {
		ranges = coalesce(ranges)
	}
	return ranges, len(specs) > 0
}

func coalesce(ranges []Range) []Range {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.From, b.From) })
	merged := ranges[:1]
	for _, r := range ranges[1:] {
		if last := &merged[len(merged)-1]; r.From <= last.To {
			last.To = max(last.To, r.To)
		} else {
			merged = append(merged, r)
		}
	}
	return merged
}
