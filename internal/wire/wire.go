// Package wire is what the proxy's steps see of a client: a parsed request and
// a place to write the answer. The hit lane and net/http both provide them, so
// one set of steps serves either.
package wire

import (
	"context"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
)

// Request is one request from a client.
type Request struct {
	Method string
	// Target is the path and query as the client sent them, or "*".
	Target string
	Host   string
	// Version is "1.0", "1.1" or "2.0".
	Version string
	TLS     bool
	// Header lacks Host, Content-Length and Transfer-Encoding.
	Header header.List
	// Peer is the other end of the connection, or whom the PROXY protocol named.
	Peer netip.Addr
	// Arrived is when the head had been read.
	Arrived time.Time
	// Lane is set if the hit lane answers, not net/http.
	Lane bool

	// Body is nil if the request has none.
	Body io.Reader
	// Length is the body's, or Unknown.
	Length int64
	// Trailer, if not nil, returns the request's trailer once Body has ended.
	Trailer func() header.List
}

// Unknown stands for a length that was not declared.
const Unknown = -1

const (
	// MaxHead bounds a request's head, with room for a purge that names 256 KiB of tags in one field.
	MaxHead = 320 << 10
	// MaxStreams bounds the requests in progress on one HTTP/2 connection.
	MaxStreams = 128
)

// Handler answers requests.
type Handler interface {
	// Serve answers r. The request's strings may lie in a connection's buffer:
	// they must be copied to outlive the call.
	Serve(w Responder, r *Request)
}

// Responder takes one response. Heads are header blocks without framing fields,
// and are not kept after the call.
type Responder interface {
	// Context ends when the client leaves. Only requests that wait should ask
	// for it, since watching a connection has a cost.
	Context() context.Context
	// Interim sends a 1xx response. It may run on another goroutine, beside no method but Context.
	Interim(status int, head []byte)
	// Start begins the final response. The length is the body's, or for HEAD
	// what it would be, or Unknown. Nothing need be sent before a Flush.
	Start(status int, head []byte, length int64)
	// Write adds to the body.
	Write(p []byte) (int, error)
	// Send adds bytes [from, to) of a stored body, without a copy where it can.
	Send(body *object.Body, from, to int) error
	Flush() error
	// Trailer sets the fields that follow a body of Unknown length.
	Trailer(fields header.List)
	// Abort makes the response end visibly broken.
	Abort()
	// Switch sends a 101 response and hands the connection to the caller.
	Switch(head []byte) (io.ReadWriteCloser, error)
}

// CloseWrite ends the sending half of a connection, or all of one that has no halves.
func CloseWrite(c io.Closer) error {
	if half, ok := c.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return c.Close()
}

// HasBody reports whether a final response with this status can have a body (RFC 9110 §6.4.1).
func HasBody(status int) bool {
	return status != http.StatusNoContent && status != http.StatusNotModified
}

// ValidPath reports whether target is a path and query that net/http would accept.
func ValidPath(target string) bool {
	inPath := true
	for i := range len(target) {
		switch c := target[i]; {
		case c <= ' ' || c == 0x7f:
			return false
		case c == '?':
			inPath = false
		case c == '%' && inPath && (i+2 >= len(target) || !isHex(target[i+1]) || !isHex(target[i+2])):
			return false
		}
	}
	return strings.HasPrefix(target, "/")
}

func isHex(c byte) bool { return '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'f' }
