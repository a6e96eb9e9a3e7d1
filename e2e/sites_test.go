package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// siteTable returns a [[site]] with these keys and origins.
func siteTable(keys string, origins ...*harness.Origin) string {
	var urls []string
	for _, origin := range origins {
		urls = append(urls, origin.URL)
	}
	return "[[site]]\n" + keys + "\n" + harness.Set("origins", urls) + "\n"
}

// namedOrigin answers everything with its name, which is never stored.
func namedOrigin(t *testing.T, name string) *harness.Origin {
	origin := harness.NewOrigin(t)
	origin.Reply("/*", name, "Cache-Control: no-store")
	return origin
}

func waitForHealth(t *testing.T, node *harness.Node, origin *harness.Origin, healthy bool) {
	t.Helper()
	harness.Eventually(t, fmt.Sprintf("%s has healthy = %t", origin.URL, healthy), func() bool {
		node.Get("/traffic")
		for _, state := range node.Status().Origins {
			if state.URL == origin.URL {
				return state.Healthy == healthy
			}
		}
		return false
	})
}

func TestSitesRouteByHostAndPath(t *testing.T) {
	t.Parallel()
	api, shop, rest := namedOrigin(t, "api"), namedOrigin(t, "shop"), namedOrigin(t, "rest")
	node := harness.Start(t, nil,
		siteTable(`hosts = ["shop.test"]`+"\n"+`paths = ["/api/*"]`+"\n"+`host_header = "api.internal"`, api)+
			siteTable(`hosts = ["shop.test", "*.shop.test"]`, shop))

	node.Get("/api/cart?x", "Host: shop.test").WantBody("api")
	api.WantField("/api/cart", "Host", "api.internal")
	node.Get("/apiary", "Host: SHOP.test:8080").WantBody("shop")
	node.Get("/api/cart", "Host: www.shop.test").WantBody("shop")
	shop.WantField("/api/cart", "Host", "www.shop.test")
	node.Exchange(harness.RawGet("http://shop.test/api/cart")).WantBody("api")
	node.Get("/", "Host: workshop.test").WantStatus(421).WantCache("detail=no-site")

	node.Reload(harness.Set("origin", rest.URL), `upstream.host_header = "origin"`)
	node.Get("/", "Host: workshop.test").WantBody("rest")
	rest.WantField("/", "Host", rest.Addr)
}

func TestAPoolSharesTheLoadAndFailsOver(t *testing.T) {
	t.Parallel()
	a, b := namedOrigin(t, "a"), namedOrigin(t, "b")
	node := harness.Start(t, nil, siteTable("", a, b))
	for range 20 {
		node.Get("/page").WantStatus(200)
	}
	if a.Count("/page") == 0 || b.Count("/page") == 0 {
		t.Errorf("of 20 requests, one origin got %d and the other %d", a.Count("/page"), b.Count("/page"))
	}

	a.Stop()
	waitForHealth(t, node, a, false)
	node.WaitLog("origin down", a.Addr)
	for range 5 {
		node.Get("/page").WantBody("b")
		node.Post("/form", "data").WantBody("b")
	}
	a.Start()
	waitForHealth(t, node, a, true)
	b.Stop()
	for range 5 {
		node.Get("/page").WantBody("a")
	}
}

func TestHealthChecksTakeAnOriginOutAndBringItBack(t *testing.T) {
	t.Parallel()
	a, b := namedOrigin(t, "a"), namedOrigin(t, "b")
	node := harness.Start(t, nil, siteTable(`health_path = "/health"`+"\n"+`health_interval = "200ms"`, a, b))
	a.Handle("/health", harness.Respond(503, "draining"))
	waitForHealth(t, node, a, false)
	waitForHealth(t, node, b, true)
	for range 10 {
		node.Get("/page").WantBody("b")
	}
	a.Reply("/health", "fine")
	harness.Eventually(t, "the origin gets requests again", func() bool { return node.Get("/page").Body == "a" })
}

func TestOnlySafeRequestsAreRetried(t *testing.T) {
	t.Parallel()
	a, b := harness.NewOrigin(t), harness.NewOrigin(t)
	node := harness.Start(t, nil, siteTable("", a, b))
	for i, c := range []struct {
		method, body  string
		status, tries int
	}{{"GET", "", 200, 2}, {"HEAD", "", 200, 2}, {"POST", "", 502, 1}, {"POST", "order", 502, 1}, {"DELETE", "", 502, 1}, {"GET", "query", 502, 1}} {
		path, flaky := fmt.Sprint("/", i), harness.InTurn(harness.HangUp, harness.Respond(200, "fine"))
		a.Handle(path, flaky)
		b.Handle(path, flaky)
		node.Send(harness.Request{Method: c.method, Target: path, Body: strings.NewReader(c.body)}).WantStatus(c.status)
		if tries := a.Count(path) + b.Count(path); tries != c.tries {
			t.Errorf("%s with the body %q was sent %d times, want %d", c.method, c.body, tries, c.tries)
		}
	}
}

func TestAHungOriginIsLeftForAnother(t *testing.T) {
	t.Parallel()
	hung, well := harness.NewOrigin(t), namedOrigin(t, "well")
	hung.Handle("/*", harness.NewGate(t).Before(harness.HangUp))
	node := harness.Start(t, nil, siteTable(`response_timeout = "1s"`, hung, well))
	for _, response := range node.Gather(8, func(i int) harness.Request { return harness.Request{Target: fmt.Sprint("/", i)} })() {
		response.WantBody("well")
	}
	hung.WaitCount("*", 1)
}

func TestWithEveryOriginDownWhatMayBeServedStaleIsServed(t *testing.T) {
	t.Parallel()
	a, b := harness.NewOrigin(t), harness.NewOrigin(t)
	for _, origin := range []*harness.Origin{a, b} {
		origin.Reply("/stale", "copy", "Cache-Control: max-age=600, stale-if-error=600", staleOnArrival)
	}
	node := harness.Start(t, nil, siteTable("", a, b))
	node.Get("/stale").Stored()
	node.Get("/fresh").Stored()
	a.Stop()
	b.Stop()
	for range 3 {
		node.Get("/fresh").Hit()
		node.Get("/stale").WantBody("copy").WantCache("detail=origin-down")
		node.Get("/never-seen").WantStatus(502)
	}
	b.Start()
	node.Get("/never-seen").Stored()
}

func TestALoopIsStoppedButAChainIsNot(t *testing.T) {
	t.Parallel()
	inner := harness.Start(t, harness.NewOrigin(t))
	outer := harness.Start(t, nil, harness.Set("origin", inner.URL))
	outer.Get("/chain").Stored().WantHeader("Via", "1.1 terrace, 1.1 terrace")

	for _, next := range []*harness.Node{outer, inner} {
		inner.Reload(harness.Set("origin", next.URL))
		inner.Get("/loop").WantStatus(508)
		inner.Post("/loop", "form").WantStatus(508)
	}
}
