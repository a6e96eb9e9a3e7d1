package proxy

import (
	"context"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/tiered"
)

const mistake = "a mistake in the program"

// faultyTier is an empty shared tier that panics in one Put, once it is armed.
type faultyTier struct {
	tiered.Shared
	armed atomic.Bool
}

func (*faultyTier) Get(context.Context, []byte) *object.Object   { return nil }
func (*faultyTier) Lease(context.Context, []byte) (func(), bool) { return func() {}, true }

func (f *faultyTier) Put(*object.Object, func(int) *object.Object) {
	if f.armed.Swap(false) {
		panic(mistake)
	}
}

func (r *rig) wantOnePanicLogged() {
	r.t.Helper()
	r.background.Wait()
	lines := r.logs.FilterMessageSnippet("panicked").All()
	if len(lines) != 1 || lines[0].ContextMap()["cause"] != mistake || !strings.Contains(lines[0].ContextMap()["stack"].(string), "panic_test.go") {
		r.t.Errorf("want one line with the panic's cause and place, got %v", lines)
	}
}

func TestAPanicInADownloadBreaksItForEveryReaderAndStoresNothing(t *testing.T) {
	release := make(chan struct{})
	var fetches atomic.Int64
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("Content-Length", "8")
		_, _ = io.WriteString(w, "half")
		if fetches.Add(1) == 1 {
			w.(http.Flusher).Flush()
			<-release
			return
		}
		_, _ = io.WriteString(w, "rest")
	}, nil, zap.Hooks(func(entry zapcore.Entry) error {
		// The download logs the break before it has told its readers.
		if entry.Message == "origin failed" {
			panic(mistake)
		}
		return nil
	}))
	var readers []*client
	for range 3 {
		c := r.open(new(client))
		r.await("the head has come", c.started)
		readers = append(readers, c)
	}
	close(release)
	for _, c := range readers {
		if !r.finish(c).aborted {
			t.Errorf("a reader took %q for the whole", c.String())
		}
	}
	r.wantOnePanicLogged()
	r.wantBody(r.get(), "halfrest")
	if n := fetches.Load(); n != 2 {
		t.Errorf("%d fetches, want 2", n)
	}
}

func TestAPanicWhileStoringLeavesNothingHeld(t *testing.T) {
	for name, size := range map[string]int{"at once": 10, "after a download": 2 * object.ChunkSize} {
		t.Run(name, func(t *testing.T) {
			shared, body := new(faultyTier), strings.Repeat("x", size)
			r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Cache-Control", "max-age=600")
				_, _ = io.WriteString(w, body)
			}, shared)
			shared.armed.Store(true)
			if c := r.get(); !c.aborted && c.panicked == nil {
				t.Error("the response did not break")
			}
			r.wantBody(r.get(), body)
		})
	}
}

func TestAPanicInABackgroundRefreshFreesItsFlightAndSlot(t *testing.T) {
	shared := new(faultyTier)
	var fetches atomic.Int64
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=0, stale-while-revalidate=600")
		w.Header().Set("Content-Length", "0")
		fetches.Add(1)
	}, shared)
	r.get()
	shared.armed.Store(true)
	r.wantBody(r.get(), "")
	r.wantOnePanicLogged()

	r.wantBody(r.get(), "")
	r.background.Wait()
	if n, held := fetches.Load(), len(r.refreshSlots); n != 3 || held != 0 {
		t.Errorf("%d fetches, want 3; %d slots are held", n, held)
	}
}

func TestAPanicInAnInterimResponseSparesTheFinalOne(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		_, _ = io.WriteString(w, "final")
	}, nil)
	r.wantBody(r.finish(r.open(&client{onInterim: func() { panic(mistake) }})), "final")
	r.wantOnePanicLogged()
}

type faultyTunnel struct{ io.Writer }

func (faultyTunnel) Read([]byte) (int, error) { panic(mistake) }
func (faultyTunnel) Close() error             { return nil }

func TestAPanicInATunnelClosesIt(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		conn, _, err := w.(http.Hijacker).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		defer conn.Close()
		_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
		_, _ = io.Copy(conn, conn)
	}, nil)
	r.finish(r.open(&client{tunnel: faultyTunnel{io.Discard}}, "Connection", "Upgrade", "Upgrade", "echo"))
	r.wantOnePanicLogged()
}
