package lane

import (
	"context"
	"errors"
	"io"
	"net/http"
	"runtime"
	"strconv"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/wire"
)

const (
	// gatherSize is the most that is copied to make one write of several pieces.
	gatherSize = 8 << 10
	// recordSize is the most that one TLS record holds.
	recordSize = 16 << 10
	// writeStep is how much a client must take within the stall timeout, where a write cannot be tried again.
	writeStep = 4 * recordSize
)

var (
	errAborted  = errors.New("the response was aborted")
	errTooLong  = errors.New("the body is longer than declared")
	errNoSwitch = errors.New("the request did not ask to switch protocols")
)

// responder is the lane's wire.Responder.
type responder struct {
	conn *conn
	// out is what has not been sent yet.
	out []byte
	err error

	headOnly, closing, started, chunked bool
	// owed is how much of a declared length is still to come.
	owed    int64
	trailer header.List
	watch   *watch
}

func appendStatusLine(dst []byte, status int) []byte {
	if status == http.StatusOK {
		return append(dst, "HTTP/1.1 200 OK\r\n"...)
	}
	dst = strconv.AppendInt(append(dst, "HTTP/1.1 "...), int64(status), 10)
	return append(append(append(dst, ' '), http.StatusText(status)...), crlf...)
}

func (r *responder) Context() context.Context {
	if r.watch == nil {
		r.watch = startWatch(r.conn)
	}
	return r.watch.ctx
}

func (r *responder) Interim(status int, head []byte) {
	r.out = append(append(appendStatusLine(r.out, status), head...), crlf...)
	_ = r.Flush()
}

func (r *responder) Start(status int, head []byte, length int64) {
	r.started = true
	out := append(appendStatusLine(r.out, status), head...)
	switch {
	case !wire.HasBody(status):
		r.headOnly = true
	case length != wire.Unknown:
		out = append(strconv.AppendInt(append(out, "Content-Length: "...), length, 10), crlf...)
		r.owed = length
	case !r.headOnly:
		out = append(out, "Transfer-Encoding: chunked\r\n"...)
		r.chunked = true
	}
	if r.closing = r.closing || r.conn.server.draining.Load(); r.closing {
		out = append(out, "Connection: close\r\n"...)
	}
	r.out = append(out, crlf...)
}

// begin frames n bytes of body, and reports whether they are to be sent.
func (r *responder) begin(n int) bool {
	switch {
	case r.err != nil || r.headOnly || n == 0:
		return false
	case r.chunked:
		r.out = append(strconv.AppendInt(r.out, int64(n), 16), crlf...)
	case int64(n) > r.owed:
		r.err = errTooLong
		return false
	default:
		r.owed -= int64(n)
	}
	return true
}

func (r *responder) end() {
	if r.chunked {
		r.out = append(r.out, crlf...)
	}
}

func (r *responder) Write(p []byte) (int, error) {
	if r.begin(len(p)) {
		if len(r.out)+len(p) <= gatherSize {
			r.out = append(r.out, p...)
		} else {
			r.transmit(p)
		}
		r.end()
	}
	if r.err != nil {
		return 0, r.err
	}
	return len(p), nil
}

func (r *responder) Send(body *object.Body, from, to int) error {
	if direct := r.conn.direct; direct == nil || !body.Paged || to-from <= gatherSize {
		_, _ = r.Write(body.Bytes[from:to])
	} else if r.begin(to - from) {
		r.err = direct.sendFile(r.out, body.File, body.Offset+int64(from), to-from)
		r.out = r.out[:0]
		r.end()
	}
	runtime.KeepAlive(body)
	return r.err
}

func (r *responder) Flush() error {
	if r.err == nil && len(r.out) > 0 {
		r.transmit(nil)
	}
	return r.err
}

// transmit sends what has gathered, and then p.
func (r *responder) transmit(p []byte) {
	c := r.conn
	if c.direct != nil {
		r.err, r.out = c.direct.send(r.out, p), r.out[:0]
		return
	}
	shared := min(len(p), max(0, recordSize-len(r.out)))
	r.out = append(r.out, p[:shared]...)
	if _, r.err = c.write(r.out); r.err == nil {
		_, r.err = c.write(p[shared:])
	}
	r.out = r.out[:0]
}

// write sends p in pieces, each of which has the stall timeout.
func (c *conn) write(p []byte) (sent int, err error) {
	for sent < len(p) && err == nil {
		c.writeDeadline.renew(c.socket.SetWriteDeadline, c.server.Clients.StallTimeout.Std())
		var n int
		n, err = c.stream.Write(p[sent:min(len(p), sent+writeStep)])
		sent += n
	}
	return sent, err
}

func (r *responder) Trailer(fields header.List) { r.trailer = fields }

func (r *responder) Abort() {
	if r.Flush() == nil {
		r.err = errAborted
	}
}

func (r *responder) Switch([]byte) (io.ReadWriteCloser, error) { return nil, errNoSwitch }

// finish ends the response, and reports whether the connection can go on.
func (r *responder) finish() bool {
	if r.chunked {
		r.out = append(r.trailer.AppendTo(append(r.out, "0\r\n"...)), crlf...)
	}
	if direct := r.conn.direct; direct != nil && r.err == nil && len(r.out) > 0 {
		// Most responses leave here, and each call between this and the kernel shows in a profile.
		r.out = r.out[:copy(r.out, r.out[direct.trySend(r.out):])]
	}
	whole := r.Flush() == nil && r.started && (r.headOnly || r.owed == 0)
	if r.watch != nil {
		r.watch.stop()
	}
	if cap(r.out) > 2*recordSize {
		r.out = nil
	}
	return whole && !r.closing
}
