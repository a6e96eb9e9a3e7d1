package lane

import (
	"net/http"
	"time"

	"github.com/terrace-cache/terrace/internal/wire"
)

// step is what a connection does once the lane has answered all that it can.
type step uint8

const (
	stepRead step = iota
	// stepHandOn leaves the next head, which is whole, to net/http.
	stepHandOn
	// stepLinger closes a connection that has unread input.
	stepLinger
	stepClose
)

// run serves requests until the connection is of no more use.
func (c *conn) run() {
	for {
		switch c.readAndAnswer() {
		case stepHandOn:
			if !c.handOn() || !c.rest() {
				return
			}
		case stepLinger:
			linger(c.stream)
			return
		default:
			return
		}
	}
}

// readAndAnswer serves requests until one needs more than the lane, or the connection ends.
func (c *conn) readAndAnswer() step {
	if c.direct != nil {
		return c.direct.readAndAnswer()
	}
	for c.takeWorkspace(); ; {
		if next := c.answerAll(); next != stepRead {
			return next
		}
		if c.fill() != nil {
			return stepClose
		}
	}
}

// answerAll answers the requests that have come, up to one that is not plain.
func (c *conn) answerAll() step {
	work := c.work
	request, response := &work.request, &work.response
	for text := c.nextHead(); text != ""; text = c.nextHead() {
		c.phase.Store(phaseBusy)
		form := parse(text, request)
		if !form.plain {
			return stepHandOn
		}
		work.start += len(text)
		request.Peer, request.TLS, request.Lane, request.Arrived = c.peer, c.secure, true, time.Now()
		*response = responder{conn: c, out: response.out[:0], headOnly: request.Method == http.MethodHead, closing: form.closing}

		c.server.Handler.Serve(response, request)
		if usable := response.finish(); !usable && len(work.unread()) > 0 {
			return stepLinger
		} else if !usable || !c.rest() {
			return stepClose
		}
	}
	return stepRead
}

// rest begins the wait for the next request, and reports whether there may be one.
func (c *conn) rest() bool {
	c.readDeadline.renew(c.socket.SetReadDeadline, c.server.Clients.IdleTimeout.Std())
	c.phase.Store(phaseIdle)
	return !c.server.draining.Load()
}

// handOn has net/http serve the request, and reports whether the connection can go on.
func (c *conn) handOn() bool {
	text := c.nextHead()
	form := parse(text, &c.work.request)
	if c.work.request.Method == http.MethodPost {
		// Old clients end a POST with a spare line break (RFC 9112 §2.2).
		c.spareBreaks = 2 * len(crlf)
	}
	if form.bodySize == wire.Unknown {
		return c.lend(c.server.borrower, &loan{remaining: unlimited, last: true})
	}
	l := &loan{remaining: int64(len(text)) + form.bodySize}
	if !form.hasHost && c.work.request.Method == "PURGE" {
		// Old releases of Magento name no host, which net/http would refuse.
		l.head = []byte(text[:len(text)-len(crlf)] + "Host: " + crlf + crlf)
		l.remaining = form.bodySize
		c.work.start += len(text)
	}
	return c.lend(c.server.borrower, l)
}
