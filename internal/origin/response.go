package origin

import (
	"bytes"
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/terrace-cache/terrace/internal/header"
)

// Response is an origin's answer. But for Interrupt, its methods are for one goroutine at a time.
type Response struct {
	Status int
	// Header lacks Content-Length and the hop-by-hop fields, except that a 101
	// keeps Upgrade. Its strings share one copy of the head, and may be kept.
	Header header.List
	// Length is the declared one, for HEAD and 304 too, or wire.Unknown.
	Length int64

	server  *server
	buffer  *[bufferSize]byte
	decoder decoder
	upload  *upload
	asked   instant
	// heard is set by this connection's first byte, and informed by an interim response.
	heard, informed bool
	// dropped keeps a request that has lost one connection from using up the idle ones.
	dropped  bool
	reusable bool
	// failed is what Read returned, if the body broke off.
	failed error

	// newContext is nil once it has been called.
	newContext   func() context.Context
	stopWatching func() bool

	// mu guards aborted, and conn against abort. Only the reading goroutine changes conn.
	mu      sync.Mutex
	conn    *conn
	aborted error
}

// Read reads the decoded body. It returns io.EOF only for a complete one, and
// along with the last bytes where it can.
func (r *Response) Read(p []byte) (int, error) {
	n, err := r.decoder.read(p)
	if err == nil || errors.Is(err, io.EOF) {
		return n, err
	}
	if r.failed == nil {
		r.failed = r.server.failed(err)
	}
	return n, r.failed
}

// Ready reports whether the next Read is sure not to wait.
func (r *Response) Ready() bool { return r.decoder.ready() }

// Trailer returns the fields that followed the body, once Read has returned io.EOF.
func (r *Response) Trailer() header.List { return r.decoder.trailer }

// Interrupt makes a Read that waits, now or later, fail. Any goroutine may call it, even after Close.
func (r *Response) Interrupt() { r.abort(errInterrupted) }

// Unleash makes the rest of the exchange independent of the request's Context.
func (r *Response) Unleash() {
	r.unwatch()
	r.newContext = nil
}

// Close ends the exchange. The connection is reused if the whole body had arrived.
func (r *Response) Close() {
	if r.buffer == nil {
		return
	}
	r.unwatch()
	r.detach()
	r.server.freeSlot()
}

// Tunnel hands over the connection after a 101, in place of Close. The result
// also has CloseWrite. It has no timeouts and does not count toward max_fetches.
func (r *Response) Tunnel() io.ReadWriteCloser {
	r.unwatch()
	early := bytes.Clone(r.decoder.buffered())
	c, _ := r.disown()
	r.server.freeSlot()
	_ = c.socket.SetDeadline(time.Time{}) // fails only if closed, as the tunnel then will
	return &tunnel{stream: c.stream, socket: c.socket, early: early}
}

type tunnel struct {
	stream
	socket *socket
	// early came in the same read as the head.
	early []byte
}

func (t *tunnel) Read(p []byte) (int, error) {
	if len(t.early) == 0 {
		return t.stream.Read(p)
	}
	n := copy(p, t.early)
	t.early = t.early[n:]
	return n, nil
}

func (t *tunnel) Close() error { return t.socket.Close() }
