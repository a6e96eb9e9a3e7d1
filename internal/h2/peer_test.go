package h2

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/wire"
)

const patience = 30 * time.Second

type handlerFunc func(wire.Responder, *wire.Request)

func (f handlerFunc) Serve(w wire.Responder, r *wire.Request) { f(w, r) }

func say(w wire.Responder, text string) {
	w.Start(200, nil, int64(len(text)))
	_, _ = io.WriteString(w, text)
}

// echo answers with the request's target and body.
func echo(w wire.Responder, r *wire.Request) {
	var body []byte
	if r.Body != nil {
		var err error
		if body, err = io.ReadAll(r.Body); err != nil {
			w.Abort()
			return
		}
	}
	say(w, r.Target+string(body))
}

// hold answers nothing until its client leaves.
func hold(w wire.Responder, _ *wire.Request) { <-w.Context().Done() }

func receive[T any](t testing.TB, events <-chan T) T {
	t.Helper()
	select {
	case event := <-events:
		return event
	case <-time.After(patience):
		t.Fatal("the event never came")
		panic("unreachable")
	}
}

type server struct {
	*Conn
	// ended is closed when Serve has returned.
	ended chan struct{}
}

// serve returns a server, and the client's end of its socket.
func serve(t testing.TB, handler handlerFunc, changes ...func(*Options)) (server, *net.TCPConn) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	near, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	far, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	_ = near.SetDeadline(time.Now().Add(patience))
	options := Options{Handler: handler, Clients: &config.Default().Clients, OnPanic: func(cause any) { t.Errorf("panic: %v", cause) }}
	for _, change := range changes {
		change(&options)
	}
	s := server{New(far, options), make(chan struct{})}
	go func() {
		_ = s.Serve()
		_ = wire.CloseWrite(far)
		close(s.ended)
	}()
	t.Cleanup(func() {
		_ = near.Close()
		receive(t, s.ended)
		_ = far.Close()
	})
	return s, near.(*net.TCPConn)
}

func quickStall(o *Options) { o.Clients.StallTimeout = config.Duration(100 * time.Millisecond) }

// peer is a client that sends whatever frames a test wants.
type peer struct {
	*http2.Framer
	t       testing.TB
	server  server
	socket  *net.TCPConn
	block   bytes.Buffer
	encoder *hpack.Encoder

	// seen has what has come on each stream, a word or a body's bytes at a time, and done those that have ended.
	seen map[uint32]*strings.Builder
	done map[uint32]bool
	// granted sums the server's window updates.
	granted map[uint32]int
	goAway  string
	pongs   int
}

func newPeer(t testing.TB, link io.ReadWriter) *peer {
	p := &peer{t: t, seen: map[uint32]*strings.Builder{}, done: map[uint32]bool{}, granted: map[uint32]int{}}
	p.Framer, p.encoder = http2.NewFramer(link, link), hpack.NewEncoder(&p.block)
	p.AllowIllegalWrites, p.ReadMetaHeaders = true, hpack.NewDecoder(tableSize, nil)
	p.SetMaxReadFrameSize(frameSize)
	return p
}

// dial returns a peer that has sent nothing yet.
func dial(t testing.TB, handler handlerFunc, changes ...func(*Options)) *peer {
	t.Helper()
	s, socket := serve(t, handler, changes...)
	p := newPeer(t, socket)
	p.server, p.socket = s, socket
	return p
}

func start(t testing.TB, handler handlerFunc, changes ...func(*Options)) *peer {
	t.Helper()
	p := dial(t, handler, changes...)
	_, _ = io.WriteString(p.socket, http2.ClientPreface)
	_ = p.WriteSettings()
	return p
}

// fields sends a header block of names and values.
func (p *peer) fields(id uint32, last bool, pairs ...string) {
	p.block.Reset()
	for i := 0; i < len(pairs); i += 2 {
		_ = p.encoder.WriteField(hpack.HeaderField{Name: pairs[i], Value: pairs[i+1]})
	}
	part := p.block.Next(frameSize)
	_ = p.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: part, EndStream: last, EndHeaders: p.block.Len() == 0})
	for p.block.Len() > 0 {
		part = p.block.Next(frameSize)
		_ = p.WriteContinuation(id, p.block.Len() == 0, part)
	}
}

func head(method, path string, more ...string) []string {
	return append([]string{":method", method, ":scheme", "https", ":authority", "a", ":path", path}, more...)
}

func (p *peer) get(id uint32, path string, more ...string) {
	p.fields(id, true, head("GET", path, more...)...)
}

func (p *peer) post(id uint32, path string, more ...string) {
	p.fields(id, false, head("POST", path, more...)...)
}

func (p *peer) setWindow(size uint32) {
	_ = p.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: size})
}

func (p *peer) on(id uint32) *strings.Builder {
	if p.seen[id] == nil {
		p.seen[id] = new(strings.Builder)
	}
	return p.seen[id]
}

// read takes in one frame.
func (p *peer) read() error {
	frame, err := p.ReadFrame()
	if err != nil {
		return err
	}
	id := frame.Header().StreamID
	content := func(last bool) *strings.Builder {
		if p.done[id] {
			p.t.Errorf("%v came after its stream's end", frame.Header())
		}
		p.done[id] = last
		return p.on(id)
	}
	switch f := frame.(type) {
	case *http2.MetaHeadersFrame:
		var pairs []string
		for _, field := range f.Fields {
			pairs = append(pairs, strings.TrimPrefix(field.Name+"="+field.Value, ":status="))
		}
		fmt.Fprint(content(f.StreamEnded()), pairs)
	case *http2.DataFrame:
		content(f.StreamEnded()).Write(f.Data())
	case *http2.RSTStreamFrame:
		p.done[id] = true
		fmt.Fprintf(p.on(id), "<%v>", f.ErrCode)
	case *http2.WindowUpdateFrame:
		p.granted[id] += int(f.Increment)
	case *http2.PingFrame:
		if f.IsAck() {
			p.pongs++
		} else {
			_ = p.WritePing(true, f.Data)
		}
	case *http2.GoAwayFrame:
		p.goAway = fmt.Sprint(f.LastStreamID, " ", f.ErrCode)
	}
	return nil
}

func (p *peer) until(reached func() bool) {
	p.t.Helper()
	for !reached() {
		if err := p.read(); err != nil {
			p.t.Fatalf("%v, after GOAWAY %q", err, p.goAway)
		}
	}
}

// sync returns when the server has acted on all that was sent, and what it queued meanwhile has been read.
func (p *peer) sync() {
	p.t.Helper()
	before := p.pongs
	_ = p.WritePing(false, [8]byte{})
	p.until(func() bool { return p.pongs > before })
}

// expect waits for a stream's end.
func (p *peer) expect(id uint32, want string) {
	p.t.Helper()
	p.until(func() bool { return p.done[id] })
	p.expectSoFar(id, want)
}

// expectSoFar waits until want has come, and checks that no more has.
func (p *peer) expectSoFar(id uint32, want string) {
	p.t.Helper()
	p.until(func() bool { return p.done[id] || p.on(id).Len() >= len(want) })
	if p.goAway == "" {
		p.sync()
	}
	if got := p.on(id).String(); got != want {
		p.t.Fatalf("stream %d: got %d bytes, %.200q; want %d, %.200q", id, len(got), got, len(want), want)
	}
}

// expectEnd waits for the connection's end, and takes the last stream and the code of its GOAWAY.
func (p *peer) expectEnd(goAway string) {
	p.t.Helper()
	err := p.read()
	for err == nil {
		err = p.read()
	}
	if !errors.Is(err, io.EOF) || p.goAway != goAway {
		p.t.Fatalf("got GOAWAY %q and %v, want %q and the end", p.goAway, err, goAway)
	}
}

func said(text string) string { return fmt.Sprintf("[200 content-length=%d]%s", len(text), text) }
