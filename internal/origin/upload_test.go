package origin

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/internal/wire"
)

func TestRequestFraming(t *testing.T) {
	m := startMock(t, func(p peer, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		p.ok(fmt.Sprintf("%s|%s|%s|%v", r.Header.Get("Content-Length"), body, r.Trailer.Get("Sum"), err))
	})
	site := newSite(t, nil, m.url)
	large := strings.Repeat("0123456789", 20_000)
	expectBody(t, site, post(nil, 0), "0|||<nil>")
	expectBody(t, site, post(strings.NewReader(large), int64(len(large))), "200000|"+large+"||<nil>")
	expectBody(t, site, post(strings.NewReader("abGET / HTTP/1.1\r\n\r\n"), 2), "2|ab||<nil>")
	expectBody(t, site, post(strings.NewReader(""), wire.Unknown), "|||<nil>")
	for _, body := range []io.Reader{strings.NewReader(large), iotest.DataErrReader(strings.NewReader(large))} {
		r := post(body, wire.Unknown)
		r.Trailer = func() header.List { return header.List{{Name: "Sum", Value: "1"}} }
		expectBody(t, site, r, "|"+large+"|1|<nil>")
	}
	expectCount(t, "requests", &m.requests, 6)
}

func TestBodiesFlowBothWaysAtOnce(t *testing.T) {
	m := startMock(t, func(p peer, r *http.Request) {
		p.say(chunked)
		for piece := make([]byte, 4); ; {
			if _, err := io.ReadFull(r.Body, piece); err != nil {
				p.say("0\r\n\r\n")
				return
			}
			p.say("4\r\n" + string(piece) + "\r\n")
		}
	})
	body, client := io.Pipe()
	defer client.Close()
	response := mustDo(t, newSite(t, nil, m.url), post(body, wire.Unknown))
	defer response.Close()
	for _, piece := range []string{"ping", "pong"} {
		if response.Ready() {
			t.Error("ready with nothing sent")
		}
		_, _ = io.WriteString(client, piece)
		got := make([]byte, 100)
		if n, err := response.Read(got); string(got[:n]) != piece {
			t.Fatalf("got %q, %v", got[:n], err)
		}
	}
}

// endless is a body that counts its reads.
type endless struct{ reads atomic.Int64 }

func (e *endless) Read(p []byte) (int, error) {
	e.reads.Add(1)
	return len(p), nil
}

func TestEarlyAnswerArrives(t *testing.T) {
	for _, hangsUp := range []bool{false, true} {
		done := make(chan struct{})
		m := startMock(t, func(p peer, _ *http.Request) {
			p.say("HTTP/1.1 413 Content Too Large\r\nContent-Length: 2\r\n\r\nno")
			if !hangsUp {
				<-done
			}
			p.Close()
		})
		site := newSite(t, nil, m.url)
		for range 10 {
			body := &endless{}
			response := mustDo(t, site, post(body, 1<<40))
			text, err := io.ReadAll(response)
			response.Close()
			reads := body.reads.Load()
			<-response.upload.done
			if response.Status != http.StatusRequestEntityTooLarge || string(text) != "no" || err != nil || body.reads.Load() > reads+1 {
				t.Errorf("%d %q, %v, with %d reads after Close", response.Status, text, err, body.reads.Load()-reads)
			}
		}
		close(done)
		expectCount(t, "connections", &m.connections, 10)
	}
}

func TestBrokenRequestBodyNeverLooksWhole(t *testing.T) {
	outcomes := make(chan error, 1)
	m := startMock(t, func(_ peer, r *http.Request) {
		_, err := io.ReadAll(r.Body)
		outcomes <- err
	})
	site := newSite(t, nil, m.url)
	failing := func(err error) io.Reader { return io.MultiReader(strings.NewReader("ab"), iotest.ErrReader(err)) }
	splitTrailer := post(strings.NewReader("ab"), wire.Unknown)
	splitTrailer.Trailer = func() header.List { return header.List{{Name: "A", Value: "b\r\n\r\nGET /"}} }
	for _, r := range []*Request{
		post(strings.NewReader("ab"), 3), post(failing(errors.New("reset")), 3), splitTrailer,
		post(failing(io.ErrUnexpectedEOF), wire.Unknown), post(failing(fmt.Errorf("cut: %w", io.EOF)), wire.Unknown),
	} {
		_ = expectFailure(t, site, r, reason.BadRequest)
		if <-outcomes == nil {
			t.Error("the origin saw a complete body")
		}
	}
	if stats := site.servers[0].stats(); stats.Failures != 0 || !stats.Healthy {
		t.Errorf("the origin was blamed: %+v", stats)
	}
}

func TestResponseTimeoutStartsAfterTheBody(t *testing.T) {
	m := startMock(t, func(p peer, _ *http.Request) { p.hang() })
	site := newSite(t, func(u *config.Upstream) { u.ResponseTimeout = millis(50) }, m.url)
	body, client := io.Pipe()
	began := time.Now()
	time.AfterFunc(200*time.Millisecond, func() { client.Close() })
	_ = expectFailure(t, site, post(body, wire.Unknown), reason.OriginTimeout)
	if took := time.Since(began); took < 250*time.Millisecond {
		t.Errorf("timed out after %v", took)
	}
}

func TestOriginThatStopsReadingTimesOut(t *testing.T) {
	m := startMock(t, func(peer, *http.Request) { <-t.Context().Done() })
	site := newSite(t, func(u *config.Upstream) { u.StallTimeout = millis(100) }, m.url)
	_ = expectFailure(t, site, post(&endless{}, wire.Unknown), reason.OriginTimeout)
}

type panickingReader struct{}

func (panickingReader) Read([]byte) (int, error) { panic("a mistake in the program") }

func TestAPanicDuringAnUploadFailsOnlyItsRequest(t *testing.T) {
	site := newSite(t, nil, startMock(t, func(p peer, r *http.Request) {
		if _, err := io.Copy(io.Discard, r.Body); err == nil {
			p.ok("whole")
		}
	}).url)
	for _, length := range []int64{5, wire.Unknown} {
		if _, err := site.Do(post(panickingReader{}, length)); Reason(err) != reason.BadRequest {
			t.Errorf("with length %d the error is %v", length, err)
		}
	}
	expectBody(t, site, post(strings.NewReader("ab"), 2), "whole")
}
