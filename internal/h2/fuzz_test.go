package h2

import (
	"bufio"
	"bytes"
	"net"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/wire"
)

// replay is a client whose every byte is known beforehand.
type replay struct {
	net.Conn
	from, to *bytes.Buffer
}

func (r replay) Read(p []byte) (int, error) {
	// Handlers get to run between frames.
	runtime.Gosched()
	return r.from.Read(p)
}

func (r replay) Write(p []byte) (int, error)    { return r.to.Write(p) }
func (replay) SetReadDeadline(time.Time) error  { return nil }
func (replay) SetWriteDeadline(time.Time) error { return nil }

// Whatever a client sends, the handler gets only what is safe to write as HTTP/1.1, the client gets
// only well-formed frames, and the connection lets go of everything.
func FuzzConn(f *testing.F) {
	for _, script := range []func(*peer){
		func(p *peer) { p.get(1, "/", "cookie", "a=1", "te", "trailers"); p.get(3, "/b?c", "host", "a") },
		func(p *peer) {
			p.post(1, "/", "content-length", "3", "expect", "100-continue")
			_ = p.WriteDataPadded(1, false, []byte("abc"), []byte{0})
			p.fields(1, true, "sum", "3")
		},
		func(p *peer) {
			p.setWindow(1)
			p.get(1, "/long")
			_ = p.WriteWindowUpdate(1, 2)
			_ = p.WritePing(false, [8]byte{})
			_ = p.WriteRSTStream(1, http2.ErrCodeCancel)
			_ = p.WriteGoAway(0, http2.ErrCodeNo, nil)
		},
	} {
		var frames bytes.Buffer
		script(newPeer(f, &frames))
		f.Add(frames.Bytes())
	}
	f.Fuzz(func(t *testing.T, frames []byte) {
		var sent, answered bytes.Buffer
		sent.WriteString(http2.ClientPreface)
		_ = http2.NewFramer(&sent, nil).WriteSettings()
		sent.Write(frames)
		c := New(replay{from: &sent, to: &answered}, Options{
			Clients: &config.Default().Clients, OnPanic: func(cause any) { t.Errorf("panic: %v", cause) },
			Handler: handlerFunc(func(w wire.Responder, r *wire.Request) {
				checkSafeForHTTP1(t, r)
				echo(w, r)
			}),
		})
		_ = c.Serve()
		if c.handlers+c.heads+len(c.streams)+len(c.line) > 0 || c.inflow.left >= 0 && c.inflow.left+c.inflow.freed != connInflow {
			t.Errorf("left over: %d handlers, %d streams, %d in line, inflow %+v", c.handlers, len(c.streams), len(c.line), c.inflow)
		}
		for p := newPeer(t, &answered); answered.Len() > 0; {
			if err := p.read(); err != nil {
				t.Fatal(err)
			}
		}
	})
}

func checkSafeForHTTP1(t *testing.T, r *wire.Request) {
	if r.Method == http.MethodConnect {
		return
	}
	text := r.Method + " " + r.Target + " HTTP/1.1\r\nHost: a\r\n" + string(r.Header.Block()) + "\r\n"
	read, err := http.ReadRequest(bufio.NewReader(strings.NewReader(text)))
	if err != nil || read.Method != r.Method || read.RequestURI != r.Target || read.Body != http.NoBody || strings.Count(text, "\n") != len(r.Header)+3 {
		t.Errorf("%q is read as %+v, %v", text, read, err)
	}
}
