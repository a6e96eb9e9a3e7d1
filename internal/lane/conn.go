package lane

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/h2"
	"github.com/terrace-cache/terrace/internal/proxyproto"
)

// conn is one client's connection, and belongs to the goroutine that serves it.
type conn struct {
	server *Server
	socket net.Conn
	// stream carries HTTP: it is the socket, or TLS over it.
	stream net.Conn
	direct *direct
	peer   netip.Addr
	secure bool
	phase  atomic.Int32
	// streams is set once the lane speaks HTTP/2 on the connection.
	streams atomic.Pointer[h2.Conn]

	// work is nil while nothing has arrived, which keeps idle connections small.
	work                        *workspace
	readDeadline, writeDeadline deadline
	// searched is how much of the next head has been seen, and spareBreaks how many bytes of line breaks may come before it.
	searched, spareBreaks int
}

// The phases of a connection, as far as a drain must know them.
const (
	phaseNew = iota
	phaseBusy
	phaseIdle
)

// hurry makes a connection that waits for a request end soon. A new one gets a
// moment, since its client would not know to try again.
func (c *conn) hurry() {
	if streams := c.streams.Load(); streams != nil {
		streams.Drain()
	}
	switch c.phase.Load() {
	case phaseNew:
		_ = c.socket.SetReadDeadline(time.Now().Add(time.Second))
	case phaseIdle:
		_ = c.socket.SetReadDeadline(longAgo)
	}
}

func (c *conn) serve(secure *tls.Config) {
	defer func() {
		if cause := recover(); cause != nil {
			c.server.logPanic(cause)
		}
		_ = c.socket.Close()
	}()
	if err := c.open(secure); err != nil {
		c.server.Log.Debug("cannot open a connection", zap.Stringer("peer", c.peer), zap.Error(err))
		return
	}
	session, _ := c.stream.(*tls.Conn)
	switch {
	case session != nil && session.ConnectionState().NegotiatedProtocol == "h2":
		c.serveHTTP2(session)
	case c.server.HitLane:
		c.run()
	default:
		c.phase.Store(phaseBusy)
		c.work = workspaces.Get().(*workspace)
		c.lend(c.server.keeper, &loan{remaining: unlimited})
	}
	_ = c.stream.Close()
}

func (c *conn) serveHTTP2(session *tls.Conn) {
	s := c.server
	c.phase.Store(phaseBusy)
	if !s.HitLane {
		_ = c.socket.SetReadDeadline(time.Time{})
		if s.keeper.give(session) {
			<-session.NetConn().(*underTLS).closed
		}
		return
	}
	streams := h2.New(session, h2.Options{Handler: s.Handler, Clients: &s.Clients, Peer: c.peer, OnPanic: s.logPanic})
	if c.streams.Store(streams); s.draining.Load() {
		streams.Drain()
	}
	err := streams.Serve()
	s.Log.Debug("an HTTP/2 connection ended", zap.Stringer("peer", c.peer), zap.Error(err))
	if !session.NetConn().(*underTLS).broken.Load() {
		linger(session)
		c.lingerWhileSending()
	}
}

// lingerWhileSending keeps the socket open until the kernel has sent the last response.
// A closed one would answer an HTTP/2 client's window updates with a reset.
func (c *conn) lingerWhileSending() {
	// A client that is gone never takes the last few frames.
	const farewell = 1 << 10
	limit := time.Now().Add(c.server.Clients.StallTimeout.Std())
	for left := unsent(c.socket); left > farewell && time.Now().Before(limit) && discardBriefly(c.socket); {
		if now := unsent(c.socket); now < left {
			left, limit = now, time.Now().Add(c.server.Clients.StallTimeout.Std())
		}
	}
}

// open reads what comes before HTTP, within the first request's header timeout.
func (c *conn) open(secure *tls.Config) error {
	c.stream = c.socket
	if address, ok := c.socket.RemoteAddr().(*net.TCPAddr); ok {
		c.peer = address.AddrPort().Addr().Unmap()
	}
	limit := time.Now().Add(c.server.Clients.HeaderTimeout.Std())
	_ = c.socket.SetReadDeadline(limit)
	if c.server.SendsProxyHeader(c.peer) {
		client, err := proxyproto.Read(c.socket)
		if err != nil {
			c.server.Log.Warn("a trusted proxy sent no valid PROXY header", zap.Stringer("peer", c.peer), zap.Error(err))
			return err
		}
		if client.IsValid() {
			c.peer = client.Addr().Unmap()
		}
	}
	if secure == nil {
		c.direct = newDirect(c)
		return nil
	}
	limitUnsent(c.socket, writeStep)
	session := tls.Server(newUnderTLS(c.socket, c.peer), secure)
	c.stream, c.secure = session, true
	_ = c.socket.SetWriteDeadline(limit)
	err := session.Handshake()
	if wrong, ok := errors.AsType[tls.RecordHeaderError](err); ok && wrong.Conn != nil && 'A' <= wrong.RecordHeader[0] && wrong.RecordHeader[0] <= 'Z' {
		// No TLS record begins with a letter, and every method does.
		_, _ = io.WriteString(c.socket, notTLS)
		linger(c.socket)
	}
	_ = c.socket.SetWriteDeadline(time.Time{})
	return err
}

const notTLS = "HTTP/1.1 400 Bad Request\r\nConnection: close\r\n" +
	"Content-Type: text/plain; charset=utf-8\r\nContent-Length: 24\r\n\r\nThis port speaks HTTPS.\n"

func (s *Server) logPanic(cause any) {
	s.Log.Error("a request panicked", zap.Any("cause", cause), zap.StackSkip("stack", 2))
}
