package accesslog

import (
	"net/netip"
	"strconv"
	"time"
)

const (
	// maxTarget and maxText bound what one client can put in a line.
	maxTarget = 16 << 10
	maxText   = 1 << 10
)

// formatter builds lines, and remembers the date and time of the last.
type formatter struct {
	line     []byte
	second   int64
	dateTime [len("2006-01-02T15:04:05")]byte
}

// format returns a line that is good until the next call.
func (f *formatter) format(e *Entry, text bool) []byte {
	if text {
		f.line = f.appendText(f.line[:0], e)
	} else {
		f.line = f.appendJSON(f.line[:0], e)
	}
	return f.line
}

// appendJSON writes the following on one line, leaving out the last three fields where empty:
//
//	{"time":"2026-01-02T15:04:05.678Z","client":"192.0.2.1","method":"GET","scheme":"https",
//	"host":"example.com","target":"/a?b","version":"1.1","status":200,"bytes":1024,
//	"duration_ms":0.042,"cache":"hit","detail":"memory","referer":"…","user_agent":"…"}
func (f *formatter) appendJSON(b []byte, e *Entry) []byte {
	b = f.appendTime(append(b, `{"time":"`...), e.Start)
	b = appendAddr(append(b, `","client":"`...), e.Client)
	b = appendEscaped(append(b, `","method":"`...), e.Method, maxText)
	b = appendEscaped(append(b, `","scheme":"`...), e.Scheme, maxText)
	b = appendEscaped(append(b, `","host":"`...), e.Host, maxText)
	b = appendEscaped(append(b, `","target":"`...), e.Target, maxTarget)
	b = appendEscaped(append(b, `","version":"`...), e.Version, maxText)
	b = appendNumber(append(b, `","status":`...), int64(e.Status))
	b = appendNumber(append(b, `,"bytes":`...), e.Bytes)
	b = appendMilliseconds(append(b, `,"duration_ms":`...), e.Duration)
	b = appendEscaped(append(b, `,"cache":"`...), e.Cache, maxText)
	if e.Detail != "" {
		b = appendEscaped(append(b, `","detail":"`...), e.Detail, maxText)
	}
	if e.Referer != "" {
		b = appendEscaped(append(b, `","referer":"`...), e.Referer, maxText)
	}
	if e.UserAgent != "" {
		b = appendEscaped(append(b, `","user_agent":"`...), e.UserAgent, maxText)
	}
	return append(b, "\"}\n"...)
}

// appendText writes, with - for an unknown client, cache or detail:
//
//	2026-01-02T15:04:05.678Z 192.0.2.1 "GET https://example.com/a?b HTTP/1.1" 200 1024 0.042ms hit memory "referer" "user agent"
func (f *formatter) appendText(b []byte, e *Entry) []byte {
	b = append(f.appendTime(b, e.Start), ' ')
	if b = appendAddr(b, e.Client); !e.Client.IsValid() {
		b = append(b, '-')
	}
	b = appendEscaped(append(b, ` "`...), e.Method, maxText)
	b = appendEscaped(append(b, ' '), e.Scheme, maxText)
	b = appendEscaped(append(b, "://"...), e.Host, maxText)
	b = appendEscaped(b, e.Target, maxTarget)
	b = appendEscaped(append(b, " HTTP/"...), e.Version, maxText)
	b = appendNumber(append(b, `" `...), int64(e.Status))
	b = appendNumber(append(b, ' '), e.Bytes)
	b = appendMilliseconds(append(b, ' '), e.Duration)
	b = appendWord(append(b, "ms "...), e.Cache)
	b = appendWord(append(b, ' '), e.Detail)
	b = appendEscaped(append(b, ` "`...), e.Referer, maxText)
	b = appendEscaped(append(b, `" "`...), e.UserAgent, maxText)
	return append(b, "\"\n"...)
}

func appendWord(b []byte, word string) []byte {
	if word == "" {
		return append(b, '-')
	}
	return appendEscaped(b, word, maxText)
}

func (f *formatter) appendTime(b []byte, t time.Time) []byte {
	if second := t.Unix(); second != f.second || f.dateTime[0] == 0 {
		f.second = second
		time.Unix(second, 0).UTC().AppendFormat(f.dateTime[:0], "2006-01-02T15:04:05")
	}
	b = append(b, f.dateTime[:]...)
	return append(appendThousandths(b, uint(t.Nanosecond()/1e6)), 'Z')
}

// appendAddr leaves out the zone, which is free text.
func appendAddr(b []byte, addr netip.Addr) []byte {
	if !addr.Is4() {
		addr = addr.Unmap().WithZone("")
	}
	return addr.AppendTo(b)
}

func appendMilliseconds(b []byte, d time.Duration) []byte {
	micro := max(d.Microseconds(), 0)
	return appendThousandths(appendNumber(b, micro/1000), uint(micro%1000))
}

func appendThousandths(b []byte, n uint) []byte {
	return append(b, '.', byte('0'+n/100), byte('0'+n/10%10), byte('0'+n%10))
}

func appendNumber(b []byte, n int64) []byte { return strconv.AppendInt(b, n, 10) }
