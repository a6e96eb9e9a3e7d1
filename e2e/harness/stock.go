package harness

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// Stock is many objects at an origin, whose bodies are checked whenever they are fetched.
// Those of the stock "news" are at /news/0, /news/1 and so on, and have the tags "news" and "news-0", "news-1"…
type Stock struct {
	Name  string
	Count int
	// Header is as for SetHeader. With "Content-Length:" the length is not declared.
	Header []string

	t       testing.TB
	sizes   []int64
	version atomic.Int64
}

// NewStock puts count objects on an origin. They take the sizes in turn.
func NewStock(t testing.TB, origin *Origin, name string, count int, sizes ...int64) *Stock {
	s := &Stock{Name: name, Count: count, t: t, sizes: sizes}
	origin.Handle("/"+name+"/*", s.serve)
	return s
}

// With sets Header, before the first request.
func (s *Stock) With(header ...string) *Stock {
	s.Header = header
	return s
}

// Change gives every object a new body. The old ones are wrong from now on.
func (s *Stock) Change() { s.version.Add(1) }

// Target returns where an object is.
func (s *Stock) Target(i int) string { return "/" + s.Name + "/" + strconv.Itoa(i) }

// Tag returns the tag that only this object has.
func (s *Stock) Tag(i int) string { return s.Name + "-" + strconv.Itoa(i) }

// Content returns an object's present body.
func (s *Stock) Content(i int) Content {
	return Content{Seed: fmt.Sprintf("%s-v%d", s.Tag(i), s.version.Load()), Size: s.sizes[i%len(s.sizes)]}
}

func (s *Stock) serve(w http.ResponseWriter, r *http.Request) {
	i, _ := strconv.Atoi(strings.TrimPrefix(r.URL.Path, "/"+s.Name+"/"))
	content, given := s.Content(i), parseHeader(s.Header)
	header := []string{"Content-Type: application/octet-stream"}
	for name, value := range map[string]string{"Cache-Control": "max-age=7200", "Surrogate-Key": s.Name + " " + s.Tag(i)} {
		if given[name] == nil {
			header = append(header, name+": "+value)
		}
	}
	header = append(header, s.Header...)
	if given["Content-Length"] == nil {
		content.Handler(header...)(w, r)
		return
	}
	SetHeader(w, header...)
	Flush(w, "")
	_, _ = io.Copy(w, content.Reader()) // The node may have gone.
}

// Fetch requests every object once, a few at a time.
func (s *Stock) Fetch(n *Node) *Tally { return s.FetchPart(n, 0, s.Count) }

// Look is Fetch with only-if-cached, so that a miss stores and evicts nothing.
func (s *Stock) Look(n *Node) *Tally {
	return s.FetchPart(n, 0, s.Count, "Cache-Control: only-if-cached")
}

// FetchPart is Fetch for the objects in [from, to). It stops early once the test has failed.
func (s *Stock) FetchPart(n *Node, from, to int, header ...string) *Tally {
	tally := &Tally{t: s.t, label: s.Name + " on " + n.Name, Tiers: map[string]int{}}
	var mu sync.Mutex
	Spread(to-from, 4, func(i int) bool {
		response := s.Get(n, from+i, header...)
		mu.Lock()
		if tally.Total++; response.IsHit() {
			tally.Hits++
			tally.Tiers[response.Param("detail")]++
		}
		mu.Unlock()
		return !s.t.Failed()
	})
	return tally
}

// Get requests one object, and checks its body without keeping it.
func (s *Stock) Get(n *Node, i int, header ...string) *Response {
	s.t.Helper()
	content := s.Content(i)
	response := n.Open(Request{Target: s.Target(i), Header: header})
	if response.Has("detail=only-if-cached") {
		return response.ReadBody()
	}
	return response.WantStatus(http.StatusOK).WantContent(content, 0, content.Size)
}

// WantContent requires that the rest of an open response is the bytes in [from, to), and closes it.
func (r *Response) WantContent(content Content, from, to int64) *Response {
	r.t.Helper()
	defer r.Close()
	if err := content.VerifyRange(r.Stream, from, to); err != nil {
		r.t.Errorf("%v, in %s", err, r)
	}
	return r
}

// Spread calls do for each number below count, on several goroutines, each until do returns false.
func Spread(count, goroutines int, do func(i int) bool) {
	var next atomic.Int64
	var running sync.WaitGroup
	for range goroutines {
		running.Go(func() {
			for {
				if i := int(next.Add(1) - 1); i >= count || !do(i) {
					return
				}
			}
		})
	}
	running.Wait()
}

// Tally is how a stock's requests were answered.
type Tally struct {
	Total, Hits int
	// Tiers has the hits by tier.
	Tiers map[string]int

	t     testing.TB
	label string
}

func (y *Tally) String() string {
	return fmt.Sprintf("%s: %d hits of %d, %v", y.label, y.Hits, y.Total, y.Tiers)
}

// WantHits requires that the share of hits is within two percentages.
func (y *Tally) WantHits(least, most int) *Tally {
	y.t.Helper()
	if 100*y.Hits < least*y.Total || 100*y.Hits > most*y.Total {
		y.t.Errorf("%s; want between %d%% and %d%%", y, least, most)
	}
	return y
}

// WantNoHit requires that none was a hit.
func (y *Tally) WantNoHit() *Tally {
	y.t.Helper()
	return y.WantHits(0, 0)
}

// WantAllIn requires that each was a hit in this tier.
func (y *Tally) WantAllIn(tier string) *Tally {
	y.t.Helper()
	if y.Tiers[tier] != y.Total {
		y.t.Errorf("%s; want all in %s", y, tier)
	}
	return y
}
