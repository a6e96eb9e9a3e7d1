package lane

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/wire"
)

func TestAClientThatTalksWhileItReadsSlowlyGetsAll(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	client := testServer{addr: listener.Addr().String()}.dial(t)
	_ = client.SetReadBuffer(64 << 10)
	socket, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	_ = socket.(*net.TCPConn).SetWriteBuffer(1 << 20)
	const size = 256 << 10
	if _, err := socket.Write(make([]byte, size)); err != nil {
		t.Fatal(err)
	}
	c := &conn{server: &Server{Options: Options{Clients: config.Default().Clients}}, socket: socket}
	go func() {
		c.lingerWhileSending()
		_ = socket.Close()
	}()

	var got int64
	for err == nil {
		var n int64
		_, _ = io.WriteString(client, "more")
		if n, err = io.CopyN(io.Discard, client, 1<<10); got+n == size {
			return
		}
		got += n
	}
	t.Errorf("got %d of %d bytes, and %v", got, size, err)
}

// What the kernel holds is what a slow client must take before the writer sees any progress.
func TestLittleIsWrittenAheadOfAClientThatDoesNotRead(t *testing.T) {
	sample := httptest.NewTLSServer(nil)
	defer sample.Close()
	secure := &tls.Config{Certificates: sample.TLS.Certificates, NextProtos: []string{"h2", "http/1.1"}}
	for name, c := range map[string]struct{ protocol, request string }{
		"lent":  {"", "DELETE / HTTP/1.1\r\nHost: a\r\n\r\n"},
		"TLS":   {"http/1.1", get("/")},
		"HTTP2": {"h2", getWithWideWindows()},
	} {
		t.Run(name, func(t *testing.T) {
			written := make(chan int)
			s := start(t, func(w wire.Responder, _ *wire.Request) {
				w.Start(http.StatusOK, nil, 64<<20)
				total, piece := 0, make([]byte, 16<<10)
				for n, err := 0, error(nil); err == nil; total += n {
					n, err = w.Write(piece)
				}
				written <- total
			}, func(o *Options) { o.Clients.StallTimeout = brief })
			if c.protocol != "" {
				listener, err := net.Listen("tcp", "127.0.0.1:0")
				if err != nil {
					t.Fatal(err)
				}
				s.Listen(listener, secure)
				s.addr = listener.Addr().String()
			}
			client := s.dial(t)
			_ = client.SetReadBuffer(64 << 10)
			var stream net.Conn = client.TCPConn
			if c.protocol != "" {
				stream = tls.Client(stream, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{c.protocol}})
			}
			if _, err := io.WriteString(stream, c.request); err != nil {
				t.Fatal(err)
			}
			if total := <-written; total > 640<<10 {
				t.Errorf("%d bytes were taken", total)
			}
			// TLS would give its closing alert five seconds.
			s.expectNoConnection(t, 4*time.Second)
		})
	}
}

func getWithWideWindows() string {
	out := bytes.NewBufferString(http2.ClientPreface)
	framer := http2.NewFramer(out, nil)
	_ = framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 1 << 30})
	_ = framer.WriteWindowUpdate(0, 1<<30)
	const getOfRootOnHostA = "\x82\x87\x84\x01\x01a"
	_ = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: []byte(getOfRootOnHostA), EndStream: true, EndHeaders: true})
	return out.String()
}
