package h2

import (
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/http2"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/wire"
)

var errClosed = errors.New("the stream has been closed")

// stream is one request and its response. Conn.mu guards all of it but request.
type stream struct {
	conn    *Conn
	id      uint32
	request wire.Request
	// upload is nil if the request ended with its head.
	upload *upload

	// wake is signalled when anything that the stream may wait for has changed.
	wake   sync.Cond
	closed bool
	window int64
	ctx    context.Context
	cancel context.CancelFunc

	started, headOnly bool
	// owed is how much of a declared length is still to come, or wire.Unknown.
	owed    int64
	last    mark
	trailer header.List
}

func (s *stream) run(handler wire.Handler) {
	c := s.conn
	defer c.running.Done()
	growStack()
	defer func() {
		cause := recover()
		if cause != nil {
			c.OnPanic(cause)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		s.finish(cause == nil)
		c.handlerReturned()
	}()
	c.mu.Lock()
	wanted := !s.closed
	c.mu.Unlock()
	if wanted {
		handler.Serve(s, &s.request)
	}
}

// close ends the stream on this side, and whatever waits on it.
func (s *stream) close() {
	s.closed = true
	delete(s.conn.streams, s.id)
	s.wake.Broadcast()
	if s.cancel != nil {
		s.cancel()
	}
	if s.upload != nil {
		s.upload.discard()
	}
}

// await waits until ready holds, for as long as a client may stall.
func (s *stream) await(ready func() bool) error {
	if c := s.conn; !s.closed && !ready() {
		c.flush()
		late := false
		defer time.AfterFunc(c.Clients.StallTimeout.Std(), func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			late = true
			s.wake.Broadcast()
		}).Stop()
		for ; !s.closed && !ready(); s.wake.Wait() {
			if late {
				return os.ErrDeadlineExceeded
			}
		}
	}
	if s.closed {
		return errClosed
	}
	return nil
}

// awaitTurn waits until the stream may queue a frame of its body, and resets it if the client stalls.
func (s *stream) awaitTurn() (err error) {
	c := s.conn
	for {
		err = s.await(func() bool { return s.window > 0 })
		if err == nil && (len(c.line) > 0 || !c.takesBodies()) {
			err = s.waitInLine()
		}
		// New settings may have shrunk the window meanwhile.
		if err != nil || s.window > 0 {
			break
		}
	}
	if err != nil && !s.closed {
		c.reset(s.id, http2.ErrCodeCancel)
	}
	return err
}

// waitInLine keeps a large body from starving the others on its connection.
func (s *stream) waitInLine() error {
	c := s.conn
	c.line = append(c.line, s)
	defer func() {
		at := slices.Index(c.line, s)
		c.line = slices.Delete(c.line, at, at+1)
		c.callNext()
	}()
	for {
		// While the line moves, the client has not stalled.
		turns := c.turns
		if err := s.await(func() bool { return c.line[0] == s && c.takesBodies() }); err == nil || s.closed || c.turns == turns {
			return err
		}
	}
}

func (c *Conn) takesBodies() bool { return c.window > 0 && c.out.size() < batchSize }

func (c *Conn) callNext() {
	if len(c.line) > 0 {
		c.line[0].wake.Broadcast()
	}
}
