package soak

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// mishap is what goes wrong with one of the origin's responses.
type mishap string

const (
	none       mishap = ""
	lateHead   mishap = "late head"
	slowBody   mishap = "slow body"
	truncation mishap = "truncation"
	reset      mishap = "reset"
	failure    mishap = "5xx"
	silence    mishap = "silence"
)

// origin serves a site, badly.
type origin struct {
	seed    uint64
	site    *site
	checker *checker
}

func (o *origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var folder, id int
	if _, err := fmt.Sscanf(r.RequestURI, "/f%d/p%d", &folder, &id); err != nil || id >= pageCount || o.site.pages[id].host != r.Host {
		o.checker.report(wrongRequest, "the origin was asked for %s%s", r.Host, r.RequestURI)
		http.NotFound(w, r)
		return
	}
	p, fetch := o.site.pages[id], o.site.clock.Add(1)
	random := rand.New(rand.NewPCG(o.seed, uint64(fetch)))
	if r.Method == http.MethodPost && !o.takeUpload(r, p) {
		panic(http.ErrAbortHandler)
	}
	// Pages also change with no purge, as under a download that has to be resumed.
	if r.Method == http.MethodPost || chance(random, 3) {
		p.version.Add(1)
	}
	l := label{page: id, language: noLanguage, user: owner(p, r), version: p.version.Load(), fetch: fetch}
	if p.varies {
		l.language = cmp.Or(r.Header.Get("Accept-Language"), noLanguage)
	}

	out := &flakyWriter{ResponseWriter: w, request: r, page: p, label: l, tally: &o.checker.tally, mishap: chooseMishap(random, p)}
	if !out.begin(random) {
		return
	}
	body := io.NewSectionReader(bodyOf{o.site, l}, 0, int64(p.size))
	describe(w.Header(), p, l)
	if p.gzipped && strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
		packed := gzipped(o.site.body(l, 0, p.size))
		body = io.NewSectionReader(bytes.NewReader(packed), 0, int64(len(packed)))
		w.Header().Set("Content-Encoding", "gzip")
		if p.hasETag {
			w.Header().Set("ETag", `"gzip-`+l.name()+`"`)
		}
	}
	out.breakAt = random.IntN(int(body.Size()) + 1)
	http.ServeContent(out, r, "", time.Time{}, body)
}

// bodyOf makes a body as it is read.
type bodyOf struct {
	site  *site
	label label
}

func (b bodyOf) ReadAt(p []byte, offset int64) (int, error) {
	return copy(p, b.site.body(b.label, int(offset), int(offset)+len(p))), nil
}

// upload is the label of what a user posts to a page.
func upload(p *page, user string) label { return label{page: p.id, language: noLanguage, user: user} }

// takeUpload reports whether a POST's body arrived to its end.
func (o *origin) takeUpload(r *http.Request, p *page) bool {
	got, err := io.ReadAll(r.Body)
	if want := o.site.body(upload(p, owner(p, r)), 0, p.size); err == nil && !bytes.Equal(got, want) {
		o.checker.report(wrongRequest, "an upload to %s has %s", p.url(), difference(got, want, 0))
	}
	return err == nil
}

// owner returns the user that a response is for.
func owner(p *page, r *http.Request) string {
	user := strings.TrimPrefix(r.Header.Get("Cookie"), "session=")
	switch {
	case r.Method == http.MethodPost, p.privacy == markedPrivate, p.privacy == setsCookie:
		user = r.Header.Get(userField)
	case p.privacy == onlyByAuthorization:
		user = strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
	case p.privacy == public:
		user = ""
	}
	return cmp.Or(user, nobody)
}

func describe(h http.Header, p *page, l label) {
	h.Set("Content-Type", "application/octet-stream")
	if p.text {
		h.Set("Content-Type", "text/plain")
	}
	h.Set("Surrogate-Key", fmt.Sprintf("page-%d %s", p.id, p.tag))
	if p.hasETag {
		h.Set("ETag", l.etag())
	}
	if p.varies {
		h.Add("Vary", "Accept-Language")
	}
	if p.gzipped {
		h.Add("Vary", "Accept-Encoding")
	}
	h.Set("Cache-Control", p.cacheControl)
	switch {
	case p.privacy == markedPrivate, p.privacy == privateWithCookie && l.user != nobody:
		h.Set("Cache-Control", "private, max-age=600")
	case p.privacy == setsCookie:
		h.Set("Set-Cookie", "session="+l.user)
	case p.privacy == onlyByCookie:
		h.Del("Cache-Control")
		h.Set("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT")
	case p.privacy == onlyByAuthorization:
		h.Set("Cache-Control", "max-age=600") // must-revalidate would allow sharing
	}
}

func gzipped(body []byte) []byte {
	var out bytes.Buffer
	w, _ := gzip.NewWriterLevel(&out, gzip.HuffmanOnly) // The level is valid, and a Buffer cannot fail.
	_, _ = w.Write(body)
	w.Close()
	return out.Bytes()
}

func chooseMishap(r *rand.Rand, p *page) mishap {
	switch {
	case p.flaky && chance(r, 0.5):
		return silence
	case p.flaky && chance(r, 25):
		return pick(r, truncation, truncation, reset, failure, failure)
	case chance(r, 20):
		return pick(r, lateHead, slowBody)
	default:
		return none
	}
}

// flakyWriter labels a response, and makes its mishap happen.
type flakyWriter struct {
	http.ResponseWriter
	request *http.Request
	page    *page
	label   label
	tally   *tally

	mishap mishap
	pause  time.Duration
	// breakAt is how many more bytes go out before a mishap in the body.
	breakAt int
}

// begin makes the mishaps that come before the head, and reports whether a response follows.
func (w *flakyWriter) begin(r *rand.Rand) bool {
	w.pause = time.Duration(r.IntN(400)) * time.Millisecond
	if w.mishap == reset && chance(r, 50) || w.mishap == silence && chance(r, 50) || w.mishap == lateHead {
		w.strike()
	}
	if w.mishap == failure {
		w.tally.add("origin: " + string(failure))
		http.Error(w.ResponseWriter, "out of order", pick(r, 500, 502, 503))
		return false
	}
	return true
}

func (w *flakyWriter) strike() {
	what := w.mishap
	w.mishap = none
	w.tally.add("origin: " + string(what))
	switch what {
	case lateHead, slowBody:
		sleep(w.request.Context(), w.pause)
		return
	case silence:
		<-w.request.Context().Done()
	case reset:
		if conn, _, err := http.NewResponseController(w.ResponseWriter).Hijack(); err == nil {
			_ = conn.(*net.TCPConn).SetLinger(0)
			conn.Close()
		}
	}
	panic(http.ErrAbortHandler)
}

func (w *flakyWriter) WriteHeader(status int) {
	w.tally.add("origin: " + strconv.Itoa(status))
	if status == http.StatusNotModified || w.request.Method == http.MethodHead {
		// A cache copies these fields to the response that it has, whose label must stay.
		w.Header().Set(checkedField, w.label.String())
	} else {
		w.Header().Set(labelField, w.label.String())
	}
	if w.page.undeclared && status == http.StatusOK && w.request.Method != http.MethodHead {
		w.Header().Del("Content-Length")
		w.Header().Set("Transfer-Encoding", "chunked")
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *flakyWriter) Write(p []byte) (int, error) {
	if w.mishap == none || len(p) < w.breakAt {
		w.breakAt -= len(p)
		return w.ResponseWriter.Write(p)
	}
	n, err := w.ResponseWriter.Write(p[:w.breakAt])
	if err != nil {
		return n, err
	}
	_ = http.NewResponseController(w.ResponseWriter).Flush() // The next write fails too.
	w.strike()
	rest, err := w.ResponseWriter.Write(p[n:])
	return n + rest, err
}
