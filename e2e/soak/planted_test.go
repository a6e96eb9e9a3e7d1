package soak

import (
	"bytes"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// goBetween passes requests on to a server, and lets tamper have each whole, plain answer to a GET.
func goBetween(t *testing.T, to string, tamper func(body []byte) []byte) http.Handler {
	server, err := url.Parse(to)
	if err != nil {
		t.Fatal(err)
	}
	transport := &http.Transport{DisableCompression: true}
	t.Cleanup(transport.CloseIdleConnections)
	return &httputil.ReverseProxy{
		Transport: transport, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(server)
			r.Out.Host = r.In.Host
		},
		ModifyResponse: func(r *http.Response) error {
			if tamper == nil || r.Request.Method != http.MethodGet || r.StatusCode != http.StatusOK || r.Header.Get("Content-Encoding") != "" {
				return nil
			}
			defer r.Body.Close()
			body, err := io.ReadAll(r.Body)
			body = tamper(body)
			r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
			r.Header.Set("Content-Length", strconv.Itoa(len(body)))
			return err
		},
	}
}

// swallowPurges confirms purges, and passes on all else.
func swallowPurges(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == "PURGE" || r.URL.Path == "/v1/purge" {
			_, _ = io.WriteString(w, `{"status": "ok", "nodes": 1, "confirmed": 1, "pending": []}`)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// The soak's own load runs against a real node, behind a go-between or with a setting that breaks one promise.
func TestPlantedFaultsAreCaught(t *testing.T) {
	var mu sync.Mutex
	var previous []byte
	swap := func(body []byte) []byte {
		mu.Lock()
		defer mu.Unlock()
		body, previous = previous, body
		return body
	}
	halve := func(body []byte) []byte { return body[:len(body)/2] }

	for name, plant := range map[string]struct {
		want     offence
		privacy  privacy
		tamper   func(body []byte) []byte
		swallows bool
		setting  string
	}{
		"swallowed purges": {want: servedPurged, swallows: true},
		"swapped bodies":   {want: wrongBody, tamper: swap},
		"halved bodies":    {want: partialBody, tamper: halve},
		"stored cookies":   {want: sharedPrivate, privacy: setsCookie, setting: `cache.set_cookie = "store"`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newChecker(newSite(1), "edge")
			for _, p := range c.site.pages {
				p.size, p.flaky, p.privacy = min(p.size, blockSize), false, plant.privacy
			}
			node := harness.Start(t, startOrigin(t, 1, c), plant.setting)
			front := func(handler http.Handler) string {
				if plant.swallows {
					handler = swallowPurges(handler)
				}
				server := httptest.NewServer(handler)
				t.Cleanup(server.Close)
				return server.URL
			}
			startLoad(t, 1, c, []target{newTarget(t, front(goBetween(t, node.URL, plant.tamper)), front(goBetween(t, node.Admin.URL, nil)))})
			harness.Within(t, 3*harness.Patience, "the checker reports: "+string(plant.want), func() bool {
				kinds, _ := c.found()
				return slices.Contains(kinds, plant.want)
			})
		})
	}
}

func TestPlantedLeaksAreCaught(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, harness.NewOrigin(t), `clients.header_timeout = "10m"`)
	before := measureHoldings(node)
	var held []net.Conn
	for range 2 * spareDescriptors {
		conn, err := net.Dial("tcp", node.Addr)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		held = append(held, conn)
	}
	harness.Eventually(t, "goroutines and descriptors are both reported", func() bool {
		found := strings.Join(leaks(node, before, 0), "\n")
		return strings.Contains(found, "goroutines") && strings.Contains(found, "descriptors")
	})
	for _, conn := range held {
		conn.Close()
	}
	if found := leaks(node, before, harness.Patience); found != nil {
		t.Errorf("with the connections closed: %q", found)
	}
}
