package lane

import (
	"context"
	"time"
)

// watch notices that a client has left while its request waits. It reads at
// most one byte, and keeps that apart from the buffer that the request lies in.
type watch struct {
	conn   *conn
	ctx    context.Context
	cancel context.CancelFunc
	done   chan struct{}
	next   [1]byte
	read   int
}

func startWatch(c *conn) *watch {
	w := &watch{conn: c, done: make(chan struct{})}
	w.ctx, w.cancel = context.WithCancel(context.Background())
	if len(c.work.unread()) > 0 {
		// The client has sent more requests, and may well have closed its half.
		close(w.done)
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

func (w *watch) stop() {
	c := w.conn
	c.readDeadline = 0
	_ = c.socket.SetReadDeadline(longAgo)
	<-w.done
	w.cancel()
	c.work.end += copy(c.work.room(), w.next[:w.read])
}
