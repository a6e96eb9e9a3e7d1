package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/terrace-cache/terrace/internal/reason"
)

const (
	// bufferSize takes a body of 16 KiB and its head in one read.
	bufferSize = 20 << 10
	maxInterim = 16
	// patience is how long a wait lasts before it is worth watching the client.
	patience = 250 * time.Millisecond
)

// buffers belong to exchanges, so that idle connections hold none.
var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// exchange sends the request on c and reads up to the final head. Whatever
// happens, c belongs to the response until it is detached.
func (r *Response) exchange(c *conn, request *Request, pooled bool) error {
	if err := r.attach(c); err != nil {
		return err
	}
	if err := r.sendHead(request, pooled); err != nil {
		return err
	}
	if request.hasBody() {
		r.upload = startUpload(r, request)
	}
	for range maxInterim + 1 {
		h, err := r.decoder.readHead(request.Method)
		if err != nil {
			return err
		}
		if h.status == http.StatusRequestTimeout && !h.persistent && pooled && !r.informed && request.replayable() {
			// Some servers say this as they close an idle connection, and it can cross the request.
			r.dropped = true
			return errStale
		}
		if h.status >= http.StatusOK || h.status == http.StatusSwitchingProtocols {
			return r.accept(h, request)
		}
		r.informed = true
		if request.Interim != nil {
			request.Interim(h.status, h.fields)
		}
	}
	return invalid("it has more than %d interim responses", maxInterim)
}

func (r *Response) attach(c *conn) error {
	r.buffer = buffers.Get().(*[bufferSize]byte)
	r.decoder = decoder{source: r, buf: r.buffer[:]}
	r.heard = false
	r.mu.Lock()
	defer r.mu.Unlock()
	r.conn = c
	return r.aborted
}

func (r *Response) sendHead(request *Request, pooled bool) (err error) {
	c, timeout := r.conn, r.server.stallTimeout
	head := request.appendHead(r.buffer[:0], &r.server.settings)
	r.asked = clock()
	switch {
	case pooled && !c.secure && !request.hasBody():
		c.wakeBy(r.nextWake(r.asked, r.server.responseTimeout), r.asked)
		err = c.ask(head, timeout)
	case pooled && !c.quiet():
		err = errStale
	default:
		err = c.send(head, timeout)
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fail(reason.OriginTimeout, "it took no more of the request for %v (stall_timeout)", timeout)
	case pooled:
		return errStale
	}
	return r.explain(err)
}

func (r *Response) accept(h head, request *Request) error {
	if h.status == http.StatusSwitchingProtocols {
		if !request.Header.Has("Upgrade") || !h.fields.Has("Upgrade") {
			return invalid("101 without an Upgrade in both request and response")
		}
		if r.upload != nil && !r.upload.complete() {
			return invalid("101 before the end of the request's body")
		}
		h.persistent = false
	}
	if r.upload != nil {
		r.upload.answered.Store(true)
	}
	r.Status, r.Header, r.Length = h.status, h.fields, h.length
	r.reusable = h.persistent && !request.taintsConnection()
	return nil
}

// receive reads from the connection. The head has response_timeout in all, and
// each wait for the body has stall_timeout. Neither runs during an upload.
func (r *Response) receive(p []byte) (int, error) {
	now := clock()
	since, limit := now, r.server.stallTimeout
	if r.Status == 0 {
		since, limit = r.asked, r.server.responseTimeout
	}
	for ; ; now = clock() {
		if r.newContext != nil && now-since >= patience {
			r.watch()
		}
		left := limit
		if r.upload != nil {
			left += max(r.upload.activeUntil(now)-since, 0)
		}
		if now-since >= left {
			if r.Status == 0 {
				return 0, fail(reason.OriginTimeout, "no response within %v (response_timeout)", limit)
			}
			return 0, fail(reason.OriginTimeout, "the body stalled for %v (stall_timeout)", limit)
		}
		r.conn.wakeBy(r.nextWake(since, left), now)
		n, err := r.conn.Read(p)
		if n > 0 {
			r.heard = true
			return n, nil
		}
		if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return 0, r.explain(err)
		}
	}
}

func (r *Response) nextWake(since instant, limit time.Duration) instant {
	if r.newContext != nil {
		return since + min(limit, patience)
	}
	return since + limit
}

// explain replaces a socket's error by its cause, where that is known better.
func (r *Response) explain(err error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.aborted != nil {
		return r.aborted
	}
	if r.decoder.framing == byClose && r.conn.socket.ended {
		// Anyone on the path can cut a TCP stream short (RFC 9112 §9.8).
		return fmt.Errorf("a body without a length ended with no TLS closure alert: %w", io.ErrUnexpectedEOF)
	}
	return err
}

func (r *Response) watch() {
	ctx := r.newContext()
	r.newContext = nil
	r.stopWatching = context.AfterFunc(ctx, func() { r.abort(errClientGone) })
}

func (r *Response) unwatch() {
	if r.stopWatching != nil {
		r.stopWatching()
	}
}

// abort ends the exchange from any goroutine. The first cause stands.
func (r *Response) abort(cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.aborted == nil {
		r.aborted = cause
	}
	if r.conn != nil {
		r.conn.close()
	}
}

// abandon closes the connection of a failed exchange, and tells how far that got.
func (r *Response) abandon(err error) progress {
	r.detach()
	switch {
	case r.informed || !originsFault(err):
		return final
	case !r.heard && Reason(err) == reason.OriginDown:
		r.dropped = true
		return dropped
	}
	return unanswered
}

// detach gives up the connection: to the pool if nothing is left of this exchange on it.
func (r *Response) detach() {
	reuse := r.reusable && r.decoder.atBoundary()
	if r.upload != nil {
		reuse = reuse && r.upload.complete()
		r.upload.stop()
	}
	if c, intact := r.disown(); reuse && intact {
		r.server.pool.put(c)
	} else {
		c.close()
	}
}

// disown puts the connection out of abort's reach, and frees the buffer.
func (r *Response) disown() (c *conn, intact bool) {
	buffers.Put(r.buffer)
	r.buffer = nil
	r.decoder = decoder{trailer: r.decoder.trailer, err: errInterrupted}
	r.mu.Lock()
	defer r.mu.Unlock()
	c, r.conn = r.conn, nil
	return c, r.aborted == nil
}
