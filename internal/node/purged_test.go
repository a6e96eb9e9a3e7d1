package node

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
)

const racePages = 12

// purgeRace orders fetches and purges by one counter. Each body says when its
// fetch began, and each page has a floor: when its last confirmed purge began.
type purgeRace struct {
	t      *testing.T
	seed   uint64
	url    string
	client *http.Client
	clock  atomic.Int64
	floors [racePages]atomic.Int64

	mu      sync.Mutex
	courses map[string]int
}

func raceBody(page int, language string, began int64) []byte {
	line := fmt.Sprintf("%02d %s %012d\n", page, language, began)
	return bytes.Repeat([]byte(line), []int{1, 500, 1, 20, 15_000}[page%5])
}

// origin is slow and unreliable, and answers 304 whenever it can: the worst for a purge.
func (r *purgeRace) origin(w http.ResponseWriter, request *http.Request) {
	began := r.clock.Add(1)
	random := rand.New(rand.NewPCG(r.seed, uint64(began)))
	dawdle := func() { time.Sleep(time.Duration(random.IntN(8)) * time.Millisecond) }
	page, _ := strconv.Atoi(strings.TrimPrefix(request.URL.Path, "/page/"))
	language := "--"
	if page%2 == 0 {
		language = request.Header.Get("Accept-Language")
		w.Header().Set("Vary", "Accept-Language")
	}
	w.Header().Set("Cache-Control", []string{
		"max-age=600", "max-age=600", "max-age=0, stale-while-revalidate=600", "max-age=0, stale-if-error=600",
	}[page/3])
	w.Header().Set("ETag", fmt.Sprintf(`"%d"`, began))
	w.Header().Set("Content-Type", "application/octet-stream")
	dawdle()

	switch validator := request.Header.Get("If-None-Match"); {
	case random.IntN(8) == 0:
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusServiceUnavailable)
	case validator != "":
		w.Header().Set("ETag", validator)
		w.WriteHeader(http.StatusNotModified)
	default:
		w.Header().Set("Surrogate-Key", fmt.Sprintf("group-%d", page%4))
		body := raceBody(page, language, began)
		_, _ = w.Write(body[:len(body)/2])
		w.(http.Flusher).Flush()
		dawdle()
		_, _ = w.Write(body[len(body)/2:])
	}
}

func (r *purgeRace) do(method, target string, fields ...string) (*http.Response, []byte) {
	request, _ := http.NewRequest(method, r.url+target, nil)
	for i := 0; i < len(fields); i += 2 {
		request.Header.Set(fields[i], fields[i+1])
	}
	response, err := r.client.Do(request)
	if err != nil {
		r.t.Errorf("%s %s: %v", method, target, err)
		return &http.Response{}, nil
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		r.t.Errorf("%s %s: %v", method, target, err)
		return &http.Response{}, nil
	}
	return response, body
}

func (r *purgeRace) read(random *rand.Rand) {
	page, language := random.IntN(racePages), []string{"en", "fr"}[random.IntN(2)]
	floor := r.floors[page].Load()
	response, body := r.do(http.MethodGet, fmt.Sprintf("/page/%02d", page), "Accept-Language", language)
	if response.StatusCode != http.StatusOK {
		return
	}
	if page%2 != 0 {
		language = "--"
	}
	status := response.Header.Get("Cache-Status")
	began, _ := strconv.ParseInt(strings.Trim(response.Header.Get("ETag"), `"`), 10, 64)
	if !bytes.Equal(body, raceBody(page, language, began)) {
		r.t.Errorf("page %d in %s has another's body, %.20q (%s)", page, language, body, status)
	}
	if began < floor {
		r.t.Errorf("page %d was fetched at %d and purged at %d, yet served (%s)", page, began, floor, status)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for part := range strings.SplitSeq(status, "; ") {
		r.courses[part]++
	}
}

func (r *purgeRace) purge(random *rand.Rand) {
	chosen := random.IntN(racePages)
	target, matches := fmt.Sprintf("/page/%02d", chosen), func(page int) bool { return page == chosen }
	var fields []string
	switch random.IntN(8) {
	case 0, 1, 2:
		fields, matches = []string{"Surrogate-Key", fmt.Sprintf("group-%d", chosen%4)}, func(page int) bool { return page%4 == chosen%4 }
	case 3:
		target, matches = "/page/1*", func(page int) bool { return page >= 10 }
	case 4:
		fields, matches = []string{"Fastly-Soft-Purge", "1"}, func(int) bool { return false }
	}
	began := r.clock.Add(1)
	if response, body := r.do("PURGE", target, fields...); response.StatusCode != http.StatusOK {
		r.t.Errorf("a purge got %d %s", response.StatusCode, body)
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for page := range racePages {
		if matches(page) {
			r.floors[page].Store(max(began, r.floors[page].Load()))
		}
	}
}

func TestPurgedMeansGoneUnderRacingReadersPurgersAndFetches(t *testing.T) {
	seeds, steps := uint64(2), 120
	if os.Getenv("TERRACE_LONG") != "" {
		seeds, steps = 20, 1500
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			const actors = 12
			transport := &http.Transport{MaxIdleConnsPerHost: actors}
			defer transport.CloseIdleConnections()
			r := &purgeRace{t: t, seed: seed, client: &http.Client{Transport: transport}, courses: map[string]int{}}
			r.url = "http://" + start(t, r.origin, func(cfg *config.Config) {
				cfg.Memory.Size, cfg.Disk.Size, cfg.HitLane = 2<<20, 64<<20, seed%2 == 0
			}).Addr()

			var running sync.WaitGroup
			for actor := range uint64(actors) {
				running.Go(func() {
					random := rand.New(rand.NewPCG(seed, actor<<32))
					for range steps {
						if random.IntN(12) == 0 {
							r.purge(random)
						} else {
							r.read(random)
						}
					}
				})
			}
			running.Wait()
			for _, course := range []string{"hit", "collapsed", "stored", "fwd-status=304", "detail=origin-error", "ttl=-1"} {
				if r.courses[course] == 0 {
					t.Errorf("no response had %q, so the run proves too little: %v", course, r.courses)
				}
			}
		})
	}
}
