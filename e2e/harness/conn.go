package harness

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"time"
)

// Conn is a raw connection, for what an HTTP client or server would not send. Its deadline is Patience after the last call.
type Conn struct {
	net.Conn
	// Reader has what was received and not yet read. Conn's own Read goes through it.
	Reader *bufio.Reader

	t testing.TB
}

// Dial opens a raw connection to the proxy's port.
func (n *Node) Dial() *Conn {
	n.t.Helper()
	return Dial(n.t, n.Addr)
}

// Exchange sends raw bytes on a new connection, and reads one response.
func (n *Node) Exchange(request string) *Response {
	n.t.Helper()
	conn := n.Dial()
	defer conn.Close()
	method, _, _ := strings.Cut(request, " ")
	return conn.Send(request).Response(method)
}

// Dial opens a raw connection.
func Dial(t testing.TB, address string) *Conn {
	t.Helper()
	conn, err := net.DialTimeout("tcp", address, Patience)
	must(t, err)
	return NewConn(t, conn)
}

// NewConn wraps an open connection, such as a TLS one, and closes it when the test ends.
func NewConn(t testing.TB, conn net.Conn) *Conn {
	t.Cleanup(func() { conn.Close() })
	c := &Conn{Conn: conn, Reader: bufio.NewReader(conn), t: t}
	c.renew()
	return c
}

// Head joins the lines of a message head with CRLF, and ends it with an empty one.
func Head(lines ...string) string { return strings.Join(lines, "\r\n") + "\r\n\r\n" }

// RawGet returns the bytes of a plain GET on Host.
func RawGet(target string, header ...string) string {
	return Head(append([]string{"GET " + target + " HTTP/1.1", "Host: " + Host}, header...)...)
}

func (c *Conn) renew() { _ = c.SetDeadline(time.Now().Add(Patience)) }

func (c *Conn) Read(p []byte) (int, error) { return c.Reader.Read(p) }

// Send writes text. It ignores an error, since a server may answer and close before it has read everything.
func (c *Conn) Send(text string) *Conn {
	c.renew()
	_, _ = io.WriteString(c.Conn, text)
	return c
}

// CloseWrite half-closes the connection.
func (c *Conn) CloseWrite() { _ = c.Conn.(interface{ CloseWrite() error }).CloseWrite() }

// Response reads the next response, also a 1xx, to a request with this method. A failure is in its Err.
func (c *Conn) Response(method string) *Response {
	c.renew()
	r := &Response{t: c.t, label: "raw " + method, Header: http.Header{}, Stream: http.NoBody, cancel: func() {}}
	r.take(http.ReadResponse(c.Reader, &http.Request{Method: method}))
	return r.ReadBody()
}

// Request reads the next request's head, on the side of a raw origin. It is nil once the node has closed.
func (c *Conn) Request() *http.Request {
	c.renew()
	r, _ := http.ReadRequest(c.Reader)
	return r
}

// Rest returns all that arrives until the other side closes, and fails the test if it does not close.
func (c *Conn) Rest() string {
	c.t.Helper()
	c.renew()
	rest, err := io.ReadAll(c.Reader)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Errorf("the connection is still open after %s, having brought %s", Patience, abridge(string(rest)))
	}
	return string(rest)
}

// Listen runs a raw server, such as a misbehaving origin or Memcached, and returns its
// address. Each connection has a goroutine, and is closed when serve returns.
func Listen(t testing.TB, serve func(*Conn)) string {
	t.Helper()
	listener, err := net.Listen("tcp", anyPort)
	must(t, err)
	accept(t, listener, func(conn net.Conn) {
		c := &Conn{Conn: conn, Reader: bufio.NewReader(conn), t: t}
		c.renew()
		serve(c)
	})
	return listener.Addr().String()
}

// accept serves a listener until the test ends, and then closes its connections and waits for their goroutines.
func accept(t testing.TB, listener net.Listener, serve func(net.Conn)) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() {
				defer conn.Close()
				defer context.AfterFunc(ctx, func() { conn.Close() })()
				serve(conn)
			})
		}
	})
	t.Cleanup(func() {
		listener.Close()
		cancel()
		running.Wait()
	})
}
