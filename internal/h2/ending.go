package h2

import (
	"errors"
	"math"
	"time"

	"golang.org/x/net/http2"
)

// crossingTime is how long requests that crossed a warning are still taken, unless the client shows that it has read it.
const crossingTime = time.Second

// Drain tells the client to send no more requests, and ends the connection after those that it has sent.
func (c *Conn) Drain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.warn()
}

// warn is the first of the two steps of RFC 9113 §6.8.
func (c *Conn) warn() {
	if c.warned || c.draining {
		return
	}
	c.warned = true
	_ = c.framer.WriteGoAway(math.MaxInt32, http2.ErrCodeNo, nil)
	_ = c.framer.WritePing(false, [8]byte{})
	c.flush()
	c.idle.Reset(crossingTime)
}

func (c *Conn) drain() {
	if c.draining {
		return
	}
	c.draining = true
	_ = c.framer.WriteGoAway(c.lastUsed, http2.ErrCodeNo, nil)
	c.flush()
	if c.handlers == 0 {
		c.stopReading()
	}
}

func (c *Conn) stopReading() { _ = c.session.SetReadDeadline(time.Now()) }

// checkIdle runs once an idle timeout, so that no request has a timer to move.
func (c *Conn) checkIdle() {
	c.mu.Lock()
	defer c.mu.Unlock()
	left := c.Clients.IdleTimeout.Std()
	if c.handlers == 0 {
		left -= time.Since(c.idleSince)
	}
	switch {
	case c.warned || c.draining:
		c.drain()
	case left <= 0:
		c.warn()
	default:
		c.idle.Reset(left)
	}
}

func (c *Conn) handlerReturned(s *stream) {
	c.heads -= s.headSize
	if c.handlers--; c.handlers > 0 {
		return
	}
	c.idleSince = time.Now()
	if c.draining {
		c.stopReading()
	}
}

// fault is a client's breach of the protocol that ends its connection.
type fault struct {
	code  http2.ErrCode
	cause string
}

func (f fault) Error() string { return f.cause }

// end closes every stream, and tells the client if it was at fault.
func (c *Conn) end(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.draining = true
	c.idle.Stop()
	for _, s := range c.streams {
		s.close()
	}
	if f, ok := errors.AsType[fault](err); ok {
		_ = c.framer.WriteGoAway(c.lastUsed, f.code, []byte(f.cause))
	}
	c.flush()
}
