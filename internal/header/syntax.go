package header

import (
	"encoding/binary"
	"iter"
	"strings"
)

var tokenByte = func() (table [256]bool) {
	for _, c := range "!#$%&'*+-.^_`|~0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ" {
		table[c] = true
	}
	return table
}()

// ValidName reports whether name is a token (RFC 9110 §5.6.2).
func ValidName(name string) bool {
	for i := range len(name) {
		if !tokenByte[name[i]] {
			return false
		}
	}
	return name != ""
}

// ValidValue reports whether value has no control character but tabs (RFC 9110 §5.5).
func ValidValue(value string) bool {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	for len(value) >= 8 {
		// A high bit is set by a byte that is not ASCII, is DEL, or is a control.
		if w := binary.LittleEndian.Uint64([]byte(value[:8])); (w|(w+ones)|(w-' '*ones))&highs != 0 {
			break
		}
		value = value[8:]
	}
	for i := range len(value) {
		if c := value[i]; c < ' ' && c != '\t' || c == 0x7f {
			return false
		}
	}
	return true
}

// Trim removes the spaces and tabs around a value.
func Trim(value string) string {
	for value != "" && (value[0] == ' ' || value[0] == '\t') {
		value = value[1:]
	}
	for value != "" && (value[len(value)-1] == ' ' || value[len(value)-1] == '\t') {
		value = value[:len(value)-1]
	}
	return value
}

// Members yields the non-empty members of a comma-separated value, trimmed. A
// comma inside a quoted string does not separate (RFC 9110 §5.6.1).
func Members(value string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for rest := value; rest != ""; {
			end := memberEnd(rest)
			if member := Trim(rest[:end]); member != "" && !yield(member) {
				return
			}
			rest = strings.TrimPrefix(rest[end:], ",")
		}
	}
}

func memberEnd(s string) int {
	quoted := false
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\' && quoted:
			i++
		case c == ',' && !quoted:
			return i
		}
	}
	return len(s)
}
