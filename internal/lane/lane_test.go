package lane

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/wire"
)

const brief = config.Duration(200 * time.Millisecond)

func TestConnectionReturnsToTheLane(t *testing.T) {
	c := start(t, tellPath).dial(t)
	hidden := get("/hidden")
	c.send(get("/1") + "POST /2 HTTP/1.1\r\nHost: a\r\nContent-Length: 33\r\n\r\n" + hidden + get("/3") +
		"PURGE /4 HTTP/1.1\r\n\r\n" + get("/5"))
	for _, want := range []string{"lane /1", "net/http /2 " + hidden, "lane /3", "net/http /4", "lane /5"} {
		if _, got := c.receive(); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
}

func TestRequestOfDoubtfulLengthIsTheLast(t *testing.T) {
	s := start(t, tellPath)
	for name, request := range map[string]string{
		"both lengths":   "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 36\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
		"bare line feed": "GET / HTTP/1.1\nHost: a\n\n",
		"folded line":    "GET / HTTP/1.1\r\nHost: a\r\nA: b\r\n Content-Length: 31\r\n\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			c := s.dial(t)
			c.send(request + get("/next"))
			if response, _ := c.receive(); !response.Close {
				t.Error("the response does not announce the end")
			}
			c.expectClosed()
		})
	}
}

func TestUnreadBodyIsNeverTakenForARequest(t *testing.T) {
	onBothPaths(t, func(t *testing.T, path func(*Options)) {
		c := start(t, func(w wire.Responder, r *wire.Request) { say(w, r.Target) }, path).dial(t)
		c.send("POST /outer HTTP/1.1\r\nHost: a\r\nContent-Length: 32\r\n\r\n")
		if _, got := c.receive(); got != "/outer" {
			t.Fatalf("got %q", got)
		}
		c.send(get("/inner"))
		c.expectClosed()
	})
}

func TestStreamHasInterimResponsesAndTrailers(t *testing.T) {
	onBothPaths(t, func(t *testing.T, path func(*Options)) {
		large := strings.Repeat("0123456789", 50_000)
		c := start(t, func(w wire.Responder, _ *wire.Request) {
			w.Interim(http.StatusEarlyHints, []byte("Link: </a>\r\n"))
			w.Start(http.StatusOK, nil, wire.Unknown)
			_, _ = w.Write([]byte("small "))
			_ = w.Send(&object.Body{Bytes: []byte("--" + large)}, 2, 2+len(large))
			w.Trailer(header.List{{Name: "Sum", Value: "7"}})
		}, path).dial(t)
		c.send(get("/"))
		if hint, _ := c.receive(); hint.StatusCode != http.StatusEarlyHints || hint.Header.Get("Link") != "</a>" {
			t.Errorf("first got %v", hint)
		}
		response, body := c.receive()
		if body != "small "+large || response.Trailer.Get("Sum") != "7" || len(response.Header) != 0 {
			t.Errorf("got %d bytes, fields %v and trailer %v", len(body), response.Header, response.Trailer)
		}
	})
}

func TestPagedBodyIsSentFromItsPlaceInTheFile(t *testing.T) {
	content := bytes.Repeat([]byte("0123456789abcdef"), 1<<19)
	file, err := os.CreateTemp(t.TempDir(), "")
	if err == nil {
		_, err = file.WriteAt(content, 4096)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = file.Close() })
	body := &object.Body{Bytes: content, Paged: true, File: int(file.Fd()), Offset: 4096}
	c := start(t, func(w wire.Responder, _ *wire.Request) {
		w.Start(http.StatusOK, nil, int64(len(content)-8))
		_ = w.Send(body, 3, len(content)-5)
	}).dial(t)
	c.send(get("/"))
	if _, got := c.receive(); got != string(content[3:len(content)-5]) {
		t.Errorf("got %d other bytes", len(got))
	}
}

func TestBrokenResponseLooksBroken(t *testing.T) {
	onBothPaths(t, func(t *testing.T, path func(*Options)) {
		s := start(t, func(w wire.Responder, r *wire.Request) {
			length := int64(wire.Unknown)
			if r.Target == "/short" {
				length = 10
			}
			w.Start(http.StatusOK, nil, length)
			_, _ = w.Write([]byte("half"))
			switch r.Target {
			case "/abort":
				w.Abort()
			case "/panic":
				panic("a fault")
			}
		}, path)
		for _, request := range []string{get("/short"), get("/abort"), get("/panic"), "GET /abort HTTP/1.0\r\n\r\n"} {
			c := s.dial(t)
			c.send(request)
			response, err := http.ReadResponse(c.reader, nil)
			if err == nil {
				_, err = io.ReadAll(response.Body)
			}
			if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("%q ended with %v", request, err)
			}
		}
	})
}

func TestContextEndsWhenTheClientLeaves(t *testing.T) {
	onBothSockets(t, func(t *testing.T) {
		for _, request := range []string{get("/"), "DELETE / HTTP/1.1\r\nHost: a\r\n\r\n"} {
			waiting, left := make(chan struct{}), make(chan struct{})
			c := start(t, func(w wire.Responder, _ *wire.Request) {
				ctx := w.Context()
				close(waiting)
				<-ctx.Done()
				close(left)
			}).dial(t)
			c.send(request)
			<-waiting
			_ = c.Close()
			<-left
		}
	})
}

func TestWatchingLosesNoByteOfTheNextRequest(t *testing.T) {
	onBothSockets(t, func(t *testing.T) {
		waiting, sent := make(chan struct{}), make(chan struct{})
		c := start(t, func(w wire.Responder, r *wire.Request) {
			if r.Target == "/slow" {
				w.Context()
				close(waiting)
				<-sent
				<-w.(*responder).watch.done
			}
			tellPath(w, r)
		}).dial(t)
		c.send(get("/slow"))
		<-waiting
		c.send(get("/next"))
		close(sent)
		for _, want := range []string{"lane /slow", "lane /next"} {
			if _, got := c.receive(); got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		}
	})
}

// What comes during a request wakes the connection only once.
func TestAllThatCameDuringARequestIsRead(t *testing.T) {
	onBothSockets(t, func(t *testing.T) {
		began, sent := make(chan struct{}), make(chan struct{})
		c := start(t, func(w wire.Responder, r *wire.Request) {
			if r.Target == "/slow" {
				close(began)
				<-sent
			}
			tellPath(w, r)
		}, func(o *Options) { o.Clients.IdleTimeout = config.Duration(time.Hour) }).dial(t)
		c.send(get("/slow"))
		<-began
		const more = 3 * inputSize / 20
		c.send(strings.Repeat(get("/next"), more))
		_ = c.CloseWrite()
		close(sent)
		c.receive()
		for range more {
			if _, got := c.receive(); got != "lane /next" {
				t.Fatalf("got %q", got)
			}
		}
		c.expectClosed()
	})
}

func TestAResetBehindPartOfAHeadIsNoticed(t *testing.T) {
	onBothSockets(t, func(t *testing.T) {
		reset := make(chan struct{})
		s := start(t, func(w wire.Responder, _ *wire.Request) {
			say(w, "first")
			_ = w.Flush()
			<-reset
		}, func(o *Options) { o.Clients.HeaderTimeout = config.Duration(time.Hour) })
		c := s.dial(t)
		c.send(get("/"))
		c.receive()
		c.send("GET / HT")
		_ = c.SetLinger(0)
		_ = c.Close()
		close(reset)
		s.expectNoConnection(t, 30*time.Second)
	})
}

func TestShutdownCutsOffARequestThatDoesNotEnd(t *testing.T) {
	began, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	s := start(t, func(wire.Responder, *wire.Request) {
		close(began)
		<-release
	})
	c := s.dial(t)
	c.send(get("/"))
	<-began
	over, cancel := context.WithCancel(t.Context())
	cancel()
	if cut := s.Shutdown(over); cut != 1 {
		t.Errorf("%d were cut off", cut)
	}
	c.expectClosed()
}

func TestSilentClientsTimeOut(t *testing.T) {
	for name, c := range map[string]struct {
		timeout func(*config.Clients) *config.Duration
		input   string
	}{
		"before a request":    {func(c *config.Clients) *config.Duration { return &c.HeaderTimeout }, ""},
		"in a second head":    {func(c *config.Clients) *config.Duration { return &c.HeaderTimeout }, get("/") + "GET / HT"},
		"between requests":    {func(c *config.Clients) *config.Duration { return &c.IdleTimeout }, get("/")},
		"in a request's body": {func(c *config.Clients) *config.Duration { return &c.StallTimeout }, "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			onBothPaths(t, func(t *testing.T, path func(*Options)) {
				client := start(t, tellPath, path, func(o *Options) {
					o.Clients.HeaderTimeout = config.Duration(time.Hour)
					*c.timeout(&o.Clients) = brief
				}).dial(t)
				client.send(c.input)
				if _, err := io.ReadAll(client); errors.Is(err, os.ErrDeadlineExceeded) {
					t.Error("the connection stayed open")
				}
			})
		})
	}
}

func TestStalledReaderTimesOut(t *testing.T) {
	onBothPaths(t, func(t *testing.T, path func(*Options)) {
		failed := make(chan error)
		c := start(t, func(w wire.Responder, _ *wire.Request) {
			w.Start(http.StatusOK, nil, wire.Unknown)
			var err error
			for piece := make([]byte, 1<<20); err == nil; {
				_, err = w.Write(piece)
			}
			failed <- err
		}, path, func(o *Options) { o.Clients.StallTimeout = brief }).dial(t)
		c.send(get("/"))
		if err := <-failed; !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("the write ended with %v", err)
		}
	})
}

func TestConnectionOverTheLimitIsToldSo(t *testing.T) {
	s := start(t, tellPath, func(o *Options) { o.Clients.MaxConnections = 1 })
	first := s.dial(t)
	first.send(get("/"))
	first.receive()
	second := s.dial(t)
	second.send(get("/"))
	if response, body := second.receive(); response.StatusCode != http.StatusServiceUnavailable || body != "Too many connections.\n" {
		t.Errorf("got %s %q", response.Status, body)
	}
	if open, refused := s.Connections(); open != 1 || refused != 1 {
		t.Errorf("%d open and %d refused", open, refused)
	}
}

func TestShutdownFinishesResponsesAndClosesIdleConnections(t *testing.T) {
	onBothPaths(t, func(t *testing.T, path func(*Options)) {
		began, finish := make(chan struct{}), make(chan struct{})
		s := start(t, func(w wire.Responder, r *wire.Request) {
			if r.Target == "/slow" {
				close(began)
				<-finish
			}
			say(w, "whole")
		}, path)
		idle, busy := s.dial(t), s.dial(t)
		idle.send(get("/"))
		idle.receive()
		busy.send(get("/slow"))
		<-began

		cut := make(chan int)
		go func() { cut <- s.Shutdown(context.Background()) }()
		idle.expectClosed()
		close(finish)
		if response, body := busy.receive(); body != "whole" || !response.Close {
			t.Errorf("got %q, closing %v", body, response.Close)
		}
		if n := <-cut; n != 0 {
			t.Errorf("%d connections were cut", n)
		}
	})
}

func TestSwitchKeepsBytesSentEarly(t *testing.T) {
	onBothPaths(t, func(t *testing.T, path func(*Options)) {
		c := start(t, func(w wire.Responder, _ *wire.Request) {
			tunnel, err := w.Switch([]byte("Upgrade: echo\r\n"))
			if err != nil {
				t.Error(err)
				return
			}
			_, _ = io.Copy(tunnel, tunnel)
			_ = tunnel.Close()
		}, path).dial(t)
		c.send("GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\nearly ")
		if response, _ := c.receive(); response.StatusCode != http.StatusSwitchingProtocols {
			t.Fatalf("got %s", response.Status)
		}
		c.send("late")
		_ = c.CloseWrite()
		if got, err := io.ReadAll(c.reader); string(got) != "early late" || err != nil {
			t.Errorf("got %q, %v", got, err)
		}
	})
}
