package e2e

import (
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// staleOnArrival, beside max-age=600, makes a response stale with no wait.
const staleOnArrival = "Age: 700"

// wantTTL requires that a hit has this many seconds left, less what the test may have taken.
func wantTTL(t *testing.T, response *harness.Response, seconds int) {
	t.Helper()
	if ttl, err := strconv.Atoi(response.Param("ttl")); err != nil || ttl > seconds || ttl < seconds-30 {
		t.Errorf("want a ttl of about %d; got %s", seconds, response)
	}
}

func TestR1HeadDoesNotEmptyALaterGet(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(_ *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Reply("/page", "the whole body")
		node.Do("HEAD", "/page").Miss().WantStatus(200).WantHeader("Content-Length", "14")
		node.Get("/page").Stored().WantBody("the whole body")
		node.Do("HEAD", "/page").Hit().WantHeader("Content-Length", "14")
		node.Get("/page").Hit().WantBody("the whole body")
	})
}

func TestHeadRenewsOrOutdatesAStaleResponse(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin)
	for path, now := range map[string]string{"/same": "one", "/changed": "two"} {
		origin.Handle(path, harness.InTurn(harness.Document("one", `ETag: "one"`, staleOnArrival), harness.Document(now, `ETag: "`+now+`"`)))
		node.Get(path).Stored()
		node.Do("HEAD", path).WantCache("fwd=stale").WantHeader("ETag", `"`+now+`"`)
	}
	node.Get("/same").Hit().WantBody("one")
	node.Get("/changed").Stored().WantBody("two")
}

func TestR2RangeOfAnUncachedObjectDoesNotShortenIt(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(_ *testing.T, origin *harness.Origin, node *harness.Node) {
		file := harness.Content{Seed: "R2", Size: 10_000}
		origin.Handle("/file", file.Handler())
		node.Get("/file", "Range: bytes=0-99").WantStatus(206).WantHeader("Content-Range", "bytes 0-99/10000").WantBody(file.Text()[:100])
		node.Get("/file").WantStatus(200).WantBody(file.Text())
		origin.WantCount("/file", 1)
	})
}

func TestRangesOfAStoredObject(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		// The larger is stored as chunks, and its middle is on the edge between two.
		for _, size := range []int{1000, 512 << 10} {
			path, modified, middle := fmt.Sprint("/", size), harness.Ago(time.Hour), size/2
			body := harness.Content{Seed: path, Size: int64(size)}.Text()
			origin.Handle(path, harness.Document(body, `ETag: "v1"`, "Last-Modified: "+modified))
			node.Get(path).Stored()

			for ranges, part := range map[string][2]int{
				"0-0": {0, 1}, "-10": {size - 10, size}, fmt.Sprint(middle, "-"): {middle, size},
				fmt.Sprint(middle-5, "-", middle+4): {middle - 5, middle + 5}, "990-99999999": {990, size},
			} {
				node.Get(path, "Range: bytes="+ranges).Hit().WantStatus(206).WantBody(body[part[0]:part[1]]).
					WantHeader("Content-Range", fmt.Sprintf("bytes %d-%d/%d", part[0], part[1]-1, size))
			}
			node.Get(path, fmt.Sprintf("Range: bytes=%d-", size)).WantStatus(416).WantHeader("Content-Range", fmt.Sprint("bytes */", size))
			node.Get(path, "Range: lines=1-2").WantStatus(200).WantBody(body)
			for validator, status := range map[string]int{`"v1"`: 206, modified: 206, `"v0"`: 200, `W/"v1"`: 200, harness.Ago(2 * time.Hour): 200} {
				node.Get(path, "Range: bytes=0-9", "If-Range: "+validator).Hit().WantStatus(status)
			}
			several := node.Get(path, fmt.Sprintf("Range: bytes=0-9,%d-%d,-10", middle-5, middle+4)).Hit().WantStatus(206)
			wantByteRanges(t, several, body, 0, middle-5, size-10)
			origin.WantCount(path, 1)
		}
	})
}

// wantByteRanges requires a part of ten bytes from each of the offsets.
func wantByteRanges(t *testing.T, response *harness.Response, body string, offsets ...int) {
	t.Helper()
	media, parameters, _ := mime.ParseMediaType(response.Header.Get("Content-Type"))
	parts := multipart.NewReader(strings.NewReader(response.Body), parameters["boundary"])
	for _, from := range offsets {
		part, err := parts.NextPart()
		if err != nil || media != "multipart/byteranges" {
			t.Fatalf("no part at %d in %s: %v", from, media, err)
		}
		got, _ := io.ReadAll(part)
		if string(got) != body[from:from+10] || part.Header.Get("Content-Type") != "text/plain" ||
			part.Header.Get("Content-Range") != fmt.Sprintf("bytes %d-%d/%d", from, from+9, len(body)) {
			t.Errorf("the part at %d is %v %q", from, part.Header, got)
		}
	}
	if _, err := parts.NextPart(); err != io.EOF {
		t.Errorf("after the last part: %v", err)
	}
}

func TestRangeOfAnUncacheableObjectIsTheOriginsToAnswer(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Handle("/video", harness.Document("0123456789", "Cache-Control: private"))
	node := harness.Start(t, origin)
	for range 2 {
		node.Get("/video", "Range: bytes=2-4").NotStored("private").WantStatus(206).WantBody("234")
	}
}

func TestR3AuthorizedResponsesAreSharedOnlyIfTheOriginSaysSo(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Handle("/me", harness.Echo("Authorization"))
	node := harness.Start(t, origin)

	node.Get("/me", "Authorization: Bearer ann").NotStored("authorization").WantBody("Bearer ann")
	node.Get("/me", "Authorization: Bearer bob").NotStored("authorization").WantBody("Bearer bob")
	node.Get("/me").Stored().WantBody("")
	node.Get("/me", "Authorization: Bearer ann").Miss().WantBody("Bearer ann")
	node.Get("/me").Hit().WantBody("")

	for _, directives := range []string{"public,max-age=600", "s-maxage=600", "must-revalidate,max-age=600"} {
		path := "/" + directives
		origin.Reply(path, "for all", "Cache-Control: "+directives)
		node.Get(path, "Authorization: Bearer ann").Stored()
		node.Get(path, "Authorization: Bearer bob").Hit()
		node.Get(path).Hit()
	}
}

func TestR4DirectivesIgnoreCase(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/a", "a", "Cache-Control: max-age=600, No-Store")
	origin.Reply("/b", "b", "Cache-Control: PRIVATE, max-age=600")
	node := harness.Start(t, origin)
	for range 2 {
		node.Get("/a").NotStored("no-store")
		node.Get("/b").NotStored("private")
	}
	origin.WantCount("*", 4)
}

func TestR5TargetsKeepTheirBytesAndTheirOwnBodies(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(_ *testing.T, _ *harness.Origin, node *harness.Node) {
		targets := []string{
			"/a%2Fb", "/a/b", "/q?x=1%26y=2", "/q?x=1&y=2",
			"/a%2fb", "/A/b", "/a//b", "//a/b", "/a/./b", "/x/../a/b", "/a%2Fb{c", "/a/b?", "/q?y=2&x=1", "/q?x=1;y=%zz", "/caf\u00e9", "/caf%C3%A9",
		}
		for _, target := range targets {
			node.Get(target).Stored().WantBody(target + " #1")
		}
		for _, target := range targets {
			node.Get(target).Hit().WantBody(target + " #1")
		}
	})
}

func TestR6UnsafeMethodsInvalidateTheirURLAndLocation(t *testing.T) {
	t.Parallel()
	for _, tier := range []string{"memory", "disk"} {
		t.Run(tier, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			node := harness.Start(t, nil, "[[site]]\n"+`hosts = ["example.test", "other.test"]`+"\n"+harness.Set("origins", []string{origin.URL}))
			settle := func() {
				if tier == "disk" {
					node.Restart()
				}
			}
			post := func(path string, status int, location string) {
				origin.Handle(path, harness.InTurn(harness.Respond(status, "", "Location: "+location), harness.Respond(200, "new")))
				node.Post(path, "form").WantStatus(status).WantCache("fwd=method")
			}
			for _, path := range []string{"/a", "/b", "/c", "/d", "/refused"} {
				node.Get(path).Stored()
			}
			node.Get("/d", "Host: other.test").Stored()
			settle()

			post("/a", 201, "/b")
			post("/c", 201, "http://other.test/d")
			post("/refused", 403, "/d")
			node.Get("/a").Stored().WantBody("new")
			settle()
			node.Get("/a").HitIn(tier).WantBody("new")
			node.Get("/b").Stored().WantBody("/b #2")
			node.Get("/c").Stored().WantBody("new")
			node.Get("/d", "Host: other.test").HitIn(tier)
			node.Get("/d").HitIn(tier)
			node.Get("/refused").HitIn(tier)
		})
	}
}

func TestR7StaleIfErrorEndsAndYieldsToMustRevalidate(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/plain", "copy", "Cache-Control: max-age=1")
	origin.Reply("/long", "copy", "Cache-Control: max-age=1, stale-if-error=600")
	origin.Reply("/short", "copy", fmt.Sprint("Cache-Control: max-age=1, stale-if-error=", harness.Scale(1, 5)))
	origin.Reply("/strict", "copy", "Cache-Control: max-age=1, stale-if-error=600, must-revalidate", `ETag: "v1"`)
	node := harness.Start(t, origin)
	for _, path := range []string{"/plain", "/long", "/strict", "/short"} {
		node.Get(path).Stored()
	}
	origin.Stop()

	harness.Eventually(t, "the short window ends", func() bool { return node.Get("/short").Status != 200 })
	node.Get("/short").WantStatus(502).WantCache("detail=origin-down")
	node.Get("/long").WantBody("copy").WantCache("fwd=stale", "ttl", "detail=origin-down")
	node.Get("/strict").WantStatus(504)
	node.Get("/plain").WantStatus(502)
}

func TestStaleIfErrorCoversServerErrorsAndTimeouts(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/covered", "copy", "Cache-Control: max-age=600, stale-if-error=600", staleOnArrival)
	origin.Reply("/plain", "copy", `ETag: "v1"`, staleOnArrival)
	node := harness.Start(t, origin)
	node.Get("/covered").Stored()
	node.Get("/plain").Stored()

	for _, status := range []int{500, 502, 503, 504} {
		origin.Handle("/covered", harness.Respond(status, "trouble"))
		origin.Handle("/plain", harness.Respond(status, "trouble", "Cache-Control:"))
		node.Get("/covered").WantStatus(200).WantBody("copy").WantCache("fwd=stale", "detail=origin-error")
		node.Do("HEAD", "/covered").WantStatus(200)
		node.Get("/plain").WantStatus(status).WantBody("trouble")
	}
	node.Reload(`upstream.response_timeout = "100ms"`)
	origin.Handle("/covered", harness.NewGate(t).Before(harness.HangUp))
	node.Get("/covered").WantBody("copy").WantCache("detail=origin-timeout")
}

func TestStaleWhileRevalidateAnswersAtOnceAndRefreshesOnce(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	origin.Handle("/news", harness.InTurn(
		harness.Respond(200, "old", "Cache-Control: max-age=600, stale-while-revalidate=600", staleOnArrival),
		gate.Before(harness.Respond(200, "new"))))
	origin.Reply("/past", "old", "Cache-Control: max-age=600, stale-while-revalidate=60", `ETag: "v1"`, staleOnArrival)
	node := harness.Start(t, origin)

	node.Get("/news").Stored()
	for range 5 {
		wantTTL(t, node.Get("/news").Hit().WantBody("old"), -100)
	}
	gate.Open()
	harness.Eventually(t, "the refresh is stored", func() bool { return node.Get("/news").Hit().Body == "new" })
	origin.WantCount("/news", 2)

	node.Get("/past").Stored()
	node.Get("/past").WantCache("fwd=stale")
}

func TestValidationWithTheOrigin(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin)
	for condition, validator := range map[string]string{"If-None-Match": `ETag: "v1"`, "If-Modified-Since": "Last-Modified: " + harness.Ago(time.Hour)} {
		path := "/" + condition
		origin.Handle(path, harness.InTurn(
			harness.Document("body", validator, staleOnArrival, "X-Kept: yes", "X-Edition: 1"), harness.Document("body", validator, "X-Edition: 2")))
		node.Get(path).Stored()
		node.Get(path).WantStatus(200).WantBody("body").WantCache("fwd=stale", "fwd-status=304")
		origin.WantField(path, condition, strings.SplitN(validator, ": ", 2)[1])
		wantTTL(t, node.Get(path).Hit().WantBody("body").WantHeader("X-Kept", "yes").WantHeader("X-Edition", "2"), 600)
	}

	origin.Handle("/changed", harness.InTurn(harness.Document("one", `ETag: "1"`, staleOnArrival), harness.Document("two", `ETag: "2"`)))
	node.Get("/changed").Stored()
	node.Get("/changed", `If-None-Match: "1"`).Stored().WantStatus(200).WantBody("two")

	origin.Handle("/always", harness.Document("body", `ETag: "1"`, "Cache-Control: no-cache"))
	node.Get("/always").Stored()
	node.Get("/always").WantBody("body").WantCache("fwd-status=304")
	node.Get("/always", `If-None-Match: "1"`).WantStatus(304).WantCache("fwd-status=304")
}

func TestValidationByClients(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(_ *testing.T, origin *harness.Origin, node *harness.Node) {
		modified := harness.Ago(time.Hour)
		origin.Handle("/page", harness.Document("body", `ETag: "v1"`, "Last-Modified: "+modified))
		// The client's own copy must not keep the cache from getting one.
		node.Get("/page", `If-None-Match: "v1"`).Stored().WantStatus(304)

		for _, condition := range []string{`If-None-Match: "v1"`, `If-None-Match: "v0", W/"v1"`, "If-None-Match: *", "If-Modified-Since: " + modified} {
			node.Get("/page", condition).Hit().WantStatus(304).WantHeader("ETag", `"v1"`).WantHeader("Cache-Control", "max-age=600")
		}
		node.Get("/page", "If-Modified-Since: "+harness.Ago(2*time.Hour)).Hit().WantBody("body")
		node.Get("/page", `If-None-Match: "v0"`, "If-Modified-Since: "+modified).Hit().WantBody("body")
		origin.WantCount("/page", 1)
		node.Get("/page", `If-Match: "v0"`).WantStatus(412).NotStored("precondition")
		node.Get("/page").Hit().WantBody("body")
	})
}

func TestFreshnessComesFromTheRightField(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin, `cache.default_ttl = "50s"`)
	for path, c := range map[string]struct {
		ttl    int
		header []string
	}{
		"/max-age":   {600, []string{"Expires: " + harness.Ago(time.Hour)}},
		"/age":       {500, []string{"Age: 100"}},
		"/s-maxage":  {900, []string{"Cache-Control: max-age=5, s-maxage=900"}},
		"/expires":   {3600, []string{"Cache-Control:", "Expires: " + harness.Ago(-time.Hour)}},
		"/heuristic": {3600, []string{"Cache-Control:", "Last-Modified: " + harness.Ago(10*time.Hour)}},
		"/default":   {50, []string{"Cache-Control:"}},
		"/cdn":       {900, []string{"Cache-Control: no-store", "CDN-Cache-Control: max-age=900"}},
		"/surrogate": {900, []string{"Cache-Control: max-age=0", "Surrogate-Control: max-age=900"}},
	} {
		origin.Reply(path, path, c.header...)
		node.Get(path).Stored()
		wantTTL(t, node.Get(path).Hit().WantBody(path).WantHeader("Surrogate-Control", ""), c.ttl)
	}
	node.Get("/cdn").WantHeader("Cache-Control", "no-store")
	if age, _ := strconv.Atoi(node.Get("/age").Header.Get("Age")); age < 100 || age > 130 {
		t.Errorf("Age is %d, want the origin's 100 and the time since", age)
	}
}

func TestSafeDefaultsSayWhyTheyStoreNothing(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin)
	for i, c := range []struct {
		reason   string
		response http.HandlerFunc
		request  []string
	}{
		{"set-cookie", harness.Respond(200, "", "Set-Cookie: id=1"), nil},
		{"cookie", harness.Respond(200, "", "Cache-Control:", "Last-Modified: "+harness.Ago(time.Hour)), []string{"Cookie: id=1"}},
		{"no-freshness", harness.Respond(200, "", "Cache-Control:"), nil},
		{"status", harness.Respond(500, "", "Cache-Control:"), nil},
		{"vary-star", harness.Respond(200, "", "Vary: *"), nil},
		{"no-store", harness.Respond(200, "", "CDN-Cache-Control: no-store"), nil},
		{"private", harness.Respond(200, "", "CDN-Cache-Control: private"), nil},
		{"no-store", harness.Respond(200, "", "Surrogate-Control: no-store"), nil},
		{"request-no-store", harness.Respond(200, ""), []string{"Cache-Control: no-store"}},
	} {
		path := fmt.Sprint("/", i)
		origin.Handle(path, c.response)
		node.Get(path, c.request...).NotStored(c.reason)
		node.Get(path, c.request...).NotStored(c.reason)
		origin.WantCount(path, 2)
	}
	node.Get("/explicit", "Cookie: id=1").Stored()
	node.Get("/explicit", "Host: EXAMPLE.test:80").Hit()
	node.Get("/explicit", "Host: example.test:8080").Stored()
	node.Get("/explicit", "Host: other.test").Stored()
}

func TestOnlyThoseWhoMayPurgeForceAFetch(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, harness.NewOrigin(t))
	const stranger = "X-Forwarded-For: 192.0.2.1"
	node.Get("/page", "Cache-Control: only-if-cached").WantStatus(504).WantCache("detail=only-if-cached")
	node.Get("/page").Stored()
	node.Get("/page", "Cache-Control: no-cache", stranger).Hit()
	node.Get("/page", "Cache-Control: no-cache").WantCache("fwd=request", "stored").WantBody("/page #2")
	node.Get("/page", "Cache-Control: only-if-cached").Hit().WantBody("/page #2")

	node.Reload(`cache.client_directives = "all"`)
	node.Get("/page", "Cache-Control: no-cache", stranger).Stored()
	node.Reload(`cache.client_directives = "none"`)
	node.Get("/page", "Cache-Control: no-cache").Hit()
}

func TestCacheStatusAndViaFollowThoseOfEarlierCaches(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(_ *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Handle("/page", harness.Echo("Accept-Language", "Vary: Accept-Language", "Cache-Status: inner; hit", "Via: 1.1 inner"))
		node.Get("/page").WantHeader("Cache-Status", "inner; hit, terrace; fwd=uri-miss; stored")
		node.Get("/page", "Accept-Language: fr").WantHeader("Cache-Status", "inner; hit, terrace; fwd=vary-miss; stored")
		hit := node.Get("/page").WantHeader("Via", "1.1 inner, 1.1 terrace")
		hit.WantHeader("Cache-Status", "inner; hit, terrace; hit; ttl="+hit.Param("ttl")+"; detail=memory")
		node.Post("/form", "").WantHeader("Cache-Status", "terrace; fwd=method; detail=method")
		node.Send(harness.Request{Target: "/page", Body: strings.NewReader("query")}).
			WantHeader("Cache-Status", "inner; hit, terrace; fwd=bypass; detail=request-body")
	})
}

func TestAStaleCopyGoesWhenTheOriginWithdrawsIt(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin)
	for path, withdrawn := range map[string]http.HandlerFunc{
		"/deleted": harness.Respond(404, "new", "Cache-Control:"),
		"/moved":   harness.Respond(302, "new", "Cache-Control:", "Location: /login"),
		"/private": harness.Respond(200, "new", "Cache-Control: private"),
		"/varies":  harness.Respond(200, "new", "Vary: Accept-Language"),
	} {
		origin.Handle(path, harness.InTurn(
			harness.Respond(200, "old", "Cache-Control: max-age=600, stale-while-revalidate=600", staleOnArrival), withdrawn))
		node.Get(path).Stored()
		// Whatever the request that sets it off, the refresh is a whole GET.
		node.Do("HEAD", path, "Range: bytes=0-0").Hit()
		harness.Eventually(t, path+" is refreshed", func() bool { return node.Get(path).Body == "new" })
		node.Get(path, "Cache-Control: max-stale", "Accept-Language: fr").WantBody("new")
	}
}

func TestAURLMayChangeWhatItVariesBy(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin)
	for _, field := range []string{"X-Colour", "X-Size", "", "X-Colour"} {
		origin.Handle("/page", harness.Echo(field, "Vary: "+field))
		node.Purge(harness.Purge{All: true, Soft: true})
		for range 2 {
			for _, c := range [][2]string{{"red", "small"}, {"red", "large"}, {"blue", "large"}} {
				want := map[string]string{"X-Colour": c[0], "X-Size": c[1]}[field]
				node.Get("/page", "X-Colour: "+c[0], "X-Size: "+c[1]).WantBody(want)
			}
		}
	}
	origin.WantCount("/page", 2+2+1+2)
}
