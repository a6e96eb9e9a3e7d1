package e2e

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

func TestACrowdCostsOneOriginRequest(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		gate := harness.NewGate(t)
		origin.Handle("/cold", gate.Before(harness.Respond(200, "for all")))
		node.Get("/connect")
		wait := node.GatherGets(200, "/cold")
		gate.Open()
		for _, response := range wait() {
			response.WantBody("for all")
		}
		origin.WantCount("/cold", 1)
		if !slices.ContainsFunc(wait(), func(r *harness.Response) bool { return r.CacheStatus() == "terrace; fwd=uri-miss; collapsed" }) {
			t.Error("nobody was told that the fetch was shared")
		}
	})
}

func TestEachWaiterGetsTheFormThatItAskedFor(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	body := strings.Repeat("0123456789", 100)
	origin.Handle("/page", gate.Before(harness.Document(body, `ETag: "v1"`)))
	node := harness.Start(t, origin)
	forms := []string{"Accept: */*", "Range: bytes=3-5", `If-None-Match: "v1"`, "Accept-Encoding: br"}
	wait := node.Gather(len(forms), func(i int) harness.Request { return harness.Request{Target: "/page", Header: forms[i : i+1]} })
	gate.Open()

	wait()[0].WantBody(body)
	wait()[1].WantStatus(206).WantBody("345")
	wait()[2].WantStatus(304)
	wantEncoded(t, wait()[3], "br", body)
	origin.WantCount("/page", 1)
}

func TestR8ABrokenFillBreaksForEveryClientAndIsNotStored(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		for _, size := range []int{100, 600 << 10} {
			for framing, length := range map[string]string{"declared": fmt.Sprint(size), "chunked": ""} {
				path, gate := fmt.Sprint("/", framing, size), harness.NewGate(t)
				body := harness.Content{Seed: path, Size: int64(size)}.Text()
				origin.Handle(path, harness.InTurn(func(w http.ResponseWriter, r *http.Request) {
					harness.SetHeader(w, "Content-Length: "+length)
					harness.Flush(w, body[:size/2])
					gate.Before(harness.HangUp)(w, r)
				}, harness.Respond(200, body)))

				var clients []*harness.Response
				for range 5 {
					clients = append(clients, node.Open(harness.Request{Target: path}).WantNext(body[:size/2]))
				}
				gate.Open()
				for _, client := range clients {
					client.ReadBody().WantBroken()
				}
				node.Get(path).Stored().WantBody(body)
				origin.WantCount(path, 2)
			}
		}
	})
}

func TestR9WaitersNeverGetAnothersCookieOrPrivateBody(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin)
	for reason, directives := range map[string]string{"private": "private, max-age=600", "set-cookie": "max-age=600"} {
		gate := harness.NewGate(t)
		origin.Handle("/"+reason, gate.Before(func(w http.ResponseWriter, r *http.Request) {
			harness.Echo("X-User", "Cache-Control: "+directives, "Set-Cookie: user="+r.Header.Get("X-User"))(w, r)
		}))
		wait := node.Gather(20, func(i int) harness.Request {
			return harness.Request{Target: "/" + reason, Header: []string{fmt.Sprint("X-User: ", i)}}
		})
		gate.Open()
		for i, response := range wait() {
			response.NotStored(reason).WantBody(fmt.Sprint(i)).WantHeader("Set-Cookie", fmt.Sprint("user=", i))
		}
	}
}

func TestAStrippedCookieReachesOnlyTheClientItWasSetFor(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	origin.Handle("/page", gate.Before(harness.Respond(200, "for all", "Set-Cookie: id=1")))
	node := harness.Start(t, origin, `cache.set_cookie = "strip"`)
	leader := node.GatherGets(1, "/page")
	gate.WaitArrivals(1)
	waiters := node.GatherGets(10, "/page")
	gate.Open()

	leader()[0].Stored().WantHeader("Set-Cookie", "id=1")
	for _, response := range append(waiters(), node.Get("/page")) {
		response.WantBody("for all").WantHeader("Set-Cookie", "")
	}
	origin.WantCount("/page", 1)
}

// The gates open only when the requests are all at the origin together, which a queue would never allow.
func TestR10UncacheableRequestsRunSideBySide(t *testing.T) {
	t.Parallel()
	origin, first, others, again := harness.NewOrigin(t), harness.NewGate(t), harness.NewGate(t), harness.NewGate(t)
	live := harness.Respond(200, "live", "Cache-Control: no-store")
	origin.Handle("/live", harness.InTurn(first.Before(live), others.Before(live)))
	node := harness.Start(t, origin)

	firstWave := node.GatherGets(50, "/live")
	first.Open()
	others.WaitArrivals(49)
	others.Open()
	firstWave()

	origin.Handle("/live", again.Before(live))
	secondWave := node.GatherGets(50, "/live")
	again.WaitArrivals(50)
	again.Open()
	for _, response := range append(firstWave(), secondWave()...) {
		response.NotStored("no-store").WantBody("live")
	}
	origin.WantCount("/live", 100)

	origin.Reply("/live", "cacheable now")
	node.Get("/live").Stored()
	node.Get("/live").Hit()
}

func TestR11AFillOutlivesTheClientThatBeganIt(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		body := harness.Content{Seed: "R11", Size: 100_000}.Text()
		for _, path := range []string{"/before-the-head", "/mid-body"} {
			gate := harness.NewGate(t)
			origin.Handle("/before-the-head", gate.Before(harness.Respond(200, body)))
			origin.Handle("/mid-body", gate.Midway(body))
			ctx, leave := context.WithCancel(t.Context())
			first := harness.Background(t, func() *harness.Response { return node.Try(harness.Request{Target: path, Context: ctx}) })
			gate.WaitArrivals(1)
			others := node.GatherGets(9, path)
			leave()
			first().WantBroken()
			node.Status()
			gate.Open()

			for _, response := range others() {
				response.WantBody(body)
			}
			node.Get(path).Hit().WantBody(body)
			origin.WantCount(path, 1)
		}
	})
}

func TestR12ACrowdOfTwoLanguagesCostsTwoFetches(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	origin.Handle("/page", gate.Before(harness.Echo("Accept-Language", "Vary: Accept-Language")))
	node := harness.Start(t, origin)
	languages := []string{"en", "fr"}
	wait := node.Gather(20, func(i int) harness.Request {
		return harness.Request{Target: "/page", Header: []string{"Accept-Language: " + languages[i%2]}}
	})
	gate.Open()

	for i, response := range wait() {
		response.WantBody(languages[i%2])
	}
	for _, language := range languages {
		node.Get("/page", "Accept-Language: "+language).Hit().WantBody(language)
	}
	origin.WantCount("/page", 2)
}

func TestACrowdOfManyVariantsCostsOneFetchEach(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	origin.Handle("/page", gate.Before(harness.Echo("X-Region", "Vary: X-Region")))
	node := harness.Start(t, origin)
	wait := node.Gather(60, func(i int) harness.Request {
		return harness.Request{Target: "/page", Header: []string{fmt.Sprint("X-Region: ", i%12)}}
	})
	gate.Open()
	for i, response := range wait() {
		response.WantBody(fmt.Sprint(i % 12))
	}
	origin.WantCount("/page", 12)
}

func TestASharedFetchEnds(t *testing.T) {
	t.Parallel()
	good, failing := harness.Respond(200, "good"), harness.Respond(503, "trouble", "Cache-Control:")
	for name, c := range map[string]struct {
		// stored answers a request before the crowd, first the crowd's fetch, and good all later ones.
		stored, first http.HandlerFunc
		// The leader and the waiters get these statuses, and a 200 has this body.
		leader, waiters int
		body            string
		// fetches is what the crowd may cost at most.
		fetches int
	}{
		"validated": {
			stored: harness.Document("copy", `ETag: "v1"`, staleOnArrival), first: harness.Document("copy", `ETag: "v1"`),
			leader: 200, waiters: 200, body: "copy", fetches: 1,
		},
		"in a server error, which is not shared":   {first: failing, leader: 503, waiters: 200, body: "good", fetches: 11},
		"in a hang-up, and one waiter tries again": {first: harness.HangUp, leader: 502, waiters: 200, body: "good", fetches: 2},
		"in an error that a stale copy covers": {
			stored: harness.Respond(200, "good", "Cache-Control: max-age=600, stale-if-error=600", staleOnArrival), first: failing,
			leader: 200, waiters: 200, body: "good", fetches: 2,
		},
		"in a response that each client must validate": {
			first: harness.Respond(200, "good", "Cache-Control: no-cache", `ETag: "v1"`), leader: 200, waiters: 200, body: "good", fetches: 11,
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin, gate := harness.NewOrigin(t), harness.NewGate(t)
			node := harness.Start(t, origin, "upstream.retries = 0")
			if c.stored != nil {
				origin.Handle("/page", c.stored)
				node.Get("/page").Stored()
			}
			before := origin.Count("/page")
			origin.Handle("/page", harness.InTurn(gate.Before(c.first), good))
			leader := node.GatherGets(1, "/page")
			gate.WaitArrivals(1)
			waiters := node.GatherGets(10, "/page")
			gate.Open()

			leader()[0].WantStatus(c.leader)
			for _, response := range waiters() {
				response.WantStatus(c.waiters).WantBody(c.body)
			}
			if fetches := origin.Count("/page") - before; fetches > c.fetches {
				t.Errorf("the crowd cost %d fetches, want at most %d", fetches, c.fetches)
			}
			harness.Eventually(t, "no fetch is in flight", func() bool { return node.Status().Traffic.Fetches == 0 })
		})
	}
}

func TestASharedFetchThatTimesOutIsNotRepeatedForEachWaiter(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Handle("/slow", harness.NewGate(t).Before(harness.HangUp))
	node := harness.Start(t, origin, `upstream.response_timeout = "700ms"`)
	for _, response := range node.GatherGets(20, "/slow")() {
		response.WantStatus(504).WantCache("detail=origin-timeout")
	}
	// A request that a loaded machine holds up may begin another.
	if fetches := origin.Count("/slow"); fetches > 3 {
		t.Errorf("the crowd cost %d fetches", fetches)
	}
}

func TestALoggedInVisitorDoesNotStopOthersFromSharing(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	origin.Handle("/page", harness.InTurn(gate.Before(harness.Respond(200, "Ann's", "Cache-Control: private")), harness.Respond(200, "for all")))
	node := harness.Start(t, origin)
	ann := node.GatherGets(1, "/page", "Cookie: user=ann")
	gate.WaitArrivals(1)
	others := node.GatherGets(20, "/page")
	gate.Open()

	ann()[0].WantBody("Ann's")
	for _, response := range others() {
		response.WantBody("for all")
	}
	origin.WantCount("/page", 2)
}

func TestAnEndlessFillThatNobodyReadsIsGivenUp(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Handle("/feed", func(w http.ResponseWriter, r *http.Request) {
		harness.SetHeader(w)
		for tick := time.Tick(10 * time.Millisecond); r.Context().Err() == nil; <-tick {
			harness.Flush(w, "line\n")
		}
	})
	node := harness.Start(t, origin, `clients.stall_timeout = "500ms"`)
	node.Open(harness.Request{Target: "/feed"}).WantNext("line\n").Close()
	harness.Eventually(t, "the origin's connection closes", func() bool { return origin.Connections() == 0 })
	origin.Reply("/feed", "whole")
	node.Get("/feed").Stored().WantBody("whole")
}

func TestACookieSetByA304IsForItsOwnClient(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"bypass", "strip"} {
		origin, gate := harness.NewOrigin(t), harness.NewGate(t)
		origin.Handle("/page", harness.InTurn(
			harness.Document("body", `ETag: "v1"`, staleOnArrival),
			gate.Before(harness.Document("body", `ETag: "v1"`, "Set-Cookie: id=ann")),
			harness.Document("body", `ETag: "v1"`)))
		node := harness.Start(t, origin, harness.Set("cache.set_cookie", mode))
		node.Get("/page").Stored()
		ann := node.GatherGets(1, "/page")
		gate.WaitArrivals(1)
		others := node.GatherGets(5, "/page")
		gate.Open()

		ann()[0].WantBody("body").WantHeader("Set-Cookie", "id=ann")
		for _, response := range append(others(), node.Get("/page")) {
			response.WantBody("body").WantHeader("Set-Cookie", "")
		}
	}
}
