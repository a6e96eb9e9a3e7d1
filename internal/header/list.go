// Package header holds HTTP fields in two forms: a List to edit, and a Block
// that is ready for the wire. Both keep the order and spelling of their fields,
// and compare names without regard to case.
package header

import (
	"iter"
	"slices"
	"strings"
)

// Field is one header line. Its value has no surrounding white space.
type Field struct{ Name, Value string }

// Is reports whether the field has the given name.
func (f Field) Is(name string) bool { return SameName(f.Name, name) }

// SameName compares two field names or tokens without regard to case.
func SameName(a, b string) bool {
	return len(a) == len(b) && (a == b || strings.EqualFold(a, b))
}

// List is a header section. A few linear scans of it cost less than building a map.
type List []Field

// Lookup returns the first line with the name.
func (l List) Lookup(name string) (string, bool) {
	for i := range l {
		if l[i].Is(name) {
			return l[i].Value, true
		}
	}
	return "", false
}

// Get returns the first line with the name, or "".
func (l List) Get(name string) string {
	value, _ := l.Lookup(name)
	return value
}

// Has reports whether any line has the name.
func (l List) Has(name string) bool {
	_, found := l.Lookup(name)
	return found
}

// Values yields every line with the name.
func (l List) Values(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := range l {
			if l[i].Is(name) && !yield(l[i].Value) {
				return
			}
		}
	}
}

// Join returns every line with the name as one comma-separated value. It
// allocates only when there are several.
func (l List) Join(name string) string {
	var first string
	seen := false
	for value := range l.Values(name) {
		if seen {
			return strings.Join(slices.Collect(l.Values(name)), ", ")
		}
		first, seen = value, true
	}
	return first
}

// HasToken reports whether the comma-separated field lists the token.
func (l List) HasToken(name, token string) bool {
	for value := range l.Values(name) {
		for member := range Members(value) {
			if SameName(member, token) {
				return true
			}
		}
	}
	return false
}

// Add appends a line.
func (l *List) Add(name, value string) { *l = append(*l, Field{name, value}) }

// Del removes every line with the name, in place.
func (l *List) Del(name string) {
	*l = slices.DeleteFunc(*l, func(f Field) bool { return f.Is(name) })
}

// Set replaces every line with the name by one.
func (l *List) Set(name, value string) {
	l.Del(name)
	l.Add(name, value)
}

// DelHopByHop removes the fields that describe one connection, and those that
// Connection names (RFC 9110 §7.6.1).
func (l *List) DelHopByHop() {
	named := l.Join("Connection")
	*l = slices.DeleteFunc(*l, func(f Field) bool {
		for member := range Members(named) {
			if f.Is(member) {
				return true
			}
		}
		return IsHopByHop(f.Name)
	})
}

// IsHopByHop reports whether a field always describes one connection.
func IsHopByHop(name string) bool {
	if name == "" {
		return false
	}
	switch name[0] | 0x20 {
	case 'c':
		return SameName(name, "Connection")
	case 'k':
		return SameName(name, "Keep-Alive")
	case 'p':
		return SameName(name, "Proxy-Connection") || SameName(name, "Proxy-Authenticate") ||
			SameName(name, "Proxy-Authentication-Info") || SameName(name, "Proxy-Authorization")
	case 't':
		return SameName(name, "TE") || SameName(name, "Transfer-Encoding")
	case 'u':
		return SameName(name, "Upgrade")
	}
	return false
}
