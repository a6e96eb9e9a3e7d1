package lane

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"runtime"
	"strconv"
	"time"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/wire"
)

// httpResponder is the wire.Responder of net/http.
type httpResponder struct {
	server  *Server
	writer  http.ResponseWriter
	control *http.ResponseController
	request *http.Request
	// loan is nil for HTTP/2, and body for a request without one.
	loan *loan
	body *requestBody

	started, aborted, headOnly bool
	writeDeadline              deadline
}

func (r *httpResponder) Context() context.Context { return r.request.Context() }

func (r *httpResponder) setFields(head []byte) http.Header {
	fields := r.writer.Header()
	for field := range header.Block(head).All() {
		fields.Add(field.Name, field.Value)
	}
	return fields
}

func (r *httpResponder) Interim(status int, head []byte) {
	// HTTP/1.0 has no interim responses (RFC 9110 §15.2).
	if r.request.ProtoAtLeast(1, 1) {
		if r.loan != nil && r.body != nil && r.request.Header.Get("Expect") != "" {
			// The body's reader may be sending net/http's own 100, which only another 100 waits for.
			r.writer.WriteHeader(http.StatusContinue)
		}
		fields := r.setFields(head)
		r.writer.WriteHeader(status)
		clear(fields)
	}
}

func (r *httpResponder) Start(status int, head []byte, length int64) {
	r.started, r.headOnly = true, r.request.Method == http.MethodHead || !wire.HasBody(status)
	fields := r.setFields(head)
	// A nil entry stops net/http from making the field up.
	for _, name := range [...]string{"Content-Type", "Date"} {
		if _, present := fields[name]; !present {
			fields[name] = nil
		}
	}
	if length != wire.Unknown && wire.HasBody(status) {
		fields.Set("Content-Length", strconv.FormatInt(length, 10))
	}
	if r.loan != nil && r.endsConnection() {
		fields.Set("Connection", "close")
	}
	r.writer.WriteHeader(status)
}

// endsConnection reports whether what follows this request could be mistaken for another.
func (r *httpResponder) endsConnection() bool {
	// net/http drops HTTP/1.0's Transfer-Encoding unread, and only the lane would have seen it (RFC 9112 §6.1).
	unseen := !r.server.HitLane && !r.request.ProtoAtLeast(1, 1)
	return r.loan.last || unseen || len(r.request.TransferEncoding) > 0 || r.body != nil && !r.body.ended.Load() ||
		r.server.draining.Load()
}

// beginWrite bounds a write of HTTP/2, which has no loan to do it.
func (r *httpResponder) beginWrite() {
	if r.loan == nil {
		r.writeDeadline.renew(r.control.SetWriteDeadline, r.server.Clients.StallTimeout.Std())
	}
}

func (r *httpResponder) Write(p []byte) (sent int, err error) {
	if r.headOnly {
		return len(p), nil
	}
	if r.loan != nil {
		return r.writer.Write(p)
	}
	for sent < len(p) && err == nil {
		r.beginWrite()
		var n int
		n, err = r.writer.Write(p[sent:min(len(p), sent+writeStep)])
		sent += n
	}
	// The end of the stream is still to be written.
	r.beginWrite()
	return sent, err
}

func (r *httpResponder) Send(body *object.Body, from, to int) error {
	_, err := r.Write(body.Bytes[from:to])
	if err != nil && r.loan == nil && body.Paged {
		// HTTP/2's writer may still be reading the bytes when a failed Write returns.
		time.AfterFunc(2*r.server.Clients.StallTimeout.Std(), func() { runtime.KeepAlive(body) })
	}
	runtime.KeepAlive(body)
	return err
}

func (r *httpResponder) Flush() error {
	r.beginWrite()
	err := r.control.Flush()
	if r.loan == nil {
		// A wait for the origin follows, which is not the client's to answer for.
		r.writeDeadline = 0
		_ = r.control.SetWriteDeadline(time.Time{})
	}
	return err
}

func (r *httpResponder) Trailer(fields header.List) {
	// Once the head is out, net/http can no longer choose a Content-Length.
	if len(fields) == 0 || r.Flush() != nil {
		return
	}
	for _, field := range fields {
		r.writer.Header().Add(http.TrailerPrefix+field.Name, field.Value)
	}
}

func (r *httpResponder) Abort() {
	r.aborted = true
	if r.started {
		_ = r.Flush()
	}
	// For HTTP/1.0 an orderly close is how a whole body ends, so only a reset shows the break.
	if r.loan != nil && !r.request.ProtoAtLeast(1, 1) {
		if socket, ok := r.loan.conn.socket.(*net.TCPConn); ok {
			_ = socket.SetLinger(0)
			_ = socket.Close()
		}
	} else if r.loan != nil && r.body != nil {
		// net/http waits for the rest of the body before it closes.
		_ = r.loan.CloseWrite()
	}
}

func (r *httpResponder) Switch(head []byte) (io.ReadWriteCloser, error) {
	_, buffered, err := r.control.Hijack()
	if err != nil {
		return nil, err
	}
	r.started = true
	r.loan.switchProtocols()
	out := append(append(appendStatusLine(nil, http.StatusSwitchingProtocols), head...), crlf...)
	if _, err := r.loan.Write(out); err != nil {
		_ = r.loan.Close()
		return nil, err
	}
	return &tunnel{loan: r.loan, early: buffered.Reader}, nil
}

// tunnel is a connection that has left HTTP.
type tunnel struct {
	*loan
	// early holds what net/http had read past the request.
	early *bufio.Reader
}

func (t *tunnel) Read(p []byte) (int, error) {
	if t.early.Buffered() > 0 {
		return t.early.Read(p)
	}
	return t.loan.Read(p)
}
