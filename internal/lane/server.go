// Package lane serves client connections, and feeds their requests to one wire.Handler.
//
// The hit lane reads each HTTP/1 request head itself. It answers a plain
// HTTP/1.1 GET or HEAD, with no allocation, and lends the connection to
// net/http for anything else. Two parsers on one connection invite request
// smuggling, so they never both look for a request's end:
//
//   - If the head is strictly well-formed and declares at most one plain
//     Content-Length, net/http is given exactly that request's bytes, and the
//     lane goes on after them.
//   - Any other request is its connection's last.
//
// An HTTP/2 connection belongs to package h2. If the lane is off, every connection belongs to net/http alone.
package lane

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/wire"
)

// Options configure a Server.
type Options struct {
	Handler wire.Handler
	Clients config.Clients
	HitLane bool
	// SendsProxyHeader reports whether a peer opens its connections with the PROXY protocol.
	SendsProxyHeader func(netip.Addr) bool
	Log              *zap.Logger
}

// Server serves any number of listeners.
type Server struct {
	Options
	// borrower is lent connections for one request, and keeper gets them for
	// good. They are apart because the first must go on accepting during a drain.
	borrower, keeper *httpServer

	draining atomic.Bool
	refused  atomic.Uint64
	refusing chan struct{}
	running  sync.WaitGroup

	mu        sync.Mutex
	listeners []net.Listener
	conns     map[*conn]struct{}
}

// NewServer returns a server with no listeners.
func NewServer(options Options) *Server {
	const refusalsAtOnce = 256
	s := &Server{Options: options, conns: map[*conn]struct{}{}, refusing: make(chan struct{}, refusalsAtOnce)}
	s.borrower, s.keeper = s.startHTTPServer(), s.startHTTPServer()
	return s
}

// Listen starts to serve the listener's connections, through TLS if secure is not nil.
func (s *Server) Listen(listener net.Listener, secure *tls.Config) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners = append(s.listeners, listener)
	s.running.Go(func() { s.accept(listener, secure) })
}

// Connections returns how many are open, and how many were refused at the limit.
func (s *Server) Connections() (open int64, refused uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(len(s.conns)), s.refused.Load()
}

func (s *Server) accept(listener net.Listener, secure *tls.Config) {
	for {
		socket, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			// Most likely no descriptor is free. Clients wait in the backlog meanwhile.
			s.Log.Error("cannot accept a connection", zap.Error(err))
			time.Sleep(50 * time.Millisecond)
		case !s.start(socket, secure):
			s.refuse(socket, secure == nil)
		}
	}
}

func (s *Server) start(socket net.Conn, secure *tls.Config) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.conns) >= s.Clients.MaxConnections {
		return false
	}
	c := &conn{server: s, socket: socket}
	s.conns[c] = struct{}{}
	s.running.Go(func() {
		c.serve(secure)
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.conns, c)
	})
	return true
}

const refusal = "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nRetry-After: 1\r\n" +
	"Content-Type: text/plain; charset=utf-8\r\nContent-Length: 22\r\n\r\nToo many connections.\n"

// refuse says why where that is cheap, and closes the connection.
func (s *Server) refuse(socket net.Conn, plaintext bool) {
	s.refused.Add(1)
	s.Log.Warn("refused a connection: clients.max_connections is reached")
	if plaintext {
		select {
		case s.refusing <- struct{}{}:
			s.running.Go(func() {
				_, _ = io.WriteString(socket, refusal)
				linger(socket)
				_ = socket.Close()
				<-s.refusing
			})
			return
		default:
		}
	}
	_ = socket.Close()
}

// linger lets the client read what it was sent: closing a socket that has
// unread input resets it, which can destroy that (RFC 9112 §9.6).
func linger(socket net.Conn) {
	_ = wire.CloseWrite(socket)
	discardBriefly(socket)
}

// discardBriefly reports whether the client is still there.
func discardBriefly(socket net.Conn) bool {
	_ = socket.SetReadDeadline(time.Now().Add(500 * time.Millisecond))
	_, err := io.Copy(io.Discard, socket)
	return errors.Is(err, os.ErrDeadlineExceeded)
}

// Shutdown stops accepting, and lets responses in progress finish. When ctx
// ends it cuts off the rest, and returns how many connections those were.
func (s *Server) Shutdown(ctx context.Context) (cut int) {
	s.draining.Store(true)
	s.mu.Lock()
	for _, listener := range s.listeners {
		_ = listener.Close()
	}
	for c := range s.conns {
		c.hurry()
	}
	s.mu.Unlock()

	defer s.borrower.close()
	defer s.keeper.close()
	drained := make(chan struct{})
	go func() {
		_ = s.keeper.server.Shutdown(ctx)
		s.running.Wait()
		close(drained)
	}()
	select {
	case <-drained:
		return 0
	case <-ctx.Done():
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		// Close takes effect at once, but on the lane it returns only when the request does.
		_ = wire.CloseWrite(c.socket)
		go func() { _ = c.socket.Close() }()
	}
	return len(s.conns)
}
