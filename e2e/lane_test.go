package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// browserFields are those of a browser's navigation.
var browserFields = []string{
	"Connection: keep-alive", `sec-ch-ua: "Chromium";v="140", "Not=A?Brand";v="24"`, "Upgrade-Insecure-Requests: 1",
	"User-Agent: Mozilla/5.0 (X11; Linux x86_64)", "Accept: text/html,application/xhtml+xml,*/*;q=0.8", "Sec-Fetch-Mode: navigate",
	"Accept-Language: en-GB,en;q=0.9", "Cookie: _ga=GA1.1.1; currency=eur",
}

func TestHitsTakeTheLaneWithSitesRulesAndCodings(t *testing.T) {
	t.Parallel()
	origin, ca, text := harness.NewOrigin(t), harness.NewCA(t), markup("shop", 5000)
	origin.Reply("/shop/*", text, "Vary: Accept-Language")
	node := harness.Start(t, nil, ca.Issue(harness.Host).Setting(), siteTable(`hosts = ["example.test"]`+"\n"+`paths = ["/shop/*"]`, origin),
		ruleTable("/shop/*", `ttl = "1h"`, `drop_query = ["utm_*"]`, "sort_query = true", `key_cookies = ["currency"]`, `strip_cookies = ["_ga"]`,
			`bypass_cookies = ["session"]`, `set_response_headers = { X-Frame-Options = "DENY" }`))

	for _, client := range []*harness.Client{node.Client, node.HTTPS(ca, harness.Host, false)} {
		client.Get("/shop/tea?a=1&b=2", browserFields...).Stored()
		for _, coding := range append(edgeCodings, "") {
			// The connection comes back to the lane after a request that net/http served.
			client.Post("/shop/cart", "tea")
			hit := client.Get("/shop/tea?b=2&utm_source=mail&a=1", append([]string{"Accept-Encoding: " + coding}, browserFields...)...).Hit()
			wantEncoded(t, hit, coding, text)
		}
	}
	harness.Eventually(t, "all eight hits are counted on the lane", func() bool { return node.Status().Traffic.LaneHits == 8 })
}

func TestTheLaneChangesNoAnswer(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Handle("/text", harness.Document(markup("text", 2000), `ETag: "v1"`, "Link: <a>", "Link: <b>", "X-Latin: caf\xe9"))
	origin.Handle("/large", harness.Content{Seed: "large", Size: 600_000}.Handler())
	origin.Handle("/empty", harness.Respond(204, "", "Content-Type:"))
	origin.Reply("/untyped", "<html>", "Content-Type:")
	origin.Reply("/private", "mine", "Cache-Control: private", "Set-Cookie: a=1", "Set-Cookie: b=2")
	var requests []string
	for _, path := range []string{"/text", "/large", "/empty", "/untyped", "/private"} {
		for _, field := range []string{"Accept: */*", "Accept-Encoding: gzip", "Range: bytes=1-3", "Range: bytes=900000-", "If-None-Match: *", "Cookie: a=1"} {
			requests = append(requests, harness.RawGet(path, field), "HEAD"+harness.RawGet(path, field)[len("GET"):])
		}
		requests = append(requests, harness.Head("POST "+path+" HTTP/1.1", "Host: example.test", "Content-Length: 4")+"data")
	}

	answers := func(lane bool) (all []string) {
		node := harness.Start(t, origin, harness.Set("hit_lane", lane))
		conn := node.Dial().Send(strings.Join(requests, ""))
		for _, request := range requests {
			r := conn.Response(strings.Fields(request)[0])
			r.Header.Set("Cache-Status", strings.Replace(r.CacheStatus(), "ttl="+r.Param("ttl"), "ttl", 1))
			r.Header.Del("Date")
			r.Header.Del("Age")
			all = append(all, fmt.Sprintf("%v %d %q\n%q", r.Err, r.Status, r.Header, r.Body))
		}
		if traffic := node.Status().Traffic; (traffic.LaneHits > 0) != lane {
			t.Errorf("with hit_lane = %t, the lane had %d hits", lane, traffic.LaneHits)
		}
		return all
	}
	with, without := answers(true), answers(false)
	for i, request := range requests {
		if with[i] != without[i] || !strings.HasPrefix(with[i], "<nil>") {
			t.Errorf("%q\n with the lane: %.500s\n    without it: %.500s", request, with[i], without[i])
		}
	}
}
