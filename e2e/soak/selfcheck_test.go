package soak

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// scene is a checker of three nodes, and an answer from the second that is right until a test spoils it.
type scene struct {
	*checker
	page     *page
	label    label
	request  request
	response *harness.Response
}

func newScene() *scene {
	s := &scene{checker: newChecker(newSite(1), "a", "b", "c")}
	s.page = s.site.pages[0]
	s.page.size, s.page.varies, s.page.hasETag = 3*blockSize, true, true
	s.request = request{node: 1, page: s.page, method: http.MethodGet, user: "ann", language: "en", codings: []string{"gzip"}}
	s.fetch(nobody)
	return s
}

// fetch makes the answer a fresh hit on what the origin would send now.
func (s *scene) fetch(user string) {
	s.label = label{page: s.page.id, language: "en", user: user, version: s.page.version.Load(), fetch: s.site.clock.Add(1)}
	s.response = &harness.Response{Status: http.StatusOK, Header: http.Header{}, Body: string(s.site.body(s.label, 0, s.page.size))}
	s.header(labelField, s.label.String())
	s.header("ETag", s.label.etag())
	s.header("Cache-Status", "terrace; hit; ttl=60; detail=memory")
}

func (s *scene) header(name, value string) { s.response.Header.Set(name, value) }

func (s *scene) beginPurge(soft bool) *purge {
	s.page.version.Add(1)
	return s.checker.beginPurge("a purge", soft, 0, s.page, []*page{s.page})
}

func (s *scene) purge(soft bool, pending ...string) {
	s.endPurge(s.beginPurge(soft), harness.Receipt{Nodes: 3, Confirmed: 3 - len(pending), Pending: pending})
}

func (s *scene) rounds(count int) {
	for range count {
		s.endRound([]bool{true, true, true})
	}
}

func (s *scene) post() {
	s.notePost(1, s.ticket(1, s.page), label{page: s.page.id, fetch: s.site.clock.Add(1), version: s.page.version.Add(1)})
}

func (s *scene) part(contentRange string, from, to int, asked ...span) {
	s.request.ranges, s.response.Status, s.response.Body = asked, http.StatusPartialContent, s.response.Body[from:to]
	s.header("Content-Range", contentRange)
}

func (s *scene) notModified() {
	held := s.label
	s.request.held, s.response.Status, s.response.Body = &held, http.StatusNotModified, ""
}

func (s *scene) gzip(cut int) {
	body := gzipped([]byte(s.response.Body))
	s.response.Body = string(body[:len(body)-cut])
	s.header("Content-Encoding", "gzip")
}

func (s *scene) splice() {
	next := s.label
	next.version++
	s.response.Body = s.response.Body[:blockSize] + string(s.site.body(next, blockSize, s.page.size))
}

func TestCheckerTellsRightFromWrong(t *testing.T) {
	const fine offence = ""
	for _, test := range []struct {
		name  string
		want  offence
		spoil func(*scene)
	}{
		{"untouched", fine, func(*scene) {}},
		{"two bytes changed", wrongBody, func(s *scene) { s.response.Body = s.response.Body[:5000] + "\x01\x02" + s.response.Body[5002:] }},
		{"two versions spliced", wrongBody, (*scene).splice},
		{"spliced, then broken off", wrongBody, func(s *scene) { s.splice(); s.response.Err = io.ErrUnexpectedEOF }},
		{"too long", wrongBody, func(s *scene) { s.response.Body += "x" }},
		{"cut short", partialBody, func(s *scene) { s.response.Body = s.response.Body[:blockSize] }},
		{"visibly cut short", fine, func(s *scene) { s.response.Body, s.response.Err = s.response.Body[:10], io.ErrUnexpectedEOF }},
		{"compressed", fine, func(s *scene) { s.gzip(0) }},
		{"compressed and cut short", partialBody, func(s *scene) { s.gzip(4) }},
		{"a coding not accepted", wrongHead, func(s *scene) { s.gzip(0); s.request.codings = nil }},
		{"another page", wrongHead, func(s *scene) { s.request.page = s.site.pages[1] }},
		{"another language", wrongHead, func(s *scene) { s.request.language = "fr" }},
		{"another ETag", wrongHead, func(s *scene) { s.header("ETag", `"other"`) }},
		{"a 404", wrongHead, func(s *scene) { s.response.Status = http.StatusNotFound }},

		{"a range", fine, func(s *scene) { s.part("bytes 10-19/12288", 10, 20, span{10, 20}) }},
		{"a shifted range", wrongBody, func(s *scene) { s.part("bytes 10-19/12288", 11, 21, span{10, 20}) }},
		{"a range left out", partialBody, func(s *scene) { s.part("bytes 10-19/12288", 10, 20, span{10, 20}, span{90, 99}) }},
		{"a range that nobody asked for", wrongHead, func(s *scene) { s.part("bytes 10-19/12288", 10, 20) }},
		{"a 304", fine, (*scene).notModified},
		{"a 304 that nobody asked for", wrongHead, func(s *scene) { s.notModified(); s.request.held = nil }},

		{"one's own page", fine, func(s *scene) { s.fetch("ann"); s.header("Set-Cookie", "session=ann") }},
		{"another's page", sharedPrivate, func(s *scene) { s.fetch("bob") }},
		{"another's cookie", sharedPrivate, func(s *scene) { s.header("Set-Cookie", "session=bob") }},

		{"purged", servedPurged, func(s *scene) { s.purge(false) }},
		{"purged and stale", servedPurged, func(s *scene) { s.purge(false); s.header("Cache-Status", "terrace; hit; ttl=-1") }},
		{"purged, as a 304", servedPurged, func(s *scene) { s.purge(false); s.notModified() }},
		{"purged and fetched again", fine, func(s *scene) { s.purge(false); s.fetch(nobody) }},
		{"soft-purged and fresh", servedPurged, func(s *scene) { s.purge(true) }},
		{"soft-purged and stale", fine, func(s *scene) { s.purge(true); s.header("Cache-Status", "terrace; hit; ttl=-1") }},
		{"changed by a POST", servedPurged, (*scene).post},
		{"changed by a POST before a crash", fine, func(s *scene) { s.post(); s.set(1, down); s.set(1, well) }},
		{"pending for 5 s", fine, func(s *scene) { s.purge(false, "b"); s.rounds(catchUpRounds) }},
		{"pending for longer", servedPurged, func(s *scene) { s.purge(false, "b"); s.rounds(catchUpRounds + 1) }},
		{"pending and cut off", fine, func(s *scene) { s.set(1, cutOff); s.purge(false, "b"); s.rounds(2 * catchUpRounds) }},
		{"pending, with the one holder cut off", fine, func(s *scene) { s.set(0, cutOff); s.purge(false, "b", "c"); s.rounds(2 * catchUpRounds) }},
		{"purged while down", servedPurged, func(s *scene) { s.set(1, down); s.purge(false, "b"); s.set(1, well) }},
		{"left out of the receipt", fine, func(s *scene) { s.endPurge(s.beginPurge(false), harness.Receipt{Nodes: 2, Confirmed: 2}) }},
	} {
		t.Run(test.name, func(t *testing.T) {
			s := newScene()
			test.spoil(s)
			s.judge(s.request, s.ticket(1, s.page), s.response)
			var want []offence
			if test.want != fine {
				want = append(want, test.want)
			}
			if kinds, examples := s.found(); !slices.Equal(kinds, want) {
				t.Errorf("got %q, want %q", examples, want)
			}
		})
	}
}

func TestClimbingMemoryIsCaught(t *testing.T) {
	climb := func(base, step int64) (s series) {
		for i := range int64(24) {
			s = append(s, base+i*step+i%3*5*mib) // with a collector's sawtooth
		}
		return s
	}
	for want, use := range map[string]memoryUse{
		"":                       {climb(10*mib, 0), climb(40*mib, 0)},
		"the live heap climbs":   {climb(10*mib, mib), climb(40*mib, 0)},
		"resident memory climbs": {climb(10*mib, 0), climb(0, 2*mib)},
		"resident memory passes": {climb(10*mib, 0), climb(residentLimit, 0)},
		"measured only":          {},
	} {
		if got := strings.Join(use.problems(false), "\n"); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestAnIdleOrFailingRunIsCaught(t *testing.T) {
	enough := func() counts {
		c := counts{}
		for what, rate := range leastPerMinute {
			c[what] = 1 + int(rate)
		}
		return c
	}
	if found := slices.Concat(enough().shortfalls(time.Minute), enough().excesses()); found != nil {
		t.Errorf("a good run has %q", found)
	}
	for what := range leastPerMinute {
		c := enough()
		if delete(c, what); len(c.shortfalls(time.Minute)) != 1 {
			t.Errorf("without %q: %q", what, c.shortfalls(time.Minute))
		}
	}
	for what := range mostPercent {
		c := enough()
		if c[what] = c[requests] / 3; len(c.excesses()) != 1 {
			t.Errorf("with a third %s: %q", what, c.excesses())
		}
	}
}
