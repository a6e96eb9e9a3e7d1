package accesslog

import "unicode/utf8"

var plainByte = func() (table [256]bool) {
	for c := ' '; c <= '~'; c++ {
		table[c] = c != '"' && c != '\\'
	}
	return table
}()

// appendEscaped adds s as the inside of a JSON string that is also safe on a
// terminal. A byte that is not UTF-8 decodes to the text \xNN. Past limit bytes,
// s is cut and ends in an ellipsis.
func appendEscaped(b []byte, s string, limit int) []byte {
	if len(s) > limit {
		return append(appendEscaped(b, s[:limit], limit), "…"...)
	}
	for {
		plain := plainPrefix(s)
		b = append(b, s[:plain]...)
		if plain == len(s) {
			return b
		}
		s = s[plain:]
		const hex = "0123456789abcdef"
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', byte(r))
		case r == utf8.RuneError && size == 1:
			b = append(b, '\\', '\\', 'x', hex[s[0]>>4], hex[s[0]&15])
		case r < 0xa0 || 0x2028 <= r && r <= 0x202e || 0x2066 <= r && r <= 0x2069:
			// Controls, Unicode's line breaks, and the marks that reorder text.
			b = append(b, '\\', 'u', hex[r>>12], hex[r>>8&15], hex[r>>4&15], hex[r&15])
		default:
			b = append(b, s[:size]...)
		}
		s = s[size:]
	}
}

// plainPrefix counts the leading bytes that need no escape, eight at a time where it can.
func plainPrefix(s string) int {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	rest := s
	for len(rest) >= 8 {
		w := uint64(rest[0]) | uint64(rest[1])<<8 | uint64(rest[2])<<16 | uint64(rest[3])<<24 |
			uint64(rest[4])<<32 | uint64(rest[5])<<40 | uint64(rest[6])<<48 | uint64(rest[7])<<56
		// A high bit is set by a byte that is, in turn: not ASCII, DEL, a control, a quote, a backslash.
		if (w|(w+ones)|(w-' '*ones)|((w^'"'*ones)-ones)|((w^'\\'*ones)-ones))&highs != 0 {
			break
		}
		rest = rest[8:]
	}
	n := len(s) - len(rest)
	for n < len(s) && plainByte[s[n]] {
		n++
	}
	return n
}
