package lane

import (
	"strconv"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/wire"
)

const (
	crlf = "\r\n"
	// maxLaneFields bounds the list that a workspace keeps.
	maxLaneFields = 128
)

// form is what the lane makes of a request head.
type form struct {
	// plain means that the lane may answer.
	plain   bool
	closing bool
	hasHost bool
	// bodySize is wire.Unknown unless the request's end is beyond doubt.
	bodySize int64
}

var doubtful = form{bodySize: wire.Unknown}

// parse reads a head into r, whose strings then lie in text. Only for a plain
// request is r complete.
func parse(text string, r *wire.Request) form {
	*r = wire.Request{Header: r.Header[:0], Version: "1.1"}
	line, text, ok := cutLine(text)
	method, line, _ := strings.Cut(line, " ")
	target, version, _ := strings.Cut(line, " ")
	if !ok || !header.ValidName(method) || target == "" || version != "HTTP/1.1" && version != "HTTP/1.0" {
		return doubtful
	}
	r.Method, r.Target = method, target
	f := form{plain: (method == "GET" || method == "HEAD") && version == "HTTP/1.1" && wire.ValidPath(target)}

	hasLength := false
	for text != crlf {
		if line, text, ok = cutLine(text); !ok {
			return doubtful
		}
		name, value, named := strings.Cut(line, ":")
		if !named || !header.ValidName(name) || !header.ValidValue(value) {
			return doubtful
		}
		field := header.Field{Name: name, Value: header.Trim(value)}
		switch {
		case field.Is("Host"):
			f.plain = f.plain && !f.hasHost && header.ValidHost(field.Value)
			f.hasHost, r.Host = true, field.Value
			continue
		case field.Is("Transfer-Encoding"):
			return doubtful
		case field.Is("Content-Length"):
			size, err := strconv.ParseUint(field.Value, 10, 62)
			if err != nil || hasLength {
				return doubtful
			}
			f.plain, f.bodySize, hasLength = false, int64(size), true
		case field.Is("Connection"):
			closing := header.SameName(field.Value, "close")
			f.closing = f.closing || closing
			f.plain = f.plain && (closing || header.SameName(field.Value, "keep-alive"))
		case field.Is("Expect"), field.Is("Upgrade"), len(r.Header) == maxLaneFields:
			f.plain = false
		}
		if f.plain {
			r.Header = append(r.Header, field)
		}
	}
	f.plain = f.plain && f.hasHost
	// As net/http does, so that both paths see one request (RFC 7234 §5.4).
	if f.plain && r.Header.Get("Pragma") == "no-cache" && !r.Header.Has("Cache-Control") {
		r.Header.Add("Cache-Control", "no-cache")
	}
	return f
}

// cutLine takes a line that ends in CRLF.
func cutLine(text string) (line, rest string, ok bool) {
	end := strings.IndexByte(text, '\n')
	if end < 1 || text[end-1] != '\r' {
		return "", "", false
	}
	return text[:end-1], text[end+1:], true
}
