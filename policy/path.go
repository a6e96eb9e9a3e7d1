package policy

import (
	"strings"
	"unsafe"
)

// clarity is how far origins agree on what a path names.
type clarity uint8

const (
	// plain paths read the same everywhere, but for case and escapes.
	plain clarity = iota
	// blurred paths have an escaped dot, or slashes that are doubled, escaped or
	// backward. An origin reads them as they are, or as they are folded.
	blurred
	// opaque paths have dot segments, parameters, or escapes that cut a path
	// short or decode twice. They can name anything.
	opaque
)

// matchRules finds the rules that apply. Terrace forwards a path as it came and
// cannot know how the origin reads it, so a rule applies whole only to a plain
// path that matches as written. Where the path merely may be one of the rule's,
// the rule's guard applies.
func (p *Plan) matchRules() {
	if len(p.policy.rules) == 0 {
		return
	}
	path, _, _ := strings.Cut(p.Target, "?")
	var reading clarity
	p.folded, reading = foldPath(p.folded, path)
	folded := view(p.folded)
	for _, r := range p.policy.rules {
		if !r.hosts.Match(p.Host) {
			continue
		}
		switch written := r.paths.Match(path); {
		case len(r.paths) == 0 || written && reading == plain:
			p.rules = append(p.rules, r)
		case written || reading == opaque || r.foldedPaths.Match(folded):
			p.rules = append(p.rules, r.guard)
		}
	}
}

// foldPath returns, in buf, the path as the most lenient origin reads it:
// decoded, in lower case, and with single forward slashes.
func foldPath(buf []byte, path string) ([]byte, clarity) {
	buf, reading := buf[:0], plain
	for i := 0; i < len(path); i++ {
		c := path[i]
		if c == '%' {
			decoded, valid := unhex(path[i+1:])
			if !valid {
				reading = opaque
				continue
			}
			c, i = decoded, i+2
			if c == '.' || c == '/' {
				reading = max(reading, blurred)
			}
		}
		switch {
		case c == '\\':
			c, reading = '/', max(reading, blurred)
		case c == ';' || c == '?' || c == '#' || c < ' ' || c == 0xc0 || c == 0xc1:
			// The last two begin overlong UTF-8, which spells ASCII in two bytes.
			reading = opaque
		}
		if c == '/' && len(buf) > 0 && buf[len(buf)-1] == '/' {
			reading = max(reading, blurred)
			continue
		}
		buf = append(buf, lower(c))
	}
	if hasDotSegment(view(buf)) || hasEscape(view(buf)) {
		reading = opaque
	}
	return buf, reading
}

// hasDotSegment counts any segment of dots and spaces, as Windows does.
func hasDotSegment(path string) bool {
	for {
		_, after, found := strings.Cut(path, "/.")
		if !found {
			return false
		}
		if path = strings.TrimLeft(after, ". "); path == "" || path[0] == '/' {
			return true
		}
	}
}

func hasEscape(path string) bool {
	for {
		_, after, found := strings.Cut(path, "%")
		if _, valid := unhex(after); valid || !found {
			return valid
		}
		path = after
	}
}

// unhex decodes the two digits that s starts with.
func unhex(s string) (byte, bool) {
	const digits = "0123456789abcdef"
	if len(s) < 2 {
		return 0, false
	}
	high, low := strings.IndexByte(digits, lower(s[0])), strings.IndexByte(digits, lower(s[1]))
	return byte(high<<4 | low), high >= 0 && low >= 0
}

// view reads bytes as a string, which must not outlive their next change.
func view(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }
