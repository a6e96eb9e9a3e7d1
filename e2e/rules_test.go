package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// ruleTable returns a [[rule]] for a path, named after it.
func ruleTable(path string, keys ...string) string {
	return strings.Join(append([]string{"[[rule]]", harness.Set("name", path), harness.Set("paths", []string{path})}, keys...), "\n") + "\n"
}

func TestRulesSetAndCapLifetimes(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin,
		ruleTable("/set/*", `ttl = "1h"`)+ruleTable("/set/later", `ttl = "2h"`)+ruleTable("/capped/*", `max_ttl = "100s"`)+
			ruleTable("/host", `hosts = ["*.other.test"]`, `ttl = "1h"`))
	for path, c := range map[string]struct {
		directives string
		ttl        int
	}{
		"/set/short": {"max-age=5", 3600}, "/set/silent": {"", 3600}, "/set/later": {"", 7200},
		"/capped/long": {"max-age=600", 100}, "/capped/short": {"max-age=60", 60}, "/host": {"max-age=600", 600},
	} {
		origin.Reply(path, "body", "Cache-Control: "+c.directives)
		node.Get(path).Stored()
		wantTTL(t, node.Get(path).Hit(), c.ttl)
	}
	node.Get("/host", "Host: www.other.test").Stored()
	wantTTL(t, node.Get("/host", "Host: www.other.test").Hit(), 3600)

	for reason, field := range map[string]string{"private": "Cache-Control: private", "no-store": "Cache-Control: no-store", "set-cookie": "Set-Cookie: id=1"} {
		origin.Reply("/set/"+reason, "body", field)
		node.Get("/set/" + reason).NotStored(reason)
	}
}

func TestRulesSetAndCapStaleWindows(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/set/*", "copy", `ETag: "v1"`, staleOnArrival)
	origin.Reply("/capped/*", "copy", `ETag: "v1"`, staleOnArrival, "Cache-Control: max-age=600, stale-while-revalidate=600, stale-if-error=600")
	node := harness.Start(t, origin,
		ruleTable("/set/revalidate", `stale_while_revalidate = "10m"`)+ruleTable("/set/error", `stale_if_error = "10m"`)+
			ruleTable("/capped/*", `max_stale_while_revalidate = "1m"`)+ruleTable("/capped/error", `max_stale_if_error = "1m"`))
	for _, path := range []string{"/set/revalidate", "/set/error", "/capped/revalidate", "/capped/error"} {
		node.Get(path).Stored()
		origin.Handle(path, harness.Respond(503, "trouble", "Cache-Control:"))
	}
	node.Get("/set/revalidate").Hit().WantBody("copy")
	node.Get("/set/error").WantCache("fwd=stale", "detail=origin-error").WantBody("copy")
	node.Get("/capped/revalidate").WantCache("fwd=stale", "detail=origin-error").WantBody("copy")
	node.Get("/capped/error").WantStatus(503)
}

func TestARuleCachesErrorsBriefly(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin, ruleTable("/ruled/*", `error_ttl = "40s"`, `ttl = "1h"`))
	for _, status := range []int{404, 500, 503} {
		origin.Handle("/*", harness.Respond(status, "trouble", "Cache-Control:"))
		node.Get(fmt.Sprint("/ruled/", status)).Stored()
		wantTTL(t, node.Get(fmt.Sprint("/ruled/", status)).Hit().WantStatus(status), 40)
		node.Get("/plain")
		node.Get("/plain").Miss()
	}
	// These tell of one client's request, and not of the URL.
	for _, status := range []int{400, 401, 429, 431} {
		origin.Handle("/*", harness.Respond(status, "your fault", "Cache-Control:"))
		node.Get("/ruled/provoked").NotStored("status")
	}
}

func TestRulesBypassTheCache(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin,
		ruleTable("/admin/*", "bypass = true")+ruleTable("/*", `bypass_cookies = ["logged_in_*"]`, `bypass_headers = ["X-Preview"]`))
	node.Get("/admin/users").NotStored("rule").WantCache("fwd=bypass")
	node.Get("/admin/users").WantBody("/admin/users #2")

	node.Get("/page").Stored()
	node.Get("/page", "Cookie: theme=dark; logged_in_7=ann").NotStored("rule-cookie").WantBody("/page #2")
	node.Get("/page", "x-preview: 1").NotStored("rule-header").WantBody("/page #3")
	node.Get("/page", "Cookie: theme=logged_in_7").Hit().WantBody("/page #1")
}

func TestRulesRewriteTheQueryAndPurgesStillFindTheEntry(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin,
		ruleTable("/drop", `drop_query = ["utm_*", "gclid"]`)+ruleTable("/keep", `keep_query = ["id"]`)+ruleTable("/sort", "sort_query = true"))
	for _, c := range []struct{ asked, fetched, alike, other string }{
		{"/drop?utm_source=mail&id=1", "/drop?id=1", "/drop?id=1&gclid=x", "/drop?id=2"},
		{"/drop?utm_source=mail", "/drop", "/drop?gclid=x", "/drop?utm=1"},
		{"/keep?x=1&id=1", "/keep?id=1", "/keep?id=1&y=2", "/keep?x=1&id=2"},
		{"/sort?b=2&c=3&a=1", "/sort?a=1&b=2&c=3", "/sort?c=3&a=1&b=2", "/sort?a=2&b=1&c=3"},
	} {
		node.Get(c.asked).Stored().WantBody(c.fetched + " #1")
		node.Get(c.alike).Hit().WantBody(c.fetched + " #1")
		node.Get(c.other).Stored()
		for _, purge := range []func(){
			func() { node.PurgeURL(c.asked) },
			func() { node.PurgeURL(c.fetched) },
			func() { node.Do("PURGE", c.alike).WantStatus(200) },
			func() { node.Post(c.alike, "form") },
		} {
			purge()
			node.Get(c.asked).Stored()
		}
		node.Get(c.other).Hit()
	}
}

func TestRulesAddToTheKeyAndPurgesStillFindEachEntry(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin, ruleTable("/*", `key_cookies = ["currency"]`, `key_headers = ["X-Device"]`))
	visitors := [][]string{nil, {"Cookie: currency=eur"}, {"Cookie: currency=usd"}, {"X-Device: phone"}, {"X-Device: phone", "Cookie: currency=eur"}}
	for round, purge := range []func(){func() { node.PurgeURL("/shop") }, func() { node.Do("PURGE", "/shop", visitors[1]...) }, func() {}} {
		for _, course := range []string{"stored", "hit"} {
			for i, visitor := range visitors {
				node.Get("/shop", visitor...).WantCache(course).WantBody(fmt.Sprint("/shop #", round*len(visitors)+i+1))
			}
		}
		purge()
	}
	node.Get("/shop", "Cookie: seen=1; currency=eur").Hit().WantBody("/shop #12")
	node.Post("/shop", "form")
	node.Get("/shop", visitors[4]...).Stored()
}

func TestRulesStripCookies(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Handle("/blog", harness.Echo("Cookie", "Cache-Control:", "Last-Modified: "+harness.Ago(10*time.Hour)))
	origin.Reply("/*", "body", "Set-Cookie: id=1")
	node := harness.Start(t, origin,
		ruleTable("/blog", `strip_cookies = ["_ga*"]`)+ruleTable("/strip", `set_cookie = "strip"`)+ruleTable("/store", `set_cookie = "store"`))

	node.Get("/blog", "Cookie: _ga=1; user=ann; _gat=2").NotStored("cookie").WantBody("user=ann")
	node.Get("/blog", "Cookie: _ga=1").Stored().WantBody("")
	for path, cookie := range map[string]string{"/strip": "", "/store": "id=1"} {
		node.Get(path).Stored()
		node.Get(path).Hit().WantHeader("Set-Cookie", cookie)
	}
}

func TestRulesAddTagsAndEditHeaders(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	header := []string{"Server: app", "X-Frame-Options: ALLOW", "Surrogate-Key: own", `ETag: "v1"`}
	origin.Handle("/*", harness.Document("body", header...))
	origin.Reply("/mine", "body", append(header, "Cache-Control: private")...)
	node := harness.Start(t, origin, ruleTable("/*", `tags = ["site"]`,
		`set_request_headers = { X-Edge = "terrace" }`, `remove_request_headers = ["X-Debug"]`,
		`set_response_headers = { X-Frame-Options = "DENY" }`, `remove_response_headers = ["Server"]`))
	visit := func(method, path string) *harness.Response {
		response := node.Do(method, path, "X-Edge: forged", "X-Debug: 1").WantHeader("X-Frame-Options", "DENY").WantHeader("Server", "")
		origin.WantField(path, "X-Edge", "terrace")
		origin.WantField(path, "X-Debug", "")
		return response
	}
	visit("GET", "/mine").NotStored("private")
	visit("POST", "/form")
	visit("GET", "/page").Stored()
	visit("GET", "/page").Hit()
	node.Purge(harness.Purge{All: true, Soft: true})
	visit("GET", "/page").WantCache("fwd-status=304")
	for _, tag := range []string{"site", "own"} {
		node.PurgeTags(tag)
		visit("GET", "/page").WantCache("fwd=uri-miss")
	}
}

func TestPriorityDecidesWhatMemoryKeeps(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/*", strings.Repeat("x", 32<<10))
	node := harness.Start(t, origin, `memory.size = "4MiB"`, `disk.size = "0"`,
		ruleTable("/high/*", `priority = "high"`)+ruleTable("/low/*", `priority = "low"`))
	visit := func(folder string, count, times int) (hits int) {
		for i := range count * times {
			if node.Get(fmt.Sprint(folder, i/times)).IsHit() {
				hits++
			}
		}
		return hits
	}
	// By their hits alone, the high ones would go first and the low ones last.
	visit("/high/", 20, 1)
	visit("/low/", 20, 3)
	visit("/normal/", 250, 2)
	if high, low := visit("/high/", 20, 1), visit("/low/", 20, 1); high < 18 || low > 5 {
		t.Errorf("of 20 each, memory kept %d of high priority and %d of low", high, low)
	}
}

func TestAnAmbiguousPathNeitherBorrowsNorDodgesARule(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/*", "an account", "Cache-Control:")
	node := harness.Start(t, origin, ruleTable("/static/*", `ttl = "1h"`)+ruleTable("*.css", `ttl = "1h"`))
	node.Get("/static/logo.png").Stored()
	node.Get("/theme/site.css?v=2").Stored()
	for _, target := range []string{
		"/static/../account", "/static/%2e%2e/account", "/static/.%2E/account", "/static/..%2faccount", "/static/..;/account", `/static/..\account`,
		"/static/%252e%252e/account", "/account;.css", "/account%3f.css", "/account%23.css", "/account%00.css", "/account?.css",
	} {
		node.Get(target).NotStored("no-freshness")
	}

	node.Reload(ruleTable("/admin/*", "bypass = true"))
	origin.Reply("/*", "an admin's page")
	for _, target := range []string{"/x/../admin/users", "//admin/users", "/%61dmin/users", "/admin;x/users", "/./admin/users"} {
		node.Get(target).NotStored("rule")
	}
}

func TestExplainSaysWhereAURLIsOrWhyNot(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Handle("/shop", harness.Echo("Accept-Language", "Vary: Accept-Language", "Surrogate-Key: shop"))
	origin.Reply("/login", "body", "Set-Cookie: id=1")
	node := harness.Start(t, nil, siteTable(`name = "main"`+"\n"+`hosts = ["example.test"]`, origin),
		ruleTable("/shop", `drop_query = ["utm_*"]`, `tags = ["ruled"]`)+ruleTable("/admin/*", "bypass = true"))
	node.Get("/login")
	for url, reason := range map[string]string{"/login": "set-cookie", "/admin/users": "rule", "http://other.test/": "no-site", "/unvisited": ""} {
		if got := node.Explain(url); got.Cached || got.Reason != reason {
			t.Errorf("%s: want the reason %q; got %+v", url, reason, got)
		}
	}

	node.Get("/shop", "Accept-Language: en")
	node.Get("/shop", "Accept-Language: fr")
	wantVariants := func(count int, tier, state string) {
		t.Helper()
		got := node.Explain("/shop?utm_source=mail")
		right := got.Site == "main" && slices.Equal(got.Rules, []string{"/shop"}) && got.Cached == (count > 0) && len(got.Variants) == count
		for _, v := range got.Variants {
			right = right && v.Tier == tier && v.State == state && v.Size == 2 && slices.Equal(v.Tags, []string{"ruled", "shop"})
		}
		if !right {
			t.Errorf("want %d %s variants in %s; got %+v", count, state, tier, got)
		}
	}
	wantVariants(2, "memory", "fresh")
	node.Restart()
	wantVariants(2, "disk", "fresh")
	node.Purge(harness.Purge{Tags: []string{"shop"}, Soft: true})
	wantVariants(2, "disk", "soft-purged")
	node.PurgeTags("ruled")
	wantVariants(0, "", "")
	origin.WantCount("*", 3)
}
