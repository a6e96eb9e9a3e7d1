package e2e

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

func TestAdminPurgesByEverySelector(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, dialectOrigin(t))
	visitDialectPages(node)
	for body, form := range map[string]dialectForm{
		`{"urls": ["https://example.test/about"]}`:        {gone: "/about"},
		`{"urls": ["HTTP://Example.Test:80#top"]}`:        {gone: "/"},
		`{"urls": ["/about"], "soft": true}`:              {gone: "/about shop.test/about", soft: true},
		`{"tags": ["posts"], "urls": ["example.test"]}`:   {gone: "/key/1 shop.test/key/2 /"},
		`{"prefixes": ["https://example.test/news/"]}`:    {gone: dialectNews},
		`{"hosts": ["example.test"]}`:                     {gone: "site"},
		`{"patterns": ["\\.png$", "^/newsl"]}`:            {gone: "/logo.png /newsletter"},
		`{"patterns": ["^https://shop\\.test/.*/\\d+1"]}`: {gone: "shop.test/p/421"},
		`{"all": true}`: {gone: "all"},
	} {
		node.Admin.Post("/v1/purge", body).WantStatus(200).WantBodyContains(`"nodes":1,"confirmed":1,"pending":[]`)
		form.name = body
		form.wantPurged(t, node)
	}

	for body, cause := range map[string]string{
		`{"url": "https://example.test/"}`:              "unknown field",
		`{"tags": ["posts"], "patterns": ["(?<=a)b"]}`:  "RE2",
		`{"tags": ["posts"], "urls": ["ftp://a.test"]}`: "scheme",
		`{}`: "nothing",
	} {
		node.Admin.Post("/v1/purge", body).WantStatus(400).WantBodyContains(cause)
	}
	conn := harness.Dial(t, node.AdminAddr).Send(harness.Head("POST /v1/purge HTTP/1.1", "Host: localhost", "Content-Length: 1000000000"))
	conn.Response("POST").WantStatus(413)
	dialectForm{name: "refused"}.wantPurged(t, node)
}

func TestAdminFindsAURLAsPeopleTypeIt(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, harness.NewOrigin(t), "[[rule]]\ndrop_query = [\"utm_*\"]")
	for typed, requested := range map[string]string{
		"EXAMPLE.test:80/café menu?q=it's#top": "/caf%C3%A9%20menu?q=it%27s",
		"http://example.test":                  "/",
		"example.test/sale?utm_source=mail":    "/sale?utm_medium=web",
	} {
		node.Get(requested).Stored()
		var found harness.Explanation
		if node.Admin.Get("/v1/explain?url=" + url.QueryEscape(typed)).WantStatus(200).JSON(&found); !found.Cached {
			t.Errorf("explain does not find %s: %+v", typed, found)
		}
		node.Purge(harness.Purge{URLs: []string{typed}})
		node.Get(requested).Miss()
	}
	// The rule is found from the proxy's own address too.
	node.Do("PURGE", "/sale?utm_source=mail", "Host: "+node.Addr).WantStatus(200)
	node.Get("/sale").Miss()
}

func TestAdminReportsWhatHappened(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/tea", "green", "Surrogate-Key: products tea")
	origin.Reply("/cart", "mine", "Set-Cookie: id=1")
	node := harness.Start(t, origin)
	node.WaitReady()
	node.Admin.Get("/healthz").WantStatus(200)
	for range 3 {
		node.Get("/tea")
	}
	node.Get("/cart")
	node.Do("PURGE", "/", "xkey: coffee")

	tea := node.Explain("/tea")
	if !tea.Cached || len(tea.Variants) != 1 || tea.Variants[0].Tier != "memory" || !slices.Equal(tea.Variants[0].Tags, []string{"products", "tea"}) {
		t.Errorf("/tea is explained as %+v", tea)
	}
	if cart := node.Explain("/cart"); cart.Cached || cart.Reason != "set-cookie" {
		t.Errorf("/cart is explained as %+v", cart)
	}
	node.Admin.Get("/v1/explain").WantStatus(400)

	harness.Eventually(t, "every request is counted", func() bool { return node.Metric("terrace_requests_total") == 5 })
	for series, want := range map[string]float64{
		`terrace_hits_total tier="memory"`:                         2,
		`terrace_forwarded_total fwd="uri-miss"`:                   2,
		`terrace_not_cached_total reason="set-cookie"`:             1,
		`terrace_origin_requests_total site="default"`:             2,
		`terrace_tier_healthy tier="disk"`:                         1,
		`terrace_purge_requests_total dialect="xkey" outcome="ok"`: 1,
		`terrace_cluster_members state="alive"`:                    1,
	} {
		if words := strings.Fields(series); node.Metric(words[0], words[1:]...) != want {
			t.Errorf("%s is %v, want %v", series, node.Metric(words[0], words[1:]...), want)
		}
	}
	status := node.Status()
	if len(status.Alive()) != 1 || fmt.Sprint(status.Purges) != "[{127.0.0.1 xkey tag coffee false}]" {
		t.Errorf("the status is %+v", status)
	}
}

func TestAdminMetricsDoNotGrowWithRequests(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, harness.NewOrigin(t))
	seriesAfter := func(from, to int) int {
		for i := from; i < to; i++ {
			node.Get(fmt.Sprint("/", i), fmt.Sprintf("Host: %d.test", i))
			node.Do(fmt.Sprint("METHOD", i), "/")
			node.Do("PURGE", "/", fmt.Sprint("xkey: ", i))
		}
		harness.Eventually(t, "every request is counted", func() bool { return node.Metric("terrace_requests_total") == float64(3*to) })
		return strings.Count(node.Admin.Get("/metrics").Body, "\nterrace_")
	}
	if few, many := seriesAfter(0, 2), seriesAfter(2, 30); few == 0 || many != few {
		t.Errorf("%d series became %d", few, many)
	}
}

func TestAdminTokenGuardsAllButHealthAndChangesOnReload(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, harness.NewOrigin(t), `admin.token = "first"`)
	node.WaitReady()
	node.Get("/a").Stored()
	node.Reload(`admin.token = "second"`)

	stranger := harness.NewClient(t, "http://"+node.AdminAddr, "")
	for _, path := range []string{"/healthz", "/readyz", "/"} {
		stranger.Get(path).WantStatus(200)
	}
	for _, path := range []string{"/v1/status", "/v1/explain?url=example.test", "/metrics", "/debug/pprof/heap"} {
		stranger.Get(path).WantStatus(401)
		stranger.Get(path, "Authorization: Bearer first").WantStatus(401)
		stranger.Get(path, "Authorization: Bearer second").WantStatus(200)
	}
	stranger.Post("/v1/purge", `{"all": true}`, "Authorization: Bearer first").WantStatus(403)
	node.Get("/a").Hit()
	stranger.Post("/v1/purge", `{"all": true}`, "Authorization: Bearer second").WantStatus(200)
	node.Get("/a").Miss()
}

func TestAdminRefusesWebPagesAndForwardedPurges(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, harness.NewOrigin(t))
	node.Get("/a").Stored()
	for _, line := range []string{"Origin: https://other.test", "Sec-Fetch-Site: cross-site", "Host: rebound.test"} {
		node.Admin.Get("/v1/status", line).WantStatus(403)
		node.Admin.Post("/v1/purge", `{"all": true}`, line, "Content-Type: text/plain").WantStatus(403)
		node.Admin.Post("/service/s1/purge_all", "", line).WantStatus(403)
	}
	node.Admin.Post("/v1/purge", `{"all": true}`, "X-Forwarded-For: 203.0.113.9").WantStatus(403)
	node.Do("PURGE", "/a", "X-Forwarded-For: 127.0.0.1").WantStatus(403).WantBodyContains("trusted_proxies")
	node.Get("/a").Hit()

	node.Reload(`trusted_proxies = ["127.0.0.1/32"]`, `purge.allow = ["192.0.2.0/24"]`)
	node.Do("PURGE", "/a", "X-Forwarded-For: 192.0.2.1, 203.0.113.9").WantStatus(403)
	node.Do("PURGE", "/a", "X-Forwarded-For: 192.0.2.1").WantStatus(200)
	node.Get("/a").Miss()
}
