package lane

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/wire"
)

// httpServer is a net/http server, and the listener through which it is given connections.
type httpServer struct {
	server  *http.Server
	arrived chan net.Conn
	closed  chan struct{}
	once    sync.Once
}

type connKey struct{}

func (s *Server) startHTTPServer() *httpServer {
	// What net/http would print is mostly about bad clients.
	errorLog, _ := zap.NewStdLogAt(s.Log, zap.DebugLevel)
	h := &httpServer{arrived: make(chan net.Conn), closed: make(chan struct{})}
	h.server = &http.Server{
		Handler:                      http.HandlerFunc(s.serveHTTP),
		DisableGeneralOptionsHandler: true,
		MaxHeaderBytes:               wire.MaxHead,
		ReadHeaderTimeout:            s.Clients.HeaderTimeout.Std(),
		IdleTimeout:                  s.Clients.IdleTimeout.Std(),
		HTTP2:                        &http.HTTP2Config{MaxConcurrentStreams: wire.MaxStreams, WriteByteTimeout: s.Clients.StallTimeout.Std()},
		ErrorLog:                     errorLog,
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, c)
		},
		ConnState: func(c net.Conn, state http.ConnState) {
			if l, lent := c.(*loan); lent {
				l.setIdle(state == http.StateIdle)
			}
		},
	}
	go func() { _ = h.server.Serve(h) }()
	return h
}

func (h *httpServer) give(c net.Conn) bool {
	select {
	case h.arrived <- c:
		return true
	case <-h.closed:
		return false
	}
}

func (h *httpServer) close() {
	_ = h.server.Close()
	_ = h.Close()
}

func (h *httpServer) Accept() (net.Conn, error) {
	select {
	case c := <-h.arrived:
		return c, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (h *httpServer) Close() error {
	h.once.Do(func() { close(h.closed) })
	return nil
}

func (h *httpServer) Addr() net.Addr { return &net.TCPAddr{} }

// serveHTTP puts a request of net/http's into the handler's terms.
func (s *Server) serveHTTP(w http.ResponseWriter, r *http.Request) {
	response := &httpResponder{server: s, writer: w, control: http.NewResponseController(w), request: r}
	request := &wire.Request{
		Method: r.Method, Target: originForm(r), Host: r.Host, Version: strings.TrimPrefix(r.Proto, "HTTP/"),
		Header: listOf(r.Header), Arrived: time.Now(),
	}
	request.Header.Del("Content-Length")
	request.Header.Del("Host")
	switch c := r.Context().Value(connKey{}).(type) {
	case *loan:
		response.loan, request.Peer, request.TLS = c, c.conn.peer, c.conn.secure
	case *tls.Conn:
		request.Peer, request.TLS = c.NetConn().(*underTLS).peer, true
	}
	if r.ContentLength != 0 {
		response.body = &requestBody{response: response}
		request.Body, request.Length = response.body, r.ContentLength
		request.Trailer = func() header.List { return listOf(r.Trailer) }
		if len(r.Trailer) > 0 {
			request.Header.Add("Trailer", strings.Join(slices.Sorted(maps.Keys(r.Trailer)), ", "))
		}
		_ = response.control.EnableFullDuplex()
		if response.loan != nil {
			response.loan.beginBody()
		}
	}

	defer func() {
		if response.body != nil {
			response.body.close()
			if response.loan != nil {
				response.loan.uploading.Store(!response.body.ended.Load())
			}
		}
		if cause := recover(); cause != nil {
			s.logPanic(cause)
		} else if response.started && !response.aborted {
			return
		}
		panic(http.ErrAbortHandler)
	}()
	s.Handler.Serve(response, request)
}

// originForm returns the target's bytes without the scheme and host of the absolute form.
func originForm(r *http.Request) string {
	if r.URL.Scheme == "" || r.URL.Host == "" {
		return r.RequestURI
	}
	_, rest, _ := strings.Cut(r.RequestURI, "://")
	start := strings.IndexAny(rest, "/?")
	switch {
	case start < 0:
		return "/"
	case rest[start] == '?':
		return "/" + rest[start:]
	}
	return rest[start:]
}

func listOf(fields http.Header) header.List {
	list := make(header.List, 0, len(fields)+1)
	for name, values := range fields {
		for _, value := range values {
			list.Add(name, value)
		}
	}
	slices.SortStableFunc(list, func(a, b header.Field) int { return strings.Compare(a.Name, b.Name) })
	return list
}

// requestBody may be read by a goroutine that outlives the handler.
type requestBody struct {
	response *httpResponder
	ended    atomic.Bool

	mu     sync.Mutex
	closed bool
}

func (b *requestBody) Read(p []byte) (int, error) {
	if !b.setDeadline(time.Now().Add(b.response.server.Clients.StallTimeout.Std())) {
		return 0, http.ErrBodyReadAfterClose
	}
	n, err := b.response.request.Body.Read(p)
	b.ended.Store(errors.Is(err, io.EOF))
	b.setDeadline(time.Time{})
	return n, err
}

// setDeadline bounds a read of HTTP/2, which has no loan to do it. It reports whether the body is open.
func (b *requestBody) setDeadline(deadline time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.closed && b.response.loan == nil {
		_ = b.response.control.SetReadDeadline(deadline)
	}
	return !b.closed
}

func (b *requestBody) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
}
