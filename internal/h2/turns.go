package h2

import (
	"slices"
	"time"

	"golang.org/x/net/http2"
)

// awaitTurn waits until the stream may queue a frame of its body, and resets it if the client stalls.
func (s *stream) awaitTurn() error {
	c := s.conn
	for !s.closed {
		var err error
		if s.window <= 0 {
			err = s.awaitClient(func() bool { return s.window > 0 })
		}
		if err == nil && (len(c.line) > 0 || !c.takesBodies()) {
			err = s.waitInLine()
		}
		if err != nil {
			if !s.closed {
				c.reset(s.id, http2.ErrCodeCancel)
			}
			return err
		}
		// New settings may have shrunk the window meanwhile.
		if s.window > 0 {
			return nil
		}
	}
	return errClosed
}

// awaitClient waits at the cost of the stream's patience.
func (s *stream) awaitClient(ready func() bool) error {
	began := time.Now()
	err := s.await(s.patience, ready)
	s.patience -= time.Since(began)
	return err
}

// credit restores patience for bytes that the client has taken, all of it for batchSize.
// So windows that trickle do not keep a response alive.
func (s *stream) credit(taken int64) {
	stall := s.conn.Clients.StallTimeout.Std()
	s.patience = min(stall, s.patience+stall/batchSize*time.Duration(min(taken, batchSize)))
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
		before := c.sent
		err := s.awaitClient(func() bool { return c.line[0] == s && c.takesBodies() })
		// While the line moves, the client has not stalled.
		if s.credit(c.sent - before); err == nil || s.closed || s.patience <= 0 {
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
