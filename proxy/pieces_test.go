package proxy

import (
	"compress/gzip"
	"encoding/hex"
	"io"
	"math/rand/v2"
	"net/http"
	"runtime"
	"sync"
	"testing"
	"time"
	"weak"

	"github.com/terrace-cache/terrace/internal/object"
)

// pageRig has stored a page of one piece, whose compressed form is longer than a sip too.
func pageRig(t *testing.T) (r *rig, page string) {
	noise := make([]byte, 50_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	page = hex.EncodeToString(noise)
	r = newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("Content-Type", "text/html")
		_, _ = io.WriteString(w, page)
	}, nil)
	r.wantBody(r.get(), page)
	r.background.Wait()
	return r, page
}

// stalledInGzip returns a client that takes nothing of its body until resume is called.
func (r *rig) stalledInGzip() (c *client, resume func()) {
	stalled, resumed := make(chan struct{}), make(chan struct{})
	resume = sync.OnceFunc(func() { close(resumed) })
	r.t.Cleanup(resume)
	c = r.open(&client{onBody: sync.OnceFunc(func() {
		close(stalled)
		<-resumed
	})}, "Accept-Encoding", "gzip")
	r.await("the client has stalled", stalled)
	return c, resume
}

// pageAndForm returns what the store has for pageRig's page.
func (r *rig) pageAndForm() [2]*object.Object {
	page := r.store.Inspect(r.ctx, []byte("http://example.test/"), 0).Object
	return [2]*object.Object{page, r.store.Inspect(r.ctx, page.ID.AppendEncodedKey(nil, "gzip"), 0).Object}
}

func (r *rig) wantGzip(c *client, page string) {
	r.t.Helper()
	decoder, err := gzip.NewReader(c)
	check(r.t, err)
	if got, err := io.ReadAll(decoder); err != nil || c.aborted || string(got) != page {
		r.t.Errorf("got %d of %d bytes (aborted: %t): %v", len(got), len(page), c.aborted, err)
	}
}

func TestABodyAndItsCompressedFormAreCountedWhileThatIsSent(t *testing.T) {
	r, page := pageRig(t)
	c, resume := r.stalledInGzip()
	stored := r.pageAndForm()
	if held := stored[0].Size + stored[1].Size; r.reservesAtMost(held - 1) {
		t.Errorf("the client holds %d bytes, and fewer are counted", held)
	}
	resume()
	r.wantGzip(r.finish(c), page)
}

func TestWithNoSpareMemoryASlowClientHoldsNeitherABodyNorItsCompressedForm(t *testing.T) {
	r, page := pageRig(t)
	if !r.store.ReserveSpare(spareShare) {
		t.Fatal("the share is not free")
	}
	defer r.store.Unreserve(spareShare)
	c, resume := r.stalledInGzip()

	var bodies []weak.Pointer[object.Body]
	var form *object.Object
	for _, o := range r.pageAndForm() {
		bodies = append(bodies, weak.Make(o.Body()))
		r.store.Delete(o.Key)
		form = &object.Object{Meta: o.Meta}
		form.SetBody(&object.Body{Bytes: o.Body().Bytes})
	}
	for end := time.Now().Add(patience); bodies[0].Value() != nil || bodies[1].Value() != nil; runtime.GC() {
		if time.Now().After(end) {
			t.Fatalf("the body is held: %t; its form: %t", bodies[0].Value() != nil, bodies[1].Value() != nil)
		}
	}

	// The rest is read again for each sip.
	r.store.Put(form)
	resume()
	r.wantGzip(r.finish(c), page)
}
