package e2e

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/cloudflare/cloudflare-go"

	"github.com/terrace-cache/terrace/e2e/harness"
)

const (
	dialectToken   = "dialect-token"
	dialectShop    = "shop.test"
	dialectOwnHost = "Host: varnish"
)

var dialectSettings = []string{harness.Set("purge.token", dialectToken), `purge.get_path = "/purge"`}

// dialectPages are cached for every form of purge. Each is named by its target
// on harness.Host, or by dialectShop and its target, and has these header lines.
var dialectPages = map[string][]string{
	"/": nil, "/about": nil, "/about?x=1": nil, "/news/a": nil, "/news/b?page=2": nil, "/newsletter": nil,
	"/logo.png":       {"Content-Type: image/png"},
	"shop.test/about": nil, "shop.test/news/a": nil,

	"/wp/42":          {"X-Cache-Tags: site-1,p-42,pt-post"},
	"/wp/421":         {"X-Cache-Tags: site-1,p-421"},
	"shop.test/p/42":  {"X-Magento-Tags: store,cat_p_42", "X-Pool: blue"},
	"shop.test/p/421": {"X-Magento-Tags: store,cat_p_421", "X-Pool: green"},
	"/node/1":         {"Cache-Tags: node:1 node_list"},
	"/node/10":        {"Purge-Cache-Tags: node:10 view|page"},
	"/acquia/1":       {"X-Acquia-Purge-Tags: 3f2a 9bc1", "X-Acquia-Site: one"},
	"/acquia/2":       {"X-Acquia-Purge-Tags: 77aa", "X-Acquia-Site: one"},
	"/acquia/other":   {"X-Acquia-Purge-Tags: 3f2a", "X-Acquia-Site: two"},
	"/books/1":        {"Cache-Tags: /books/1,/authors/3"},
	"/books/12":       {"Cache-Tags: /books/12"},
	"/xkey/1":         {"xkey: product-1 navigation"},
	"/xkey/2":         {"xkey: product-2"},
	"/key/1":          {"Surrogate-Key: post-1 posts"},
	"shop.test/key/2": {"Surrogate-Key: post-2, posts"},
	"/edge":           {"Edge-Cache-Tag: edge,other"},
	"/cf/1":           {"Cache-Tag: Sale,Shoes"},
	"/cf/2":           {"Cache-Tag: sales"},
}

// dialectForm is one request that some client sends.
type dialectForm struct {
	name string
	// request has a line for the method and target, header lines, and a body after an empty line.
	request string
	// gone lists the pages that it purges; all others must stay. "all" and "site" stand for many.
	gone string
	soft bool
	// status is 200 unless set, and reply is a part of the body.
	status int
	reply  string
}

const (
	dialectNews = "/news/a /news/b?page=2"
	fosBanAny   = "BAN /\n" + dialectOwnHost + "\nX-Host: .*\nX-Content-Type: .*\n"
)

var addressedForms = []dialectForm{
	{name: "URL", request: "PURGE /about", gone: "/about", reply: `"confirmed":2`},
	{name: "bare", request: "PURGE /", gone: "/"},
	{name: "nothing matches", request: "PURGE /absent"},
	{name: "prefix", request: "PURGE /news/*", gone: dialectNews},
	{name: "tags", request: "PURGE /\nSurrogate-Key: posts edge", gone: "/key/1 shop.test/key/2 /edge"},
	{name: "soft", request: "PURGE /about\nFastly-Soft-Purge: 1", gone: "/about", soft: true},

	{name: "WordPress URL", request: "PURGE /about\nX-Purge-Method: default\nX-Control-Key: x", gone: "/about"},
	{name: "WordPress nginx mode", request: "PURGE /news/*\nX-Purge-Method: default", gone: dialectNews},
	{name: "WordPress regex", request: "PURGE /news/.*\nX-Purge-Method: regex", gone: dialectNews},
	{name: "WordPress flush", request: "PURGE /.*\nX-Purge-Method: regex", gone: "site"},
	{name: "WordPress tags", request: "PURGE /\nX-Purge-Method: tags\nX-Cache-Tags-Pattern: p-42|t-7|home", gone: "/wp/42"},

	{name: "Magento tags", request: "PURGE /\n" + dialectOwnHost + "\nX-Magento-Tags-Pattern: ((^|,)cat_p_42(,|$))|((^|,)cat_c_7(,|$))", gone: "shop.test/p/42"},
	{name: "Magento regex", request: "PURGE /\nX-Magento-Tags-Pattern: cat_p_\\d{3}", gone: "shop.test/p/421"},
	{name: "Magento flush", request: "PURGE /\n" + dialectOwnHost + "\nX-Magento-Tags-Pattern: .*", gone: "all"},
	{name: "Magento pool", request: "PURGE /\n" + dialectOwnHost + "\nX-Pool: blue", gone: "shop.test/p/42"},
	{name: "Magento both", request: "PURGE /\nX-Pool: blue\nX-Magento-Tags-Pattern: ((^|,)cat_p_421(,|$))", gone: "shop.test/p/42 shop.test/p/421"},

	{name: "Drupal tags", request: "BAN /\n" + dialectOwnHost + "\nCache-Tags: node:1|user:3", gone: "/node/1"},
	{name: "Drupal piped tag", request: "BAN /\nPurge-Cache-Tags: user:3|view|page", gone: "/node/10"},
	{name: "Drupal zero-config tags", request: "BAN /tags\nCache-Tags: node:1 user:3", gone: "/node/1"},
	{name: "Drupal wildcard", request: "BAN /news/*", gone: dialectNews},
	{name: "Drupal everything", request: "BAN /.*", gone: "site"},
	{name: "Drupal image", request: "URIBAN /logo.png", gone: "/logo.png"},
	{name: "Acquia tags", request: "BAN /tags\nX-Acquia-Purge: one\nX-Acquia-Purge-Tags: 3f2a 0000", gone: "/acquia/1"},
	{name: "Acquia site", request: "BAN /site\nX-Acquia-Purge: one", gone: "/acquia/1 /acquia/2"},

	{name: "FOS tags", request: fosBanAny + "X-Url: .*\nX-Cache-Tags: (^|,)(p\\-42|t\\-7)(,|$)", gone: "/wp/42"},
	{name: "FOS old tags", request: fosBanAny + "X-Url: .*\nX-Cache-Tags: (p\\-42)(,.+)?$", gone: "/wp/42"},
	{name: "FOS path", request: fosBanAny + "X-Url: ^/news/", gone: dialectNews + " shop.test/news/a"},
	{name: "FOS host and path", request: "BAN /\nX-Host: ^(shop.test)$\nX-Url: ^/news\nX-Content-Type: .*", gone: "shop.test/news/a"},
	{name: "FOS content type", request: "BAN /\nX-Host: example\nX-Url: .*\nX-Content-Type: image/", gone: "/logo.png"},
	{name: "FOS soft keys", request: "PURGEKEYS /\nxkey-softpurge: product-1 other-key", gone: "/xkey/1", soft: true},
	{name: "FOS keys", request: "PURGEKEYS /\nxkey-purge: product-2", gone: "/xkey/2"},
	{name: "FOS Symfony tags", request: "PURGETAGS /\nX-Cache-Tags: p-42,t-7", gone: "/wp/42"},
	{name: "FOS clear", request: "PURGE /\nClear-Cache: true", gone: "all"},

	{name: "API Platform ban", request: "BAN /\n" + dialectOwnHost + "\nApiPlatform-Ban-Regex: (/books/1|/books)($|\\,)", gone: "/books/1"},
	{name: "Shopware and API Platform xkey", request: "PURGE /\n" + dialectOwnHost + "\nxkey: navigation /books", gone: "/xkey/1"},
	{name: "Shopware URL", request: "PURGE /about\n" + dialectOwnHost, gone: "/about shop.test/about"},
	{name: "Shopware ban", request: "BAN /.*png$\n" + dialectOwnHost, gone: "/logo.png"},
	{name: "nginx GET", request: "GET /purge/about?x=1", gone: "/about?x=1"},
	{name: "nginx purge location", request: "PURGE /purge/about?x=1", gone: "/about?x=1"},
	{name: "MediaWiki", request: "PURGE https://shop.test/about\nHost: shop.test\nProxy-Connection: Keep-Alive", gone: "shop.test/about"},

	{name: "Souin tags", request: "PURGE /souin-api/souin\nSurrogate-Key: post-1, edge", gone: "/key/1 /edge", status: 204},
	{name: "Souin flush", request: "PURGE /souin-api/souin/flush", gone: "all", status: 204},
	{name: "Souin key", request: "PURGE /souin-api/souin/GET-http-shop.test-/about", gone: "shop.test/about", status: 204},
	{name: "Souin group", request: "POST /souin-api/souin\n\n" + `{"type":"group","groups":["post-2"],"purge":true}`, gone: "shop.test/key/2"},
	{name: "Souin URI", request: "POST /souin-api/souin\n\n" + `{"type":"uri","selectors":["shop.test/about"]}`, gone: "shop.test/about"},
	{name: "Souin prefix", request: "POST /souin-api/souin\n\n" + `{"type":"uri-prefix","selectors":["example.test/news/"]}`, gone: dialectNews},
	{name: "Souin origin", request: "POST /souin-api/souin\n\n" + `{"type":"origin","selectors":["https://example.test"]}`, gone: "site"},
}

const (
	fastlyKey       = "\nFastly-Key: " + dialectToken
	cloudflarePurge = " /client/v4/zones/z1/purge_cache\nAuthorization: Bearer " + dialectToken + "\n\n"
	cloudflareOK    = `{"success":true,"errors":[],"messages":[],"result":{"id":"z1"}}`
)

var cdnForms = []dialectForm{
	{name: "Fastly URL", request: "POST /purge/example.test/about?x=1" + fastlyKey, gone: "/about?x=1", reply: `"status":"ok"`},
	{name: "Fastly URL with scheme", request: "POST /purge/https://shop.test/about" + fastlyKey, gone: "shop.test/about", reply: `"id":"`},
	{name: "Fastly key", request: "POST /service/s1/purge/post-1" + fastlyKey, gone: "/key/1", reply: `"status":"ok"`},
	{name: "Fastly soft key", request: "POST /service/s1/purge/post-1\nFastly-Soft-Purge: 1" + fastlyKey, gone: "/key/1", soft: true},
	{name: "Fastly keys", request: "POST /service/s1/purge\nSurrogate-Key: post-1 edge" + fastlyKey, gone: "/key/1 /edge", reply: `"post-1":"`},
	{name: "Fastly keys in JSON", request: "POST /service/s1/purge" + fastlyKey + "\n\n" + `{"surrogate_keys":["post-2"]}`, gone: "shop.test/key/2", reply: `{"post-2":"`},
	{name: "Fastly all", request: "POST /service/s1/purge_all\nFastly-Soft-Purge: 1" + fastlyKey, gone: "all", reply: `"status":"ok"`},

	{name: "Cloudflare files", request: "POST" + cloudflarePurge + `{"files":["https://example.test/about"]}`, gone: "/about", reply: cloudflareOK},
	{name: "Cloudflare variant", request: "POST" + cloudflarePurge + `{"files":[{"url":"https://shop.test/about","headers":{"CF-Device-Type":"mobile"}}]}`, gone: "shop.test/about"},
	{name: "Cloudflare tags", request: "POST" + cloudflarePurge + `{"tags":["SALE"]}`, gone: "/cf/1"},
	{name: "Cloudflare hosts", request: "POST" + cloudflarePurge + `{"hosts":["example.test"]}`, gone: "site"},
	{name: "Cloudflare prefixes", request: "POST" + cloudflarePurge + `{"prefixes":["example.test/news/"]}`, gone: dialectNews},
	{name: "Cloudflare everything", request: "DELETE" + cloudflarePurge + `{"purge_everything":true}`, gone: "all", reply: cloudflareOK},
	{name: "Cloudflare zone", request: "GET /client/v4/zones/?name=example.test\nX-Auth-Key: " + dialectToken, reply: `"name":"example.test"`},
}

// send writes the form to a port byte for byte. Unless the form has a Host, it gets host.
func (f dialectForm) send(t *testing.T, address, host string) *harness.Response {
	head, body, _ := strings.Cut(f.request, "\n\n")
	lines := strings.Split(head, "\n")
	method, _, _ := strings.Cut(lines[0], " ")
	lines[0] += " HTTP/1.1"
	if !strings.Contains(head, "\nHost:") {
		lines = append(lines, "Host: "+host)
	}
	if body != "" {
		lines = append(lines, fmt.Sprint("Content-Length: ", len(body)))
	}
	conn := harness.Dial(t, address)
	defer conn.Close()
	return conn.Send(harness.Head(lines...) + body).Response(method)
}

func dialectOrigin(t *testing.T) *harness.Origin {
	origin := harness.NewOrigin(t)
	for page, header := range dialectPages {
		path, _, _ := strings.Cut(strings.TrimPrefix(page, dialectShop), "?")
		origin.Reply(path, "a page", append([]string{`ETag: "1"`}, header...)...)
	}
	return origin
}

// visitDialectPages requests every page, and returns how each that was no hit was forwarded.
func visitDialectPages(node *harness.Node) map[string]string {
	forwarded := map[string]string{}
	for page := range dialectPages {
		target, inShop := strings.CutPrefix(page, dialectShop)
		host := harness.Host
		if inShop {
			host = dialectShop
		}
		if response := node.Get(target, "Host: "+host).WantStatus(200); !response.IsHit() {
			forwarded[page] = response.Param("fwd")
		}
	}
	return forwarded
}

// wantPurged requires that just the form's pages were purged, and leaves all of them cached again.
func (f dialectForm) wantPurged(t *testing.T, nodes ...*harness.Node) {
	t.Helper()
	want := map[string]string{}
	for page := range dialectPages {
		if f.gone == "all" || f.gone == "site" && page[0] == '/' || slices.Contains(strings.Fields(f.gone), page) {
			if want[page] = "uri-miss"; f.soft {
				want[page] = "stale"
			}
		}
	}
	for _, node := range nodes {
		if got := visitDialectPages(node); !maps.Equal(got, want) {
			t.Errorf("%s: on %s the misses are %v, want %v", f.name, node.Name, got, want)
		}
	}
}

func (f dialectForm) wantSuccess(t *testing.T, response *harness.Response) {
	t.Helper()
	if response.Status != cmp.Or(f.status, 200) || !strings.Contains(response.Body, f.reply) {
		t.Errorf("%s: got %s", f.name, response)
	}
}

func TestEachDialectPurgesItsObjectsOnEveryNode(t *testing.T) {
	t.Parallel()
	nodes := harness.StartCluster(t, dialectOrigin(t), 2, dialectSettings...).Nodes
	dialectForm{name: "cold", gone: "all"}.wantPurged(t, nodes...)
	for _, form := range slices.Concat(addressedForms, cdnForms) {
		form.wantSuccess(t, form.send(t, nodes[0].Addr, harness.Host))
		form.wantPurged(t, nodes...)
	}
	for _, form := range cdnForms {
		form.wantSuccess(t, form.send(t, nodes[1].AdminAddr, nodes[1].AdminAddr))
		form.wantPurged(t, nodes...)
	}
	nodes[0].WaitLog("purge", "127.0.0.1", "magento", "tag cat_p_42, tag cat_c_7")
	if lines := nodes[0].Stderr.Lines(dialectToken); len(lines) > 0 {
		t.Errorf("the token was logged: %q", lines)
	}
}

func TestNoDialectLetsAStrangerPurge(t *testing.T) {
	t.Parallel()
	origin := dialectOrigin(t)
	node := harness.Start(t, origin, append(dialectSettings, `purge.allow = ["192.0.2.0/24"]`, `admin.token = "admin-token"`)...)
	visitDialectPages(node)

	for _, form := range addressedForms {
		form.send(t, node.Addr, harness.Host).WantStatus(403)
	}
	for _, form := range cdnForms {
		form.request = strings.ReplaceAll(form.request, dialectToken, "a-guess")
		form.send(t, node.AdminAddr, node.AdminAddr).WantStatus(403)
		// On the proxy's port the path is the application's.
		before := origin.Count("*")
		form.send(t, node.Addr, harness.Host)
		origin.WantCount("*", before+1)
	}
	node.Get("/about", "Cache-Control: no-cache").Hit()
	node.Get("/about", "X-Refresh: 1").Hit()
	dialectForm{name: "refused"}.wantPurged(t, node)

	for _, credential := range []string{"Authorization: Bearer ", "Fastly-Key: "} {
		node.Do("PURGE", "/about", credential+dialectToken).WantStatus(200)
		dialectForm{name: credential, gone: "/about"}.wantPurged(t, node)
	}
}

func TestAPurgeThatIsNotUnderstoodIsRefused(t *testing.T) {
	t.Parallel()
	origin := dialectOrigin(t)
	node := harness.Start(t, origin)
	visitDialectPages(node)
	for request, cause := range map[string]string{
		"PURGE /\nX-Purge-Method: fuzzy":            "X-Purge-Method",
		"PURGE /\nX-Invalidate-Tags: posts":         "X-Invalidate-Tags",
		"PURGE /\nX-Magento-Tags-Pattern: cat(?!_c": "RE2",
		"PURGE /\nSurrogate-Key: ":                  "empty",
		"PURGE /\n\n" + `{"tags":["posts"]}`:        "body",
		"BAN /\nX-Author: 7":                        "X-Author",
		"PURGEKEYS /":                               "PURGEKEYS",
	} {
		dialectForm{request: request}.send(t, node.Addr, harness.Host).WantStatus(400).WantBodyContains(cause)
	}
	dialectForm{name: "refused"}.wantPurged(t, node)

	// On default settings these paths are the application's.
	node.Get("/purge/about").WantBody("/purge/about #1")
	node.Post("/service/s1/purge_all", "", "Fastly-Key: ").WantBody("/service/s1/purge_all #1")
	dialectForm{name: "not claimed"}.wantPurged(t, node)
}

func TestFOSRefreshFetchesThePageAgain(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, harness.NewOrigin(t))
	node.Get("/page").Stored()
	node.Get("/other").Stored()
	node.Get("/page", "Cache-Control: no-cache").WantBody("/page #2")
	node.Get("/page", "X-Refresh: 1").WantBody("/page #3")
	node.Get("/page").Hit().WantBody("/page #3")
	node.Get("/other").Hit()
}

func TestOldMagentoSendsNoHostAndHangsUp(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, dialectOrigin(t))
	visitDialectPages(node)
	node.Dial().Send(harness.Head("PURGE / HTTP/1.1", "X-Magento-Tags-Pattern: ((^|,)cat_p_42(,|$))")).Close()
	node.WaitLog("magento", "cat_p_42")
	dialectForm{gone: "shop.test/p/42"}.wantPurged(t, node)
}

func TestMediaWikiPipelinesItsPurges(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, dialectOrigin(t))
	visitDialectPages(node)
	purge := func(target string) string {
		return harness.Head("PURGE "+harness.URL(target)+" HTTP/1.1", "Host: "+harness.Host, "Connection: Keep-Alive", "Proxy-Connection: Keep-Alive")
	}
	conn := node.Dial().Send(purge("/about") + purge("/news/a") + purge("/"))
	for range 3 {
		conn.Response("PURGE").WantStatus(200)
	}
	dialectForm{gone: "/about /news/a /"}.wantPurged(t, node)
}

func TestCacheGroupsAreInvalidatedWithinTheirOrigin(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/post", "a post", `Cache-Groups: "all posts", "post-42"`)
	origin.Reply("/page", "a page", `Cache-Groups: "all pages", "All posts"`)
	origin.Reply("/edit", "done", "Cache-Control: no-store", `Cache-Group-Invalidation: "all posts"`)
	node := harness.Start(t, origin)
	node.Get("/post").Stored()
	node.Get("/page").Stored()
	node.Get("/post", "Host: "+dialectShop).Stored()

	node.Get("/edit")
	node.Get("/post").Hit()
	node.Post("/edit", "text")
	node.Get("/post").Miss()
	node.Get("/page").Hit()
	node.Get("/post", "Host: "+dialectShop).Hit()

	node.PurgeTags("all pages")
	node.Get("/page").Miss()
	node.Get("/post").Hit()
}

func TestTagHeadersOfEveryDialectAreHiddenAndNeverCutShort(t *testing.T) {
	t.Parallel()
	origin := dialectOrigin(t)
	const limit = 256 << 10
	origin.Reply("/most", "x", "X-Magento-Tags: "+strings.Repeat("cat_p_1,", limit/8-1)+"the_last")
	origin.Reply("/too-many", "x", "X-Magento-Tags: "+strings.Repeat("cat_p_1,", limit/8)+"x")
	node := harness.Start(t, origin)

	for page, lines := range dialectPages {
		for range 2 {
			response := node.Get(strings.TrimPrefix(page, dialectShop))
			for _, line := range lines {
				if name, _, _ := strings.Cut(line, ":"); name != "Content-Type" {
					response.WantHeader(name, "")
				}
			}
		}
	}
	node.Get("/too-many").WantBody("x").NotStored("too-many-tags").WantHeader("X-Magento-Tags", "")
	node.Get("/most").Stored()
	node.Get("/most").Hit()
	node.Do("PURGE", "/", "X-Magento-Tags-Pattern: ((^|,)the_last(,|$))").WantStatus(200)
	node.Get("/most").Miss()
	if patterns := node.Status().Ledger.Patterns; patterns != 0 {
		t.Errorf("a list of tags became %d patterns", patterns)
	}
}

func TestCloudflareGoPurgesThroughTerrace(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, dialectOrigin(t), dialectSettings...)
	visitDialectPages(node)
	client := func(address, token string) *cloudflare.API {
		api, err := cloudflare.NewWithAPIToken(token, cloudflare.BaseURL("http://"+address+"/client/v4"),
			cloudflare.HTTPClient(&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}), cloudflare.UsingRateLimit(1000))
		if err != nil {
			t.Fatal(err)
		}
		return api
	}

	for _, address := range []string{node.Addr, node.AdminAddr} {
		api := client(address, dialectToken)
		zone, err := api.ZoneIDByName(harness.Host)
		if err != nil {
			t.Fatal(err)
		}
		for gone, request := range map[string]cloudflare.PurgeCacheRequest{
			"/about":    {Files: []string{"https://example.test/about"}},
			"/cf/1":     {Tags: []string{"shoes"}},
			"site":      {Hosts: []string{harness.Host}},
			dialectNews: {Prefixes: []string{"example.test/news/"}},
			"all":       {Everything: true},
		} {
			if reply, err := api.PurgeCache(t.Context(), zone, request); err != nil || !reply.Success || reply.Result.ID != zone {
				t.Errorf("%+v: got %+v, %v", request, reply, err)
			}
			dialectForm{name: fmt.Sprintf("%+v", request), gone: gone}.wantPurged(t, node)
		}
	}
	if _, err := client(node.AdminAddr, "a-guess").PurgeEverything(t.Context(), "z1"); err == nil || !strings.Contains(err.Error(), "token") {
		t.Errorf("with a wrong token: %v", err)
	}
	dialectForm{name: "refused"}.wantPurged(t, node)
}
