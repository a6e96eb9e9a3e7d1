package policy

import (
	"math"
	"strings"
	"time"

	"github.com/terrace-cache/terrace/internal/header"
)

const (
	// unset stands for a length of time that nobody gave.
	unset time.Duration = -1
	// longest bounds every length of time (RFC 9111 §1.2.2), so that a few of them add up without overflow.
	longest = math.MaxInt32 * time.Second

	dateLayout = "Mon, 02 Jan 2006 15:04:05"
)

func firstSet(a, b time.Duration) time.Duration {
	if a != unset {
		return a
	}
	return b
}

// shorter returns the shorter of two lengths of time, either of which may be unset.
func shorter(a, b time.Duration) time.Duration { return min(firstSet(a, b), firstSet(b, a)) }

// between returns the time from one Unix second to another, from zero to longest.
func between(from, to int64) time.Duration {
	return time.Duration(min(max(to-from, 0), math.MaxInt32)) * time.Second
}

// parseDate reads the three forms of RFC 9110 §5.6.7 as Unix seconds.
func parseDate(text string) (int64, bool) {
	const zone = " GMT"
	if len(text) < len(time.ANSIC) {
		return 0, false
	}
	layout := time.ANSIC
	if bare := text[:len(text)-len(zone)]; strings.EqualFold(text[len(bare):], zone) {
		text, layout = bare, dateLayout
		if text[3] != ',' {
			layout = "Monday, 02-Jan-06 15:04:05"
		}
	}
	t, err := time.Parse(layout, text)
	return t.Unix(), err == nil
}

func appendDateField(dst []byte, now int64) []byte {
	dst = time.Unix(0, now).UTC().AppendFormat(append(dst, "Date: "...), dateLayout)
	return append(dst, " GMT\r\n"...)
}

// parseDigits reads a decimal number, and holds a larger one at the greatest that can be added to safely.
func parseDigits(text string) (n int64, ok bool) {
	const most = math.MaxInt64 / 16
	for i := range len(text) {
		if text[i] < '0' || text[i] > '9' {
			return 0, false
		}
		n = min(n*10+int64(text[i]-'0'), most)
	}
	return n, text != ""
}

// parseAge takes the first member of Age, and ignores an invalid one (RFC 9111 §5.1).
func parseAge(h header.List) time.Duration {
	first, _, _ := strings.Cut(h.Get("Age"), ",")
	n, _ := parseDigits(header.Trim(first))
	return between(0, n)
}
