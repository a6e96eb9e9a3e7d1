package h2

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"golang.org/x/net/http2"

	"github.com/terrace-cache/terrace/internal/wire"
)

func TestRequestsReachTheHandlerAsHTTP1WouldSayThem(t *testing.T) {
	p := start(t, func(w wire.Responder, r *wire.Request) {
		say(w, fmt.Sprint(r.Method, " ", r.Host, " ", r.Target, " ", r.Header, " ", r.Length, " ", r.Body != nil))
	})
	for i, c := range []struct {
		fields []string
		want   string
	}{
		{head("GET", "/p?q=%zz", "accept-language", " en\t"), "GET a /p?q=%zz [{Accept-Language en}] 0 false"},
		{head("GET", "/", "cookie", "a=1", "x", "", "cookie", "b=2"), "GET a / [{X } {Cookie a=1; b=2}] 0 false"},
		{head("GET", "/", "host", "A:443", "te", "trailers"), "GET a / [{Te trailers}] 0 false"},
		{head("PUT", "/", "content-length", "0", "content-length", "0"), "PUT a / [] 0 false"},
		{head("OPTIONS", "*"), "OPTIONS a * [] 0 false"},
		{[]string{":method", "GET", ":scheme", "https", ":path", "/", "host", "b"}, "GET b / [] 0 false"},
		{[]string{":method", "CONNECT", ":authority", "b:1"}, "CONNECT b:1 b:1 [] 0 false"},
	} {
		id := uint32(2*i + 1)
		p.fields(id, true, c.fields...)
		p.expect(id, said(c.want))
	}
}

func TestAMalformedRequestCostsOnlyItsStream(t *testing.T) {
	for name, fields := range map[string][]string{
		"no method":               {":scheme", "https", ":path", "/"},
		"no scheme":               {":method", "GET", ":path", "/"},
		"no path":                 {":method", "GET", ":scheme", "https"},
		"another scheme":          {":method", "GET", ":scheme", "ftp", ":path", "/"},
		"a request in the method": head("GET / HTTP/1.1", "/"),
		"a URL as the path":       head("GET", "https://b/"),
		"an empty path":           head("GET", ""),
		"a line in the path":      head("GET", "/\r\nx: y"),
		"two paths":               head("GET", "/", ":path", "/b"),
		"a status":                head("GET", "/", ":status", "200"),
		"extended CONNECT":        head("CONNECT", "/", ":protocol", "websocket"),
		"CONNECT with a path":     head("CONNECT", "/"),
		"a late pseudo-field":     {":method", "GET", ":scheme", "https", "x", "y", ":path", "/"},
		"capitals":                head("GET", "/", "X", "y"),
		"a colon in a name":       head("GET", "/", "x: y", "z"),
		"a line in a value":       head("GET", "/", "x", "y\r\ntransfer-encoding: chunked"),
		"a NUL in a value":        head("GET", "/", "x", "y\x00"),
		"transfer-encoding":       head("POST", "/", "transfer-encoding", "chunked"),
		"connection":              head("GET", "/", "connection", "x"),
		"upgrade":                 head("GET", "/", "upgrade", "websocket"),
		"te":                      head("GET", "/", "te", "gzip"),
		"another host":            head("GET", "/", "host", "b"),
		"a length but no body":    head("POST", "/", "content-length", "1"),
		"a signed length":         head("POST", "/", "content-length", "+0"),
		"two lengths":             head("POST", "/", "content-length", "1", "content-length", "0"),
	} {
		t.Run(name, func(t *testing.T) {
			p := start(t, echo)
			p.fields(1, true, append(fields, "indexed", "by both sides")...)
			p.expect(1, "<PROTOCOL_ERROR>")
			p.get(3, "/next", "indexed", "by both sides")
			p.expect(3, said("/next"))
		})
	}
}

func TestRefusalsNameTheirCause(t *testing.T) {
	p := start(t, echo)
	refused := func(status, message string) string {
		return fmt.Sprintf("[%s content-type=text/plain; charset=utf-8 content-length=%d]%s\n", status, len(message)+1, message)
	}
	p.get(1, "/a HTTP/1.1")
	p.expect(1, refused("400", "The request's target is not a path."))

	// HPACK makes each repeat one byte long.
	var repeats []string
	for range wire.MaxHead / 3000 {
		repeats = append(repeats, "x", strings.Repeat("y", 3000))
	}
	p.get(3, "/", repeats...)
	p.expect(3, refused("431", "The request's header is larger than 320 KiB."))

	p.get(5, "/large", "x", strings.Repeat("y", 256<<10))
	p.expect(5, said("/large"))
}

func TestABodyMustBeAsLongAsDeclared(t *testing.T) {
	for name, send := range map[string]func(*peer){
		"shorter":          func(p *peer) { _ = p.WriteData(1, true, []byte("abc")) },
		"longer":           func(p *peer) { _ = p.WriteData(1, false, []byte("abcde")) },
		"cut by a trailer": func(p *peer) { p.fields(1, true, "x", "y") },
		"an open trailer":  func(p *peer) { p.fields(1, false, "x", "y") },
	} {
		t.Run(name, func(t *testing.T) {
			reading, failure := make(chan bool), make(chan error, 1)
			p := start(t, func(_ wire.Responder, r *wire.Request) {
				close(reading)
				_, err := io.ReadAll(r.Body)
				failure <- err
			})
			p.post(1, "/", "content-length", "4")
			receive(t, reading)
			send(p)
			p.expect(1, "<PROTOCOL_ERROR>")
			if receive(t, failure) == nil {
				t.Error("the body looked whole")
			}
		})
	}
}

func TestABodyEndsWithItsTrailer(t *testing.T) {
	p := start(t, func(w wire.Responder, r *wire.Request) {
		body, err := io.ReadAll(r.Body)
		say(w, fmt.Sprint(r.Length, " ", string(body), " ", err, " ", r.Trailer()))
	})
	p.post(1, "/")
	_ = p.WriteData(1, false, []byte("ab"))
	_ = p.WriteDataPadded(1, false, []byte("c"), make([]byte, 9))
	p.fields(1, true, "sum", "3", "content-length", "9", "host", "b")
	p.expect(1, said("-1 abc <nil> [{Sum 3}]"))
}

func TestABodyIsInvitedOnlyIfItIsRead(t *testing.T) {
	p := start(t, func(w wire.Responder, r *wire.Request) {
		if r.Target == "/unread" {
			r.Body = nil
		}
		echo(w, r)
	})
	p.post(1, "/", "expect", "100-continue")
	p.expectSoFar(1, "[100]")
	_ = p.WriteData(1, true, []byte("body"))
	p.expect(1, "[100]"+said("/body"))

	p.post(3, "/unread", "expect", "100-continue")
	p.until(func() bool { return p.on(3).Len() > len(said("/unread")) })
	p.expect(3, said("/unread")+"<NO_ERROR>")
}

func TestDataThatCrossesAnAnswerDrawsOneResetAtMost(t *testing.T) {
	p := start(t, func(w wire.Responder, _ *wire.Request) { say(w, "no") })
	p.post(1, "/", "content-length", "9")
	p.until(func() bool { return p.on(1).Len() > len(said("no")) })
	p.upload(1, 3*frameSize)
	p.expect(1, said("no")+"<NO_ERROR>")

	p.get(3, "/")
	p.expect(3, said("no"))
	p.upload(3, 3*frameSize)
	p.expect(3, said("no")+"<STREAM_CLOSED>")
}

func TestASuccessStopsAtOnceAnUploadThatWouldNeedMoreWindow(t *testing.T) {
	p := start(t, func(w wire.Responder, _ *wire.Request) { say(w, "ok") })
	p.post(1, "/", "content-length", "4000000")
	p.until(func() bool { return p.done[1] })
	if p.sync(); p.on(1).String() != said("ok")+"<NO_ERROR>" {
		t.Errorf("got %q", p.on(1))
	}
}

func TestAnUploadThatHasNoWindowHasNotStalled(t *testing.T) {
	p := start(t, func(w wire.Responder, r *wire.Request) {
		if r.Target == "/stuck" {
			hold(w, r)
		} else {
			echo(w, r)
		}
	}, quickStall)
	for id := uint32(1); id <= 3; id += 2 {
		p.post(id, "/stuck")
		p.upload(id, streamInflow)
	}
	p.post(5, "/")
	// Responses with no window show that stall timeouts have passed.
	p.setWindow(0)
	for id := uint32(7); id <= 9; id += 2 {
		p.get(id, "/")
		p.expect(id, "[200 content-length=1]<CANCEL>")
	}
	p.expectSoFar(5, "")
}

func (p *peer) upload(id uint32, size int) {
	for ; size > 0; size -= frameSize {
		_ = p.WriteData(id, false, make([]byte, min(size, frameSize)))
	}
}

func TestUnreadBodiesAreBoundedByTheWindows(t *testing.T) {
	p := start(t, hold)
	p.post(1, "/")
	p.upload(1, streamInflow)
	p.expectSoFar(1, "")
	p.upload(1, 1)
	p.expect(1, "<FLOW_CONTROL_ERROR>")

	for id := uint32(3); id <= 7; id += 2 {
		p.post(id, "/")
		p.upload(id, streamInflow)
	}
	p.expectEnd("7 FLOW_CONTROL_ERROR")
}

func TestWhatIsNeverReadGoesBackToTheConnectionsWindow(t *testing.T) {
	for name, waste := range map[string]func(*peer){
		"reset":         func(p *peer) { p.upload(1, 4*frameSize); _ = p.WriteRSTStream(1, http2.ErrCodeCancel) },
		"after a reset": func(p *peer) { _ = p.WriteRSTStream(1, http2.ErrCodeCancel); p.upload(1, 4*frameSize) },
		"padding": func(p *peer) {
			for range 4 * frameSize / 256 {
				_ = p.WriteDataPadded(1, false, nil, make([]byte, 255))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := start(t, hold)
			p.post(1, "/")
			waste(p)
			if p.sync(); p.granted[0] != connInflow-defaultWindow+4*frameSize {
				t.Errorf("got back %d of %d", p.granted[0]-connInflow+defaultWindow, 4*frameSize)
			}
		})
	}
}

func TestAnUploadThatStallsIsGivenUp(t *testing.T) {
	p := start(t, echo, quickStall)
	p.post(1, "/")
	p.expect(1, "<INTERNAL_ERROR>")
}
