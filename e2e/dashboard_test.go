//go:build browser

package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"

	"github.com/terrace-cache/terrace/e2e/harness"
	"github.com/terrace-cache/terrace/internal/memcachedtest"
)

// tab is a page in headless Chromium.
type tab struct {
	t   *testing.T
	ctx context.Context
}

// openDashboard fails the test if the page throws, or breaks its own content policy.
func openDashboard(t *testing.T, node *harness.Node) *tab {
	path, err := exec.LookPath("chromium")
	if err != nil {
		t.Fatalf("install Chromium, as with `apt-get install chromium`: %v", err)
	}
	ctx, stopBrowser := chromedp.NewExecAllocator(context.Background(),
		chromedp.ExecPath(path), chromedp.Headless, chromedp.NoFirstRun, chromedp.Flag("disable-gpu", true),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-background-networking", true),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-sync", true),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	t.Cleanup(stopBrowser)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	// The browser lives as long as the context of its first action.
	if err := chromedp.Do(ctx); err != nil {
		t.Fatalf("starting Chromium: %v", err)
	}

	b := &tab{t, ctx}
	_, err = chromedp.Call(ctx, page.AddScriptToEvaluateOnNewDocument, page.AddScriptToEvaluateOnNewDocumentParams{Source: `
		window.faults = [];
		addEventListener("error", (e) => faults.push(e.message));
		addEventListener("unhandledrejection", (e) => faults.push(String(e.reason)));
		addEventListener("securitypolicyviolation", (e) => faults.push(e.violatedDirective + " " + e.blockedURI));`})
	if err != nil {
		t.Fatal(err)
	}
	b.do(chromedp.EmulateViewport(1200, 800), chromedp.Navigate("http://"+node.AdminAddr))
	t.Cleanup(func() {
		if faults := b.eval(`faults.join("\n")`); faults != "" {
			t.Errorf("the page reported:\n%s", faults)
		}
	})
	return b
}

func inTab[T any](b *tab, action chromedp.Action[T]) T {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, harness.Patience)
	defer cancel()
	result, err := chromedp.Run(ctx, action)
	if err != nil {
		b.t.Fatal(err)
	}
	return result
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	inTab(b, chromedp.Steps(steps...))
}

func (b *tab) eval(expression string) string {
	b.t.Helper()
	return inTab(b, chromedp.Evaluate[string]("String("+expression+")"))
}

// waitText waits until an element is visible and shows each of the texts.
func (b *tab) waitText(selector string, texts ...string) {
	b.t.Helper()
	for _, text := range texts {
		harness.Eventually(b.t, fmt.Sprintf("%s shows %q", selector, text), func() bool {
			return strings.Contains(b.eval(fmt.Sprintf(`[...document.querySelectorAll(%q)].map((e) => e.checkVisibility() && e.innerText)`, selector)), text)
		})
	}
}

// submit types into a field, and clicks the button of its form.
func (b *tab) submit(form, field, text string) {
	b.t.Helper()
	b.eval(fmt.Sprintf(`document.querySelector(%q).value = ""`, field))
	b.do(chromedp.SendKeys(chromedp.CSS(field), text), chromedp.Click(chromedp.CSS(form+" button")))
}

func (b *tab) choosePurge(kind string) {
	b.eval(fmt.Sprintf(`Object.assign(document.querySelector("#purge-kind"), {value: %q}).dispatchEvent(new Event("change"))`, kind))
}

// wantFit resizes the window, and requires that nothing sticks out of it. With
// TERRACE_SCREENSHOTS naming a folder, it saves a picture there.
func (b *tab) wantFit(name string, width int64) {
	b.t.Helper()
	b.do(chromedp.EmulateViewport(width, 800))
	if out := b.eval(`[...document.querySelectorAll("body *")].filter((e) => e.getBoundingClientRect().right > innerWidth).map((e) => e.outerHTML.slice(0, 60))`); out != "" {
		b.t.Errorf("at a width of %d, these stick out: %s", width, out)
	}
	if folder := os.Getenv("TERRACE_SCREENSHOTS"); folder != "" {
		if err := os.WriteFile(filepath.Join(folder, name+".png"), inTab(b, chromedp.FullScreenshot(100)), 0o644); err != nil {
			b.t.Error(err)
		}
	}
}

// shopOrigin has more products than a small memory holds, and pages that cannot be stored.
func shopOrigin(t *testing.T) *harness.Origin {
	origin := harness.NewOrigin(t)
	origin.Reply("/products/*", strings.Repeat("tea ", 8<<10), "Surrogate-Key: products")
	origin.Reply("/news", "fresh leaves", "Surrogate-Key: news post-42")
	origin.Reply("/cart", "empty", "Set-Cookie: cart=1")
	origin.Reply("/account", "you", "Cache-Control: private")
	return origin
}

// browseShop sends visitors to the nodes until it is stopped.
func browseShop(t *testing.T, nodes []*harness.Node) (stop func()) {
	var visitors sync.WaitGroup
	open, closeShop := context.WithCancel(t.Context())
	for i, node := range nodes {
		visitors.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(i)))
			popularity := rand.NewZipf(random, 1.05, 4, 500)
			for ticks := time.Tick(5 * time.Millisecond); open.Err() == nil; <-ticks {
				switch n := random.IntN(100); {
				case n < 2:
					node.Get("/cart")
				case n < 3:
					node.Get("/account")
				default:
					node.Get(fmt.Sprint("/products/", popularity.Uint64()))
				}
			}
		})
	}
	return func() {
		closeShop()
		visitors.Wait()
	}
}

func TestBrowserShowsABusyCluster(t *testing.T) {
	nodes := harness.StartCluster(t, shopOrigin(t), 3, `memory.size = "4MiB"`, harness.Memcached(memcachedtest.Start(t).Addr())).Nodes
	node := nodes[0]
	defer browseShop(t, nodes)()
	b := openDashboard(t, node)

	b.waitText("#state", "ready")
	b.waitText("#tiers", "memory", "of 4 MiB", "disk", "memcached", "1 of 1 server up")
	b.waitText("#members", "edge-1", "edge-2", "edge-3", "alive")
	b.waitText("#origins", "127.0.0.1", "healthy")
	b.waitText("#reasons", "set-cookie", "The response sets a cookie.", "private")
	b.waitText("#hit-ratio", "%")

	node.Do("PURGE", "/", "X-Magento-Tags-Pattern: ((^|,)cat_p_42(,|$))|((^|,)cat_c_7(,|$))")
	node.Do("PURGE", "/category/news/.*", "X-Purge-Method: regex")
	node.Do("PURGEKEYS", "/", "xkey-softpurge: navigation")
	node.Get("/news")
	b.submit("#purge", "#purge-values", harness.URL("/news"))
	b.waitText("#purge-result", "Confirmed by 3 of 3 nodes")
	nodes[1].Get("/news").Miss()
	b.waitText("#purges", "url example.test/news", "tag cat_p_42", "wordpress", "soft")

	// A picture is better with its charts full.
	polls := 3
	if os.Getenv("TERRACE_SCREENSHOTS") != "" {
		polls = 26
	}
	for n := 1; n <= polls; n++ {
		harness.Eventually(t, "the chart grows", func() bool {
			return b.eval(fmt.Sprintf(`document.querySelector("#traffic-chart polygon").points.length > 2 * %d`, n)) == "true"
		})
	}
	for _, chart := range []string{"#ratio-chart", "#traffic-chart"} {
		if b.eval(fmt.Sprintf(`document.querySelector("%s polygon.memory").getBBox().height > 1`, chart)) != "true" {
			t.Errorf("%s shows no hits", chart)
		}
	}
	b.wantFit("desktop", 1200)
	b.wantFit("phone", 360)
}

func TestBrowserSignsInAndKeepsTextAsText(t *testing.T) {
	const markup = `<img/src=x><b/id=injected>`
	origin := harness.NewOrigin(t)
	origin.Reply("/page", "a page", "Surrogate-Key: "+markup+" "+strings.Repeat("long", 100))
	origin.Reply("/cart", "empty", "Set-Cookie: cart=1")
	node := harness.Start(t, origin, `admin.token = "open-sesame"`)
	node.Get("/page").Stored()
	node.Get("/cart")
	b := openDashboard(t, node)

	b.waitText("#state", "locked")
	b.submit("#sign-in", "#token", "a-guess")
	b.waitText("#sign-in-result", "did not accept")
	b.wantFit("sign-in", 360)
	b.submit("#sign-in", "#token", "open-sesame")
	b.waitText("#state", "ready")

	b.submit("#explain", "#explain-url", "example.test/cart")
	b.waitText("#explain-result", "Not cached", "set-cookie")
	b.submit("#explain", "#explain-url", markup)
	b.waitText("#explain-result", "<img", "not a host name")
	b.submit("#explain", "#explain-url", "example.test/page")
	b.waitText("#explain-result", "Cached", "in memory", markup)

	b.choosePurge("patterns")
	b.submit("#purge", "#purge-values", "(?=a)")
	b.waitText("#purge-result", "RE2 cannot compile")
	b.choosePurge("tags")
	b.submit("#purge", "#purge-values", markup+"\n"+strings.Repeat("wide", 15))
	b.waitText("#purges", "tag "+markup)
	node.Get("/page").Miss()
	if b.eval(`document.querySelector("main img, #injected")`) != "null" {
		t.Error("a tag became markup")
	}
	b.wantFit("text", 360)

	b.choosePurge("all")
	for _, agreed := range []bool{false, true} {
		b.eval(fmt.Sprintf(`window.confirm = () => %v`, agreed))
		b.do(chromedp.Click(chromedp.CSS("#purge button")))
	}
	b.waitText("#purges", "everything")
	if purges := node.Status().Purges; len(purges) != 2 {
		t.Errorf("after one purge of everything was declined and one agreed to: %v", purges)
	}

	node.Stop()
	b.waitText("#state", "unreachable")
	node.Start()
	b.waitText("#state", "ready")
}

func TestBrowserOnAnotherSiteCannotPurge(t *testing.T) {
	origin := harness.NewOrigin(t)
	origin.Reply("/", "<p>another site", "Content-Type: text/html")
	node := harness.Start(t, origin, `purge.get_path = "/purge"`)
	node.Get("/page").Stored()
	b := openDashboard(t, node)
	b.do(chromedp.Navigate(origin.URL))
	inTab(b, chromedp.Evaluate[string](fmt.Sprintf(`Promise.allSettled([
		fetch("http://%[1]s/v1/purge", {method: "POST", mode: "no-cors", body: '{"all": true}'}),
		fetch("http://%[2]s/purge/*", {mode: "no-cors"}),
	]).then(String)`, node.AdminAddr, node.Addr), chromedp.EvalAwaitPromise))
	node.WaitLog("purge refused", "web page")
	node.Get("/page").Hit()
}
