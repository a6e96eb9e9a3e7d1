package lane

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/wire"
)

type handlerFunc func(wire.Responder, *wire.Request)

func (f handlerFunc) Serve(w wire.Responder, r *wire.Request) { f(w, r) }

type testServer struct {
	*Server
	addr string
}

func start(t testing.TB, handler handlerFunc, changes ...func(*Options)) testServer {
	t.Helper()
	options := Options{
		Handler: handler, Clients: config.Default().Clients, HitLane: true, Log: zap.NewNop(),
		SendsProxyHeader: func(netip.Addr) bool { return false },
	}
	for _, change := range changes {
		change(&options)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	if strings.HasSuffix(t.Name(), "/stream") {
		listener = opaque{listener}
	}
	server := NewServer(options)
	server.Listen(listener, nil)
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
		defer cancel()
		if cut := server.Shutdown(ctx); cut > 0 {
			t.Errorf("%d connections never ended", cut)
		}
	})
	return testServer{server, listener.Addr().String()}
}

func (s *Server) expectNoConnection(t testing.TB, patience time.Duration) {
	t.Helper()
	late := time.After(patience)
	for open, _ := s.Connections(); open > 0; open, _ = s.Connections() {
		select {
		case <-late:
			t.Fatal("a connection stays open")
		case <-time.After(time.Millisecond):
		}
	}
}

func laneOff(o *Options) { o.HitLane = false }

// onBothPaths runs a test with the lane on, and off.
func onBothPaths(t *testing.T, test func(t *testing.T, path func(*Options))) {
	t.Run("lane", func(t *testing.T) { test(t, func(*Options) {}) })
	t.Run("net/http", func(t *testing.T) { test(t, laneOff) })
}

// opaque hides its sockets' descriptors, so that the lane treats them as it does TLS.
type opaque struct{ net.Listener }

func (o opaque) Accept() (net.Conn, error) {
	socket, err := o.Listener.Accept()
	return struct{ net.Conn }{socket}, err
}

// onBothSockets runs a test with the lane's own system calls, and without: start goes by its name.
func onBothSockets(t *testing.T, test func(t *testing.T)) {
	t.Run("direct", test)
	t.Run("stream", test)
}

type client struct {
	*net.TCPConn
	t      testing.TB
	reader *bufio.Reader
}

func (s testServer) dial(t testing.TB) *client {
	t.Helper()
	conn, err := net.Dial("tcp", s.addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	return &client{conn.(*net.TCPConn), t, bufio.NewReader(conn)}
}

func (c *client) send(text string) {
	c.t.Helper()
	if _, err := io.WriteString(c, text); err != nil {
		c.t.Fatal(err)
	}
}

func (c *client) receive() (*http.Response, string) {
	c.t.Helper()
	response, err := http.ReadResponse(c.reader, nil)
	if err != nil {
		c.t.Fatal(err)
	}
	body, err := io.ReadAll(response.Body)
	if err != nil {
		c.t.Fatal(err)
	}
	return response, string(body)
}

func (c *client) expectClosed() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.reader); len(rest) > 0 || err != nil {
		c.t.Fatalf("want the connection closed, got %q and %v", rest, err)
	}
}

func get(target string) string { return "GET " + target + " HTTP/1.1\r\nHost: a\r\n\r\n" }

func say(w wire.Responder, text string) {
	w.Start(http.StatusOK, nil, int64(len(text)))
	_, _ = w.Write([]byte(text))
}

// tellPath answers with who read the request, its target and its body.
func tellPath(w wire.Responder, r *wire.Request) {
	text := map[bool]string{true: "lane ", false: "net/http "}[r.Lane] + r.Target
	if r.Body != nil {
		body, _ := io.ReadAll(r.Body)
		text += " " + string(body)
	}
	say(w, text)
}
