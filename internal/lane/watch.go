package lane

import (
	"context"
	"time"
)

// watch notices that a client has left while its request waits.
type watch struct {
	conn   *conn
	ctx    context.Context
	cancel context.CancelFunc
	done   chan struct{}
	// next is what was read, apart from the buffer that the request lies in.
	next [1]byte
	read int
}

func startWatch(c *conn) *watch {
	w := &watch{conn: c, done: make(chan struct{})}
	w.ctx, w.cancel = context.WithCancel(context.Background())
	if len(c.work.unread()) > 0 {
		// The client has sent more requests, and may well have closed its half.
		close(w.done)
		return w
	}
	if c.direct != nil {
		go w.poll()
		return w
	}
	c.readDeadline = 0
	_ = c.socket.SetReadDeadline(time.Time{})
	go func() {
		defer close(w.done)
		if w.read, _ = c.stream.Read(w.next[:]); w.read == 0 {
			w.cancel()
		}
	}()
	return w
}

// poll stands in for a read, which a direct connection does not allow during a request.
func (w *watch) poll() {
	defer close(w.done)
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
		select {
		case <-w.ctx.Done():
			return
		case <-time.After(pause):
		}
		if left, sent := w.conn.direct.peek(); left {
			w.cancel()
		} else if sent {
			return
		}
	}
}

func (w *watch) stop() {
	c := w.conn
	w.cancel()
	if c.direct == nil {
		c.readDeadline = 0
		_ = c.socket.SetReadDeadline(longAgo)
	}
	<-w.done
	c.work.end += copy(c.work.room(), w.next[:w.read])
}
