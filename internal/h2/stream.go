package h2

import (
	"context"
	"errors"
	"os"
	"sync"
	"time"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/wire"
)

var errClosed = errors.New("the stream has been closed")

// stream is one request and its response. Conn.mu guards all of it but request.
type stream struct {
	conn     *Conn
	id       uint32
	request  wire.Request
	headSize int
	// upload is nil if the request ended with its head.
	upload *upload

	// wake is signalled when anything that the stream may wait for has changed.
	wake   sync.Cond
	closed bool
	window int64
	// patience is how much longer the stream may wait to send.
	patience time.Duration
	ctx      context.Context
	cancel   context.CancelFunc

	started, succeeded, headOnly, answered bool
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
		c.handlerReturned(s)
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

// await waits until ready holds, for no longer than limit.
func (s *stream) await(limit time.Duration, ready func() bool) error {
	if c := s.conn; !s.closed && !ready() {
		late := false
		defer time.AfterFunc(limit, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			late = true
			s.wake.Broadcast()
		}).Stop()
		for ; !s.closed && !ready(); s.wake.Wait() {
			if late {
				return os.ErrDeadlineExceeded
			}
			// The client may be waiting for what is queued, another stream's too.
			c.flush()
		}
	}
	if s.closed {
		return errClosed
	}
	return nil
}
