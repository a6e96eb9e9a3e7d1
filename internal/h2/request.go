package h2

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/wire"
)

// readRequest fills in the stream's request, and returns who is to answer it: nobody if it is
// malformed (RFC 9113 §8.1.1). What it lets through must mean the same to an origin in HTTP/1.1.
func (s *stream) readRequest(f *http2.MetaHeadersFrame) wire.Handler {
	r := &s.request
	*r = wire.Request{Version: "2.0", TLS: true, Lane: true, Peer: s.conn.Peer, Arrived: time.Now(), Length: wire.Unknown}
	routable := readPseudoFields(r, f.PseudoFields())
	s.headOnly = r.Method == http.MethodHead
	if !f.StreamEnded() {
		s.upload = &upload{stream: s, owed: wire.Unknown, inflow: inflow{left: streamInflow}}
	}
	if f.Truncated {
		return refusal{http.StatusRequestHeaderFieldsTooLarge, "The request's header is larger than 320 KiB.\n"}
	}
	if !routable || !readFields(r, f.RegularFields()) || f.StreamEnded() && r.Length > 0 {
		return nil
	}
	if r.Target[0] == '/' && !wire.ValidPath(r.Target) {
		return refusal{http.StatusBadRequest, "The request's target is not a path.\n"}
	}

	u := s.upload
	if u == nil {
		r.Length = 0
	} else if u.owed = r.Length; r.Length != 0 {
		r.Body, r.Trailer = u, u.readTrailer
		u.invite = r.Header.HasToken("Expect", "100-continue")
	}
	return s.conn.Handler
}

// readPseudoFields reports whether they make a request. The framer has seen that none is repeated.
func readPseudoFields(r *wire.Request, fields []hpack.HeaderField) bool {
	scheme := ""
	for _, field := range fields {
		switch field.Name {
		case ":method":
			r.Method = field.Value
		case ":path":
			r.Target = field.Value
		case ":authority":
			r.Host = field.Value
		case ":scheme":
			scheme = field.Value
		default:
			return false
		}
	}
	if r.Method == http.MethodConnect {
		r.Target = r.Host
		return len(fields) == 2 && r.Host != ""
	}
	return header.ValidName(r.Method) && (scheme == "https" || scheme == "http") && (r.Target == "*" || strings.HasPrefix(r.Target, "/"))
}

// readFields reports whether they are well-formed. The framer has checked their characters.
func readFields(r *wire.Request, fields []hpack.HeaderField) bool {
	r.Header = make(header.List, 0, len(fields))
	var crumbs []string
	for _, field := range fields {
		value := header.Trim(field.Value)
		switch field.Name {
		case "connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade":
			return false
		case "te":
			if !header.SameName(value, "trailers") {
				return false
			}
		case "host":
			if r.Host == "" {
				r.Host = value
			} else if header.CanonicalHost(r.Host, "https") != header.CanonicalHost(value, "https") {
				return false
			}
			continue
		case "content-length":
			length, err := strconv.ParseUint(value, 10, 62)
			if err != nil || r.Length != wire.Unknown && r.Length != int64(length) {
				return false
			}
			r.Length = int64(length)
			continue
		case "cookie":
			crumbs = append(crumbs, value)
			continue
		}
		// Some origins know a field only in its usual spelling.
		r.Header.Add(http.CanonicalHeaderKey(field.Name), value)
	}
	if crumbs != nil {
		r.Header.Add("Cookie", strings.Join(crumbs, "; "))
	}
	return true
}

// refusal answers a request that the handler cannot be given.
type refusal struct {
	status  int
	message string
}

func (r refusal) Serve(w wire.Responder, _ *wire.Request) {
	w.Start(r.status, []byte("Content-Type: text/plain; charset=utf-8\r\n"), int64(len(r.message)))
	_, _ = w.Write([]byte(r.message))
}
