package h2

import (
	"io"
	"strings"
	"testing"

	"golang.org/x/net/http2"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/wire"
)

func TestResponses(t *testing.T) {
	large := strings.Repeat("~", 3*frameSize)
	for name, c := range map[string]struct {
		method  string
		respond func(wire.Responder)
		want    string
	}{
		"empty":   {"GET", func(w wire.Responder) { say(w, "") }, said("")},
		"to HEAD": {"HEAD", func(w wire.Responder) { say(w, "body") }, "[200 content-length=4]"},
		"304":     {"GET", func(w wire.Responder) { w.Start(304, []byte("ETag: \"A\"\r\n"), 4) }, `[304 etag="A"]`},
		"a head of several frames": {"GET", func(w wire.Responder) {
			w.Start(204, []byte("X: "+large+"\r\n"), 0)
		}, "[204 x=" + large + "]"},
		"interim": {"GET", func(w wire.Responder) {
			w.Interim(103, []byte("Link: </a>\r\n"))
			say(w, "ok")
			w.Interim(103, nil)
		}, "[103 link=</a>]" + said("ok")},
		"a trailer": {"GET", func(w wire.Responder) {
			w.Start(200, nil, wire.Unknown)
			_, _ = io.WriteString(w, "ok")
			w.Trailer(header.List{{Name: "Sum", Value: "2"}})
		}, "[200]ok[sum=2]"},
		"aborted": {"GET", func(w wire.Responder) {
			w.Start(200, nil, wire.Unknown)
			_, _ = io.WriteString(w, "ok")
			w.Abort()
			_, _ = io.WriteString(w, "more")
		}, "[200]ok<INTERNAL_ERROR>"},
		"shorter than declared": {"GET", func(w wire.Responder) {
			w.Start(200, nil, 3)
			_, _ = io.WriteString(w, "ok")
		}, "[200 content-length=3]ok<INTERNAL_ERROR>"},
		"longer than declared": {"GET", func(w wire.Responder) {
			w.Start(200, nil, 1)
			_, _ = io.WriteString(w, "ok")
		}, "[200 content-length=1]<INTERNAL_ERROR>"},
		"none": {"GET", func(wire.Responder) {}, "<INTERNAL_ERROR>"},
	} {
		t.Run(name, func(t *testing.T) {
			p := start(t, func(w wire.Responder, _ *wire.Request) { c.respond(w) })
			p.fields(1, true, head(c.method, "/")...)
			p.expect(1, c.want)
		})
	}
}

func TestAFlushedPartArrivesBeforeTheEnd(t *testing.T) {
	end := make(chan bool)
	p := start(t, func(w wire.Responder, _ *wire.Request) {
		w.Start(200, nil, wire.Unknown)
		_, _ = io.WriteString(w, "event")
		_ = w.Flush()
		<-end
	})
	p.get(1, "/")
	p.expectSoFar(1, "[200]event")
	close(end)
	p.expect(1, "[200]event")
}

func TestAPanicCostsOnlyItsStream(t *testing.T) {
	causes := make(chan any, 1)
	p := start(t, func(w wire.Responder, r *wire.Request) {
		if say(w, "ok"); r.Target == "/panic" {
			panic("planted")
		}
	}, func(o *Options) { o.OnPanic = func(cause any) { causes <- cause } })
	p.get(1, "/panic")
	p.expect(1, said("ok")+"<INTERNAL_ERROR>")
	if cause := receive(t, causes); cause != "planted" {
		t.Errorf("logged %v", cause)
	}
	p.get(3, "/")
	p.expect(3, said("ok"))
}

func TestABodyKeepsToItsStreamsWindow(t *testing.T) {
	p := start(t, echo)
	p.setWindow(2)
	p.get(1, "/2345678")
	const head = "[200 content-length=8]"
	p.expectSoFar(1, head+"/2")
	_ = p.WriteWindowUpdate(1, 1)
	p.expectSoFar(1, head+"/23")
	// The window goes below zero, and the update only makes up for that.
	p.setWindow(0)
	_ = p.WriteWindowUpdate(1, 2)
	p.expectSoFar(1, head+"/23")
	p.setWindow(5)
	p.expect(1, head+"/2345678")
}

func TestBodiesShareTheConnectionsWindowInTurn(t *testing.T) {
	large := strings.Repeat("x", 1<<20)
	p := start(t, func(w wire.Responder, r *wire.Request) {
		say(w, map[string]string{"/large": large, "/small": "small"}[r.Target])
	})
	p.setWindow(1 << 30)
	p.get(1, "/large")
	p.expectSoFar(1, said(large)[:len(said(large))-len(large)+defaultWindow])
	p.get(3, "/small")
	p.expectSoFar(3, "[200 content-length=5]")
	p.untilInLine(2)
	_ = p.WriteWindowUpdate(0, 2*frameSize)
	p.expect(3, said("small"))
	_ = p.WriteWindowUpdate(0, 1<<20)
	p.expect(1, said(large))
}

func TestAStreamWithNoWindowHoldsUpNoOtherAndIsGivenUp(t *testing.T) {
	p := start(t, echo, quickStall)
	p.setWindow(2)
	p.get(1, "/long")
	p.get(3, "/")
	p.expect(3, said("/"))
	p.expect(1, "[200 content-length=5]/l<CANCEL>")
}

func TestWindowsThatTrickleKeepNoResponseAlive(t *testing.T) {
	for name, window := range map[string]struct{ id, first uint32 }{"the stream's": {1, 0}, "the connection's": {0, 1 << 30}} {
		t.Run(name, func(t *testing.T) {
			p := start(t, func(w wire.Responder, _ *wire.Request) { say(w, strings.Repeat("x", 8<<20)) }, quickStall)
			p.setWindow(window.first)
			for p.get(1, "/"); !p.done[1]; p.sync() {
				_ = p.WriteWindowUpdate(window.id, 1)
			}
			if !strings.HasSuffix(p.on(1).String(), "<CANCEL>") {
				t.Error("the response was sent to its end")
			}
		})
	}
}

func TestWhatUsesUpTheWindowIsSentThoughItsHandlerWaits(t *testing.T) {
	p := start(t, func(w wire.Responder, r *wire.Request) {
		w.Start(200, nil, wire.Unknown)
		_, _ = w.Write(make([]byte, defaultWindow+1))
		hold(w, r)
	}, func(o *Options) { o.Clients.StallTimeout = config.Duration(2 * patience) })
	p.setWindow(1 << 30)
	p.get(1, "/")
	p.until(func() bool { return p.on(1).Len() == len("[200]")+defaultWindow })
	p.get(3, "/")
	p.untilInLine(2)
	_ = p.WriteWindowUpdate(0, 1)
	p.until(func() bool { return p.on(1).Len() > len("[200]")+defaultWindow })
}

func (p *peer) untilInLine(streams int) {
	for inLine := 0; inLine < streams; p.sync() {
		p.server.mu.Lock()
		inLine = len(p.server.line)
		p.server.mu.Unlock()
	}
}

func TestAClientThatStopsReadingIsGivenUp(t *testing.T) {
	p := start(t, func(w wire.Responder, _ *wire.Request) {
		w.Start(200, nil, wire.Unknown)
		var err error
		for piece := make([]byte, 1<<20); err == nil; {
			_, err = w.Write(piece)
		}
	}, quickStall)
	p.setWindow(1 << 30)
	_ = p.WriteWindowUpdate(0, 1<<30)
	p.get(1, "/")
	receive(t, p.server.ended)
}

func TestAClientThatLeavesEndsItsRequest(t *testing.T) {
	for name, leave := range map[string]func(*peer){
		"by a reset": func(p *peer) { _ = p.WriteRSTStream(1, http2.ErrCodeCancel) },
		"by closing": func(p *peer) { _ = p.socket.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			waiting, failure := make(chan bool), make(chan error, 1)
			p := start(t, func(w wire.Responder, _ *wire.Request) {
				w.Start(200, nil, wire.Unknown)
				close(waiting)
				<-w.Context().Done()
				_, err := io.WriteString(w, "late")
				failure <- err
			})
			p.get(1, "/")
			receive(t, waiting)
			if leave(p); receive(t, failure) == nil {
				t.Error("a write to nobody succeeded")
			}
		})
	}
}
