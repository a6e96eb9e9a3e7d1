package h2

import (
	"bytes"
	"context"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/wire"
)

func TestBreachesThatEndTheConnection(t *testing.T) {
	for name, c := range map[string]struct {
		send func(*peer)
		want string
	}{
		"an even stream":          {func(p *peer) { p.get(2, "/") }, "0 PROTOCOL_ERROR"},
		"an earlier stream":       {func(p *peer) { p.get(3, "/"); p.get(1, "/") }, "3 PROTOCOL_ERROR"},
		"DATA out of the blue":    {func(p *peer) { p.upload(1, 1) }, "0 PROTOCOL_ERROR"},
		"a reset out of the blue": {func(p *peer) { _ = p.WriteRSTStream(1, 0) }, "0 PROTOCOL_ERROR"},
		"a push": {func(p *peer) {
			_ = p.WritePushPromise(http2.PushPromiseParam{StreamID: 1, PromiseID: 2, EndHeaders: true})
		}, "0 PROTOCOL_ERROR"},
		"a frame too large":   {func(p *peer) { _ = p.WriteRawFrame(0xff, 0, 0, make([]byte, frameSize+1)) }, "0 FRAME_SIZE_ERROR"},
		"a window too large":  {func(p *peer) { _ = p.WriteWindowUpdate(0, math.MaxInt32) }, "0 FLOW_CONTROL_ERROR"},
		"a setting too large": {func(p *peer) { p.setWindow(math.MaxInt32 + 1) }, "0 FLOW_CONTROL_ERROR"},
		"a stream's window too large by a setting": {func(p *peer) {
			p.get(1, "/")
			_ = p.WriteWindowUpdate(1, 1)
			p.setWindow(math.MaxInt32)
		}, "1 FLOW_CONTROL_ERROR"},
		"bad HPACK": {func(p *peer) {
			_ = p.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: []byte{0xff, 0x7f}, EndHeaders: true})
		}, "0 COMPRESSION_ERROR"},
		"a header block that padding hides": {func(p *peer) {
			_ = p.WriteRawFrame(http2.FrameHeaders, http2.FlagHeadersPadded|http2.FlagHeadersEndHeaders, 1, []byte{9, 0x82})
		}, "0 PROTOCOL_ERROR"},
		"a frame within a header block": {func(p *peer) {
			_ = p.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: []byte{0x82}})
			_ = p.WritePing(false, [8]byte{})
		}, "0 PROTOCOL_ERROR"},
		"a header block of empty frames": {func(p *peer) {
			_ = p.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: []byte{0x82}})
			_, _ = p.socket.Write(bytes.Repeat([]byte{0, 0, 0, byte(http2.FrameContinuation), 0, 0, 0, 0, 1}, 2*wire.MaxHead/9))
		}, "0 ENHANCE_YOUR_CALM"},
		"a header block with no end": {func(p *peer) {
			_ = p.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: []byte{0x82}})
			for range 4 {
				_ = p.WriteContinuation(1, false, bytes.Repeat([]byte{0x90}, frameSize))
			}
		}, "0 PROTOCOL_ERROR"},
	} {
		t.Run(name, func(t *testing.T) {
			p := start(t, hold)
			c.send(p)
			p.expectEnd(c.want)
		})
	}
}

func TestAConnectionStartsWithThePrefaceAndSettings(t *testing.T) {
	p := dial(t, echo)
	_, _ = io.WriteString(p.socket, "GET / HTTP/1.1\r\nHost: a\r\n\r\n")
	p.expectEnd("0 PROTOCOL_ERROR")

	p = dial(t, echo)
	_, _ = io.WriteString(p.socket, http2.ClientPreface)
	p.get(1, "/")
	p.expectEnd("0 PROTOCOL_ERROR")
}

func TestFramesOfNoUseAreIgnored(t *testing.T) {
	p := start(t, echo)
	_ = p.WritePriority(9, http2.PriorityParam{Weight: 1})
	_ = p.WriteRawFrame(0xff, 0, 0, []byte("unknown"))
	_ = p.WriteSettings(http2.Setting{ID: 0xff, Val: 1}, http2.Setting{ID: http2.SettingHeaderTableSize})
	p.get(1, "/")
	p.expect(1, said("/"))
	_ = p.WriteWindowUpdate(1, 1)
	_ = p.WriteRSTStream(1, http2.ErrCodeCancel)
	p.fields(1, true, "late", "trailer")
	p.get(3, "/")
	p.expect(3, said("/"))
}

func TestStreamsPastTheLimitAreRefused(t *testing.T) {
	p := start(t, echo)
	const extra = 2*wire.MaxStreams + 1
	for id := uint32(1); id <= extra; id += 2 {
		p.post(id, "/")
	}
	p.expect(extra, "<REFUSED_STREAM>")
	_ = p.WriteData(extra-2, true, nil)
	p.expect(extra-2, said("/"))
	p.get(extra+2, "/")
	p.expect(extra+2, said("/"))
}

func TestLargeHeadsAreRefusedWhileOthersAreHeld(t *testing.T) {
	p := start(t, echo)
	const size = 256 << 10
	var cookies []string
	for range size/4000 - 1 {
		cookies = append(cookies, "cookie", strings.Repeat("c", 4000))
	}
	const extra = 2*maxHeads/size + 1
	for id := uint32(1); id <= extra; id += 2 {
		p.post(id, "/", cookies...)
	}
	p.expect(extra, "<REFUSED_STREAM>")
	_ = p.WriteData(extra-2, true, nil)
	p.expect(extra-2, said("/"))
	p.get(extra+2, "/", cookies...)
	p.expect(extra+2, said("/"))
}

func TestResetsDoNotPileUpHandlers(t *testing.T) {
	began, release := make(chan bool, maxHandlers+1), make(chan bool)
	defer close(release)
	p := start(t, func(wire.Responder, *wire.Request) {
		began <- true
		<-release
	})
	id := uint32(1)
	for ; id < 2*maxHandlers; id += 2 {
		p.get(id, "/")
		receive(t, began)
		_ = p.WriteRSTStream(id, http2.ErrCodeCancel)
	}
	p.get(id, "/")
	p.expect(id, "<REFUSED_STREAM>")
}

func TestAClientThatReadsNoAnswersIsNotReadFrom(t *testing.T) {
	p := start(t, echo, quickStall)
	var pings bytes.Buffer
	for framer := http2.NewFramer(&pings, nil); pings.Len() < 1<<20; {
		_ = framer.WritePing(false, [8]byte{})
	}
	var most atomic.Int64
	go func() {
		for err := error(nil); err == nil; _, err = p.socket.Write(pings.Bytes()) {
			p.server.mu.Lock()
			most.Store(max(most.Load(), int64(p.server.out.size())))
			p.server.mu.Unlock()
		}
	}()
	_ = p.socket.SetReadBuffer(4 << 10)
	_ = p.server.session.(interface{ SetWriteBuffer(int) error }).SetWriteBuffer(4 << 10)
	if receive(t, p.server.ended); most.Load() > maxQueued+frameSize {
		t.Errorf("%d bytes were queued", most.Load())
	}
}

func TestADrainFinishesWhatHasBegun(t *testing.T) {
	p := start(t, echo)
	p.post(1, "/")
	p.sync()
	p.server.Drain()
	p.get(3, "/crossed")
	p.until(func() bool { return p.goAway == "3 NO_ERROR" })
	p.expect(3, said("/crossed"))
	p.get(5, "/")
	p.expect(5, "<REFUSED_STREAM>")
	_ = p.WriteData(1, true, []byte("late"))
	p.expect(1, said("/late"))
	p.expectEnd("3 NO_ERROR")
}

func TestAConnectionWithNoRequestEnds(t *testing.T) {
	for name, dawdle := range map[string]func(*peer){
		"silent": func(*peer) {},
		"in the middle of a head": func(p *peer) {
			_, _ = p.socket.Write([]byte{0, 0, 99, byte(http2.FrameHeaders), 0, 0, 0, 0, 1})
		},
		"sending pings": func(p *peer) {
			for p.goAway == "" {
				_ = p.WritePing(false, [8]byte{})
				_ = p.read()
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := start(t, echo, func(o *Options) { o.Clients.IdleTimeout = config.Duration(50 * time.Millisecond) })
			dawdle(p)
			p.expectEnd("0 NO_ERROR")
		})
	}
}

func TestGosClientGetsEveryBodyBack(t *testing.T) {
	_, socket := serve(t, func(w wire.Responder, r *wire.Request) {
		w.Start(200, nil, r.Length)
		if r.Body != nil {
			if _, err := io.Copy(w, r.Body); err != nil {
				w.Abort()
			}
		}
	})
	transport := http.Transport{
		Protocols:   new(http.Protocols),
		DialContext: func(context.Context, string, string) (net.Conn, error) { return socket, nil },
	}
	transport.Protocols.SetUnencryptedHTTP2(true)
	client, err := transport.NewClientConn(t.Context(), "http", "a:80")
	if err != nil {
		t.Fatal(err)
	}
	var senders sync.WaitGroup
	for sender := range byte(16) {
		senders.Go(func() {
			source := rand.NewChaCha8([32]byte{sender})
			for random, round := rand.New(source), 0; round < 8; round++ {
				sent := make([]byte, random.IntN(1<<random.IntN(22)))
				_, _ = source.Read(sent)
				request, _ := http.NewRequest(http.MethodPost, "http://a/", bytes.NewReader(sent))
				response, err := client.RoundTrip(request)
				if err != nil {
					t.Error(err)
					return
				}
				// Some leave halfway.
				wanted := len(sent) >> random.IntN(2)
				got, err := io.ReadAll(io.LimitReader(response.Body, int64(wanted)))
				if _ = response.Body.Close(); err != nil || !bytes.Equal(got, sent[:wanted]) {
					t.Errorf("got %d of %d bytes back, and %v", len(got), wanted, err)
				}
			}
		})
	}
	senders.Wait()
}
