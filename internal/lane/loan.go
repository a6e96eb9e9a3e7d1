package lane

import (
	"io"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/terrace-cache/terrace/internal/wire"
)

const unlimited = math.MaxInt64

// loan is a connection as net/http sees it: it ends after so many bytes, and
// each of its reads and writes has a deadline.
type loan struct {
	net.Conn
	conn *conn
	// last means that the connection ends with the first request.
	last     bool
	returned chan bool
	// uploading is set if a request was answered before its body had all come.
	uploading atomic.Bool

	// reading is held for a whole Read, and guards the connection's input.
	reading sync.Mutex
	// head, if any, is read first, and does not count toward remaining.
	head      []byte
	remaining int64

	mu sync.Mutex
	// deadline is the one that net/http has set for reading.
	deadline time.Time
	// idle is set while net/http is between requests.
	idle, switched, closed bool
	// inBody is set while a request's body is still to be read to its end.
	inBody bool
}

// lend serves the connection through net/http until that closes the loan. It
// reports whether the lane can go on.
func (c *conn) lend(to *httpServer, l *loan) bool {
	l.Conn, l.conn, l.returned = c.stream, c, make(chan bool, 1)
	if c.direct != nil {
		limitUnsent(c.socket, writeStep)
		defer limitUnsent(c.socket, 0)
	}
	if !to.give(l) || !<-l.returned {
		if l.uploading.Load() {
			// net/http lingers in only some of these cases.
			linger(c.stream)
		}
		return false
	}
	l.reading.Lock()
	defer l.reading.Unlock()
	c.readDeadline, c.writeDeadline = 0, 0
	_ = c.socket.SetWriteDeadline(time.Time{})
	return l.remaining == 0
}

// forOneRequest reports whether the lane waits to have the connection back, or to close it.
func (l *loan) forOneRequest() bool { return l.conn.server.HitLane }

func (l *loan) Read(p []byte) (n int, err error) {
	l.reading.Lock()
	defer l.reading.Unlock()
	// While a handler runs, net/http reads one byte to learn whether the client has left.
	watching := len(p) == 1
	if !l.beginRead(watching) {
		return 0, io.EOF
	}
	work := l.conn.work
	switch {
	case len(l.head) > 0:
		n = copy(p, l.head)
		l.head = l.head[n:]
		return n, nil
	case l.remaining == 0 && !watching:
		return 0, io.EOF
	case l.remaining == 0:
		// What comes next is the lane's, so it is only put by.
		if len(work.unread()) == 0 {
			n, err = l.Conn.Read(work.room())
			work.end += n
		}
		return 0, err
	}
	p = p[:min(int64(len(p)), l.remaining)]
	if len(work.unread()) > 0 {
		n = copy(p, work.unread())
		work.start += n
	} else {
		n, err = l.Conn.Read(p)
	}
	l.remaining -= int64(n)
	return n, err
}

// beginRead sets the deadline for a read, and reports whether there may be one.
func (l *loan) beginRead(watching bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || l.idle && l.forOneRequest() {
		return false
	}
	deadline := l.deadline
	// A read of a body is also for one byte if net/http's buffer is all but full.
	if deadline.IsZero() && (!watching || l.inBody) && !l.switched {
		deadline = time.Now().Add(l.conn.server.Clients.StallTimeout.Std())
	}
	_ = l.Conn.SetReadDeadline(deadline)
	return true
}

func (l *loan) Write(p []byte) (int, error) { return l.conn.write(p) }

func (l *loan) SetReadDeadline(deadline time.Time) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return net.ErrClosed
	}
	// net/http sets a deadline when a body has ended, and at no time before.
	l.deadline, l.inBody = deadline, false
	return l.Conn.SetReadDeadline(deadline)
}

func (l *loan) SetDeadline(deadline time.Time) error { return l.SetReadDeadline(deadline) }

// SetWriteDeadline does nothing, since Write has its own.
func (l *loan) SetWriteDeadline(time.Time) error { return nil }

func (l *loan) CloseWrite() error { return wire.CloseWrite(l.Conn) }

// Close gives the connection back. It is fit for more only if net/http had
// finished a request and meant to keep it open.
func (l *loan) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.closed {
		l.closed = true
		l.returned <- l.idle && l.forOneRequest() && !l.last
	}
	return nil
}

func (l *loan) beginBody() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inBody = true
}

func (l *loan) setIdle(idle bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.idle = idle
}

// switchProtocols lifts the limits of HTTP from a hijacked connection.
func (l *loan) switchProtocols() {
	l.reading.Lock()
	defer l.reading.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remaining, l.switched = unlimited, true
}
