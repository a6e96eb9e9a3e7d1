package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

func TestR15APurgeOvertakesAFetchInFlight(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin)
	var paths []string
	for _, selector := range []string{"url", "tag"} {
		for _, stall := range []string{"before-the-head", "mid-body"} {
			path, gate := "/"+selector+"/"+stall, harness.NewGate(t)
			paths = append(paths, path)
			tag := "Surrogate-Key: " + path
			stalled := gate.Midway("version 1", tag)
			if stall == "before-the-head" {
				stalled = gate.Before(stalled)
			}
			origin.Handle(path, harness.InTurn(stalled, harness.Respond(200, "version 2", tag)))
			early := node.GatherGets(1, path)
			gate.WaitArrivals(1)

			if selector == "url" {
				node.PurgeURL(path)
			} else {
				node.PurgeTags(path)
			}
			node.Get(path).Stored().WantBody("version 2")
			gate.Open()
			early()[0].WantBody("version 1")
			node.Get(path).Hit().WantBody("version 2")
		}
	}
	node.Restart()
	for _, path := range paths {
		node.Get(path).HitIn("disk").WantBody("version 2")
	}
}

func TestR16AURLPurgeCoversEveryVariantAndScheme(t *testing.T) {
	t.Parallel()
	origin, ca := harness.NewOrigin(t), harness.NewCA(t)
	origin.Handle("/page", harness.Echo("Accept-Language", "Vary: Accept-Language"))
	node := harness.Start(t, origin, ca.Issue(harness.Host).Setting())
	clients := []*harness.Client{node.Client, node.HTTPS(ca, harness.Host, true)}
	for range 2 {
		for _, client := range clients {
			for _, language := range []string{"en", "fr", "de"} {
				client.Get("/page", "Accept-Language: "+language).Stored().WantBody(language)
				client.Get("/page", "Accept-Language: "+language).Hit().WantBody(language)
			}
		}
		node.Do("PURGE", "/page").WantStatus(200)
	}
	origin.WantCount("/page", 12)
}

func TestAPrefixFindsQueriesThatARuleHasRewritten(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, harness.NewOrigin(t), ruleTable("/list", `drop_query = ["utm_*"]`, "sort_query = true"))
	node.Get("/listing?size=9").Stored()
	for _, c := range []struct{ prefix, asked string }{
		{"/list?size=9", "/list?size=9&page=2"},
		{"/list?utm_source=mail&page=", "/list?utm_source=mail&page=3"},
		{"/list?utm_source=", "/list?utm_source=mail"},
		{"/list?ut", "/list?utm_source=mail"},
	} {
		node.Get(c.asked)
		node.Get(c.asked).Hit()
		node.Do("PURGE", c.prefix+"*").WantStatus(200)
		node.Get(c.asked).Stored()
		node.Purge(harness.Purge{Prefixes: []string{c.prefix}})
		node.Get(c.asked).Stored()
	}
	node.Get("/listing?size=9").Hit()
}

func TestAPurgeThroughABalancerIsOnTheForwardedHost(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, harness.NewOrigin(t), `trusted_proxies = ["127.0.0.0/8"]`)
	const balancersOwn = "Host: cache.example.net"
	node.Get("/news/a", balancersOwn).Stored()
	for _, forwarded := range []string{"X-Forwarded-Host: Shop.test, inner.test", `Forwarded: for=127.0.0.1;host="shop.test"`} {
		for _, purge := range []struct{ method, target string }{{"PURGE", "/news/a"}, {"PURGE", "/news/*"}, {"BAN", "/.*/a$"}} {
			node.Get("/news/a", balancersOwn, forwarded).Stored()
			node.Do(purge.method, purge.target, balancersOwn, forwarded).WantStatus(200)
		}
	}
	node.Get("/news/a", "Host: shop.test").Stored()
	node.Get("/news/a", balancersOwn).Hit()
}

func TestR17AHardPurgeLeavesNothingToServeStale(t *testing.T) {
	t.Parallel()
	for _, tier := range []string{"memory", "disk"} {
		t.Run(tier, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			header := []string{"Cache-Control: max-age=600, stale-while-revalidate=600, stale-if-error=600", "Surrogate-Key: news", `ETag: "same"`}
			origin.Handle("/*", harness.Document("old", header...))
			node := harness.Start(t, origin)
			node.Get("/up").Stored()
			node.Get("/down").Stored()
			if tier == "disk" {
				node.Restart()
			}
			node.Get("/up").HitIn(tier)
			node.Get("/down").HitIn(tier)

			// The tag is the same, so a conditional request would bring the old body back.
			origin.Handle("/*", harness.Document("new", header...))
			node.PurgeTags("news")
			node.Get("/up").Stored().WantBody("new")
			origin.Stop()
			if tier == "disk" {
				node.Restart()
			}
			node.Get("/up").Hit().WantBody("new")
			node.Get("/down").WantStatus(502)
			node.Get("/down", "Cache-Control: max-stale").WantStatus(502)
		})
	}
}

func TestR18TwoThousandTagsAreAllKept(t *testing.T) {
	t.Parallel()
	tags := make([]string, 6000)
	for i := range tags {
		tags[i] = fmt.Sprintf("product-%041d", i)
	}
	field := "Surrogate-Key: " + strings.Join(tags[:2000], " ")
	origin := harness.NewOrigin(t)
	origin.Reply("/catalogue", "body", field)
	origin.Reply("/too-many", "body", "Surrogate-Key: "+strings.Join(tags, " "))
	node := harness.Start(t, origin)

	node.Get("/catalogue").Stored().WantHeader("Surrogate-Key", "")
	for _, purge := range []func(){
		func() { node.PurgeTags(tags[1999]) },
		func() { node.PurgeTags(tags[:2000]...) },
		func() { node.PurgeTags(tags[1999:3999]...) },
		func() { node.Do("PURGE", "/", field).WantStatus(200) },
	} {
		node.PurgeTags(tags[2000])
		node.Get("/catalogue").Hit()
		purge()
		node.Get("/catalogue").Stored()
	}
	node.Get("/too-many").NotStored("too-many-tags").WantBody("body").WantHeader("Surrogate-Key", "")
}

func TestASoftPurgeMakesAResponseStale(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Handle("/validated", harness.Document("same", `ETag: "v1"`))
	origin.Handle("/refreshed", harness.InTurn(
		harness.Respond(200, "old", "Cache-Control: max-age=600, stale-while-revalidate=600"), harness.Respond(200, "new")))
	origin.Handle("/failing", harness.InTurn(
		harness.Respond(200, "old", "Cache-Control: max-age=600, stale-if-error=600"), harness.Respond(500, "trouble")))
	node := harness.Start(t, origin)
	for _, path := range []string{"/validated", "/refreshed", "/failing", "/plain"} {
		node.Get(path).Stored()
	}
	node.Do("PURGE", "/*", "Fastly-Soft-Purge: 1").WantStatus(200)

	node.Get("/plain").Stored().WantBody("/plain #2")
	node.Get("/validated").WantCache("fwd=stale", "fwd-status=304").WantBody("same")
	node.Get("/validated").Hit()
	wantTTL(t, node.Get("/refreshed").Hit().WantBody("old"), -1)
	harness.Eventually(t, "the refresh is stored", func() bool { return node.Get("/refreshed").Body == "new" })
	node.Get("/failing").WantCache("detail=origin-error").WantBody("old")
	node.PurgeURL("/failing")
	node.Get("/failing").WantStatus(500)
}

func TestAPurgeDuringARevalidationWins(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin)
	// The 304 has no tags, so only the old response's can match.
	notModified := harness.Respond(304, "", `ETag: "v1"`)
	for path, c := range map[string]struct {
		window       string
		revalidation http.HandlerFunc
		// first is what the client who began the revalidation gets.
		first string
	}{
		"/confirmed": {"must-revalidate", notModified, "new"},
		"/behind":    {"stale-while-revalidate=600", notModified, "old"},
		"/failed":    {"stale-if-error=600", harness.Respond(503, "trouble", "Cache-Control:"), "trouble"},
	} {
		gate := harness.NewGate(t)
		origin.Handle(path, harness.InTurn(
			harness.Respond(200, "old", "Cache-Control: max-age=600, "+c.window, `ETag: "v1"`, "Surrogate-Key: "+path, staleOnArrival),
			gate.Before(c.revalidation),
			harness.Document("new", `ETag: "v1"`)))
		node.Get(path).Stored()
		first := node.GatherGets(1, path)
		gate.WaitArrivals(1)
		node.PurgeTags(path)
		later := node.GatherGets(3, path)
		gate.Open()

		first()[0].WantBody(c.first)
		for _, response := range append(later(), node.Get(path)) {
			response.WantBody("new")
		}
	}
}

func TestAnUnrelatedPurgeLeavesAFetchInFlightShared(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	origin.Handle("/page", gate.Midway("the body", "Surrogate-Key: kept"))
	node := harness.Start(t, origin)
	first := node.Open(harness.Request{Target: "/page"})
	node.PurgeTags("other")
	second := node.Open(harness.Request{Target: "/page"}).WantCache("collapsed")
	gate.Open()
	first.ReadBody().WantBody("the body")
	second.ReadBody().WantBody("the body")
	node.Get("/page").Hit()
}

func TestPurgeOnTheProxysPort(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Reply("/tagged", "body", "Cache-Tag: a,b")
		pages := []string{"/", "/docs/a", "/docs/b?page=2", "/tagged"}
		visit := func() (fetched []string) {
			for _, page := range pages {
				if !node.Get(page).IsHit() {
					fetched = append(fetched, page)
				}
			}
			return fetched
		}
		visit()
		for _, c := range []struct{ target, field, gone string }{
			{"/", "Accept: */*", "/"},
			{"/docs/*", "Accept: */*", "/docs/a /docs/b?page=2"},
			{"/docs/*", "Host: other.test", ""},
			{"/", "Surrogate-Key: b c", "/tagged"},
		} {
			node.Do("PURGE", c.target, c.field).WantStatus(200).WantCache("detail=purge").WantBodyContains(`"pending":[]`)
			if gone := strings.Join(visit(), " "); gone != c.gone {
				t.Errorf("PURGE %s with %s took %q, want %q", c.target, c.field, gone, c.gone)
			}
		}
	})
}

func TestWhoMayPurge(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin)
	const operator, visitor = "X-Forwarded-For: 192.0.2.1", "X-Forwarded-For: 198.51.100.1"
	purge := func(status int, header ...string) {
		t.Helper()
		node.Get("/page")
		node.Do("PURGE", "/page", header...).WantStatus(status)
		if kept := node.Get("/page").IsHit(); kept != (status == 403) {
			t.Errorf("after a %d to a purge with %q, the page is a hit: %t", status, header, kept)
		}
	}
	purge(200)
	purge(403, operator)
	purge(403, "Forwarded: for=127.0.0.1")

	node.Reload(`purge = { allow = ["192.0.2.0/24"], token = "open-sesame" }`)
	purge(403)
	purge(403, operator)
	purge(403, "Authorization: Bearer open-barley")
	purge(200, "Authorization: Bearer open-sesame", visitor)

	node.Reload(`trusted_proxies = ["127.0.0.1"]`)
	purge(200, operator)
	purge(403, visitor)
	purge(403, operator+", 198.51.100.1")

	for _, request := range origin.Requests("*") {
		if request.Method != http.MethodGet {
			t.Errorf("the origin got a %s", request.Method)
		}
	}
}
