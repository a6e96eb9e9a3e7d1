package origin

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"syscall"
	"time"
)

// instant is a reading of the monotonic clock, which costs half as much as time.Now.
type instant = time.Duration

var epoch = time.Now()

func clock() instant { return time.Since(epoch) }

// stream is a connection as HTTP sees it: a socket, or TLS on one.
type stream interface {
	io.ReadWriter
	CloseWrite() error
}

// conn is one connection to an origin.
type conn struct {
	stream
	socket *socket
	secure bool
	// readBy and writeBy are the deadlines in force. Moving one costs a timer
	// operation, so they outlast exchanges for as long as they can.
	readBy, writeBy instant
	idleSince       instant

	// unsent and stale belong to one call of sendStep, which is bound once to spare an allocation.
	unsent   []byte
	stale    bool
	sendStep func(fd uintptr) bool
}

func newConn(tcp *net.TCPConn) (*conn, error) {
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil, err
	}
	c := &conn{socket: &socket{TCPConn: tcp, raw: raw}, stream: tcp}
	c.sendStep = c.checkAndSend
	return c, nil
}

// secureWith puts TLS on the connection. The caller shakes hands.
func (c *conn) secureWith(cfg *tls.Config) *tls.Conn {
	client := tls.Client(c.socket, cfg)
	c.stream, c.secure = client, true
	return client
}

// close says no goodbye in TLS, which could block.
func (c *conn) close() { _ = c.socket.Close() }

// wakeBy makes reads return no later than at. They may return sooner.
func (c *conn) wakeBy(at, now instant) {
	if c.readBy <= now || c.readBy > at {
		c.readBy = at
		_ = c.socket.SetReadDeadline(epoch.Add(at)) // fails only if closed, as the read then will
	}
}

// send writes p, and gives up after timeout or slightly more.
func (c *conn) send(p []byte, timeout time.Duration) error {
	if at := clock() + timeout; c.writeBy < at {
		c.writeBy = at + timeout/8
		_ = c.socket.SetWriteDeadline(epoch.Add(c.writeBy)) // fails only if closed, as the write then will
	}
	_, err := c.Write(p)
	return err
}

// quiet reports whether the connection is open and has nothing to read, in the socket or inside TLS.
func (c *conn) quiet() bool {
	var from io.Reader = c.socket
	if c.secure {
		from = c.stream
	}
	c.socket.polling = true
	_, err := from.Read(c.socket.scrap[:])
	c.socket.polling = false
	return errors.Is(err, syscall.EAGAIN)
}

// ask sends a head on a plain connection that has been idle, and waits until
// the answer can be read or the read deadline has passed.
//
// A Write and a Read would cost three system calls, since Read first tries the
// socket, in vain, and only then waits. Here that first try comes before the
// write, where it serves as the check that the connection is still quiet.
func (c *conn) ask(head []byte, timeout time.Duration) error {
	c.unsent, c.stale = head, false
	_ = c.socket.raw.Read(c.sendStep) // the read that follows meets the same error
	unsent := c.unsent
	c.unsent = nil
	// The step does not run at all if the deadline had just passed.
	if c.stale || len(unsent) == len(head) && !c.quiet() {
		return errStale
	}
	if len(unsent) > 0 {
		return c.send(unsent, timeout)
	}
	return nil
}

// checkAndSend returns false to be called again once the socket is readable.
func (c *conn) checkAndSend(fd uintptr) bool {
	if len(c.unsent) == 0 {
		return true
	}
	if _, err := syscall.Read(int(fd), c.socket.scrap[:]); !errors.Is(err, syscall.EAGAIN) {
		c.stale = true
		return true
	}
	n, _ := syscall.Write(int(fd), c.unsent) // an error leaves the rest to send, which reports it
	c.unsent = c.unsent[max(n, 0):]
	return len(c.unsent) > 0
}

// socket is a TCP connection that can also be read without waiting, even from beneath TLS.
type socket struct {
	*net.TCPConn
	raw syscall.RawConn
	// polling makes Read fail with EAGAIN rather than wait. TLS takes that for temporary.
	polling bool
	// ended says that TLS met the end of the TCP stream, so that no closure alert came first.
	ended bool
	scrap [1]byte
}

func (s *socket) Read(p []byte) (int, error) {
	if s.polling {
		return s.poll(p)
	}
	n, err := s.TCPConn.Read(p)
	s.ended = errors.Is(err, io.EOF)
	return n, err
}

func (s *socket) poll(p []byte) (n int, err error) {
	if closed := s.raw.Control(func(fd uintptr) { n, err = syscall.Read(int(fd), p) }); closed != nil {
		return 0, closed
	}
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return max(n, 0), err
}
