package soak

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// span is the bytes [from, to) of a body.
type span struct{ from, to int }

// request is what a client asked, as far as it bears on the answer.
type request struct {
	node   int
	page   *page
	method string
	// user is different for every request.
	user, language string
	codings        []string
	ranges         []span
	// held is the copy that the client claims to have, in If-Range with ranges and in If-None-Match without.
	held *label
	// left is set if the client gave up by itself.
	left bool
}

// breach is an error that is an offence.
type breach struct {
	offence offence
	detail  string
}

func breachf(kind offence, format string, args ...any) *breach {
	return &breach{kind, fmt.Sprintf(format, args...)}
}

// judge checks the answer to a request that was sent after t was taken.
func (c *checker) judge(q request, t ticket, r *harness.Response) {
	now := c.ticket(q.node, q.page)
	if now.life != t.life {
		t.post = bar{}
	}
	exchange := func() string {
		return fmt.Sprintf("%s %s by %s on %s: %s %d [%s] labelled %q", q.method, q.page.url(), q.user, c.nodes[q.node].name,
			r.Proto, r.Status, r.CacheStatus(), r.Header.Get(labelField))
	}
	if b := c.examine(q, t, r); b != nil {
		c.report(b.offence, "%s: %s", exchange(), b.detail)
	}
	c.tally.add(requests)
	switch {
	case q.left:
		c.tally.add("client: left")
	case r.Err == nil && r.Status < http.StatusInternalServerError:
		c.countAnswer(q, t, r)
	case t.condition >= changing || now.life != t.life:
		c.tally.add(failedByStop)
	case t.condition == frozen || now.changes != t.changes || t.originChanges%2 == 1 || now.originChanges != t.originChanges:
		c.tally.add(failedInOutage)
	case q.page.flaky:
		c.tally.add(failedByOrigin)
	default:
		// Such as a body that lost a chunk, and could not be resumed.
		c.tally.add(failedOtherwise)
		c.mu.Lock()
		defer c.mu.Unlock()
		if len(c.unexplained) < maxExamples {
			c.unexplained = append(c.unexplained, fmt.Sprintf("%s: %d of %d bytes: %v", exchange(), len(r.Body), q.page.size, r.Err))
		}
	}
}

func (c *checker) examine(q request, t ticket, r *harness.Response) *breach {
	for _, cookie := range r.Header.Values("Set-Cookie") {
		if cookie != "session="+q.user {
			return breachf(sharedPrivate, "it sets the cookie %s", cookie)
		}
	}
	switch {
	case r.Status == 0 || r.Status >= http.StatusInternalServerError:
		return nil
	case r.Status == http.StatusNotModified:
		return examineNotModified(q, t, r)
	case r.Status != http.StatusOK && (r.Status != http.StatusPartialContent || q.ranges == nil):
		return breachf(wrongHead, "nothing calls for this status")
	}

	text := r.Header.Get(labelField)
	if q.method == http.MethodHead {
		text = cmp.Or(text, r.Header.Get(checkedField))
	}
	l, err := parseLabel(text)
	if err != nil {
		return breachf(wrongHead, "no label: %v", err)
	}
	if b := cmp.Or(examineLabel(q, l, r), examineAge(t, l, r)); b != nil {
		return b
	}
	if q.method == http.MethodPost {
		c.notePost(q.node, t, l)
	}
	switch {
	case q.method == http.MethodHead:
		return nil
	case r.Status == http.StatusPartialContent:
		return c.examineRanges(q, l, r)
	default:
		return c.examineWhole(q, l, r)
	}
}

func examineLabel(q request, l label, r *harness.Response) *breach {
	coding, length, etag := r.Header.Get("Content-Encoding"), r.Header.Get("Content-Length"), r.Header.Get("ETag")
	switch {
	case l.user != nobody && l.user != q.user:
		return breachf(sharedPrivate, "it is for %s", l.user)
	case l.page != q.page.id:
		return breachf(wrongHead, "it is another page")
	case q.page.varies && l.language != q.language:
		return breachf(wrongHead, "the request was for the language %s", q.language)
	case q.method == http.MethodPost && l.user != q.user:
		return breachf(wrongHead, "it is not the origin's answer to this POST")
	case q.page.hasETag && bareETag(etag) != l.name():
		return breachf(wrongHead, "its ETag is %s", etag)
	case coding != "" && !slices.Contains(q.codings, coding):
		return breachf(wrongHead, "it is in %s, and the client accepts %v", coding, q.codings)
	case q.method == http.MethodHead && coding == "" && length != "" && length != strconv.Itoa(q.page.size):
		return breachf(wrongHead, "its length is %s, not %d", length, q.page.size)
	}
	return nil
}

// bareETag returns the label's name that is in an ETag of any coding.
func bareETag(etag string) string {
	return strings.TrimPrefix(strings.Trim(strings.TrimPrefix(etag, "W/"), `"`), "gzip-")
}

func examineAge(t ticket, l label, r *harness.Response) *breach {
	for _, b := range []bar{t.hard, t.post} {
		if l.fetch <= b.fetch {
			return b.breached()
		}
	}
	checked, _ := parseLabel(r.Header.Get(checkedField)) // Zero if it never was.
	if isFreshHit(r) && max(l.fetch, checked.fetch) <= t.soft.fetch {
		return t.soft.breached()
	}
	return nil
}

func isFreshHit(r *harness.Response) bool {
	return r.IsHit() && !strings.HasPrefix(r.Param("ttl"), "-")
}

func (b bar) breached() *breach {
	return breachf(servedPurged, "fetches up to %d and versions below %d are barred by a purge that was %s: %s", b.fetch, b.version, b.ground, b.purge)
}

// A 304 has no label, so only the version that it approves can be held against it.
func examineNotModified(q request, t ticket, r *harness.Response) *breach {
	if q.held == nil || q.ranges != nil || bareETag(r.Header.Get("ETag")) != q.held.name() {
		return breachf(wrongHead, "it approves %s, and the client holds %v", r.Header.Get("ETag"), q.held)
	}
	applying := []bar{t.hard, t.post}
	if isFreshHit(r) {
		applying = append(applying, t.soft)
	}
	for _, b := range applying {
		if q.held.version < b.version {
			return b.breached()
		}
	}
	return nil
}

func (c *checker) examineWhole(q request, l label, r *harness.Response) *breach {
	body, err := decode(r.Header.Get("Content-Encoding"), r.Body)
	switch {
	case err == nil || r.Err != nil:
		return c.compare(l, span{0, q.page.size}, body, r.Err == nil)
	case errors.Is(err, io.ErrUnexpectedEOF):
		return breachf(partialBody, "its coding breaks off")
	default:
		return breachf(wrongBody, "decoding: %v", err)
	}
}

// decode returns as much as it can.
func decode(coding, body string) ([]byte, error) {
	in := strings.NewReader(body)
	switch coding {
	case "gzip":
		out, err := gzip.NewReader(in)
		if err != nil {
			return nil, err
		}
		return io.ReadAll(out)
	case "br":
		return io.ReadAll(brotli.NewReader(in))
	case "zstd":
		out, err := zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true))
		if err != nil {
			return nil, err
		}
		defer out.Close()
		return io.ReadAll(out)
	default:
		return []byte(body), nil
	}
}

// compare checks the bytes of a span. A transfer that visibly broke may have fewer, but no others.
func (c *checker) compare(l label, s span, got []byte, complete bool) *breach {
	want := c.site.body(l, s.from, s.to)
	switch {
	case !bytes.HasPrefix(want, got):
		return breachf(wrongBody, "%s", difference(got, want, s.from))
	case complete && len(got) < len(want):
		return breachf(partialBody, "it ends cleanly after %d of %d bytes", len(got), len(want))
	}
	return nil
}

func (c *checker) examineRanges(q request, l label, r *harness.Response) *breach {
	if q.held != nil && q.held.name() != l.name() {
		return breachf(wrongHead, "If-Range named %s", q.held.name())
	}
	var sent []span
	examinePart := func(contentRange string, body []byte, complete bool) *breach {
		var first, last, size int
		_, err := fmt.Sscanf(contentRange, "bytes %d-%d/%d", &first, &last, &size)
		if err != nil || size != q.page.size || first < 0 || first > last || last >= size {
			return breachf(wrongHead, "Content-Range is %q, of %d bytes", contentRange, q.page.size)
		}
		sent = append(sent, span{first, last + 1})
		return c.compare(l, span{first, last + 1}, body, complete)
	}

	if mediaType, parameters, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); mediaType != "multipart/byteranges" {
		if b := examinePart(r.Header.Get("Content-Range"), []byte(r.Body), r.Err == nil); b != nil {
			return b
		}
	} else {
		for parts := multipart.NewReader(strings.NewReader(r.Body), parameters["boundary"]); ; {
			part, err := parts.NextPart()
			if err != nil {
				break
			}
			// A part that breaks off may end in a piece of the boundary.
			body, err := io.ReadAll(part)
			if err != nil {
				break
			}
			if b := examinePart(part.Header.Get("Content-Range"), body, r.Err == nil); b != nil {
				return b
			}
		}
	}
	for _, asked := range q.ranges {
		if r.Err == nil && !slices.ContainsFunc(sent, func(s span) bool { return s.from <= asked.from && asked.to <= s.to }) {
			return breachf(partialBody, "it has the ranges %v of %v", sent, q.ranges)
		}
	}
	return nil
}

// countAnswer tallies what a good answer has put to the test.
func (c *checker) countAnswer(q request, t ticket, r *harness.Response) {
	countIf := func(holds bool, what string) {
		if holds {
			c.tally.add(what)
		}
	}
	l, _ := parseLabel(r.Header.Get(labelField)) // Zero for a 304.
	countIf(true, "answer: "+strconv.Itoa(r.Status))
	countIf(true, "answer: "+r.Proto)
	countIf(q.method != http.MethodGet, "answer: to "+q.method)
	countIf(r.Header.Get("Content-Encoding") != "", "answer: "+r.Header.Get("Content-Encoding"))
	countIf(l.user == q.user, "answer: private")
	countIf(q.page.varies, "answer: variant")
	countIf(len(r.Body) > chunkSize, "answer: several chunks")
	countIf(r.Has("collapsed"), "answer: collapsed")
	countIf(strings.HasPrefix(r.Param("ttl"), "-"), "answer: stale")
	countIf(r.IsHit(), "hit: "+r.Param("detail"))
	countIf(t.hard.fetch > 0, "answer after a purge: "+string(t.hard.ground))
	countIf(t.post.fetch > 0, "answer after a purge: "+string(posted))
	countIf(t.soft.fetch > 0, "answer after a purge: soft")
}
