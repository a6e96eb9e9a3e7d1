//go:build !race

package node

import (
	"bytes"
	"path/filepath"
	"testing"

	"github.com/terrace-cache/terrace/internal/config"
)

func TestHitOnTheLaneAllocatesNothing(t *testing.T) {
	s := dial(t, start(t, shapedOrigin, func(cfg *config.Config) {
		cfg.Log.Access = filepath.Join(cfg.DataDir, "access.log")
		cfg.Sites = []config.Site{{Name: "shop", Hosts: []string{"*.example.com"}, Origins: []string{cfg.Origin}, Upstream: cfg.Upstream}}
		cfg.Rules = []config.Rule{{
			Name: "ruled", Paths: []string{"/ruled/*"}, DropQuery: []string{"utm_*"}, SortQuery: true,
			BypassCookies: []string{"session*"}, KeyCookies: []string{"currency"},
		}}
	}))
	for name, c := range map[string]struct{ target, fields string }{
		"small":        {"/?size=1024", ""},
		"in chunks":    {"/?size=1000000", ""},
		"compressed":   {"/?size=5000&Content-Type=text/html", ""},
		"varying":      {"/?size=1024&Vary=Accept-Language", ""},
		"not modified": {"/?size=2048", "If-None-Match: \"v1\"\r\n"},
		"a range":      {"/?size=4096", "Range: bytes=10-19\r\n"},
		"under a rule": {"/ruled/a?utm_source=x&size=1024", "Cookie: currency=EUR; other=1\r\n"},
	} {
		s.exchange([]byte("GET " + c.target + " HTTP/1.1\r\n" + browserFields + "\r\n"))
		request := []byte("GET " + c.target + " HTTP/1.1\r\n" + browserFields + c.fields + "\r\n")
		s.exchange(request)
		allocations := testing.AllocsPerRun(300, func() {
			if head := s.exchange(request); !bytes.Contains(head, []byte("; hit;")) {
				t.Fatalf("%s: not a hit:\n%s", name, head)
			}
		})
		if allocations != 0 {
			t.Errorf("%s: %v allocations a hit", name, allocations)
		}
	}
}
