package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

func TestAReloadChangesOriginsAndRulesAndKeepsTheCache(t *testing.T) {
	t.Parallel()
	old, next, gate := harness.NewOrigin(t), harness.NewOrigin(t), harness.NewGate(t)
	old.Handle("/begun", gate.Midway("from the old origin"))
	node := harness.Start(t, old)
	node.Get("/kept").Stored()
	node.Get("/live").Stored()
	begun := node.Open(harness.Request{Target: "/begun"})

	node.Reload(harness.Set("origin", next.URL), ruleTable("/live", "bypass = true"))
	node.Get("/kept").Hit()
	node.Get("/live").NotStored("rule")
	next.WantCount("*", 1)
	gate.Open()
	begun.ReadBody().WantBody("from the old origin")
	harness.Eventually(t, "the old origin's connections close", func() bool { return old.Connections() == 0 })
}

func TestAReloadChangesCertificatesAndTokens(t *testing.T) {
	t.Parallel()
	ca, tokenFile := harness.NewCA(t), filepath.Join(t.TempDir(), "token")
	saveToken := func(token string) {
		if err := os.WriteFile(tokenFile, []byte(token+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	saveToken("old-token")
	node := harness.Start(t, harness.NewOrigin(t), ca.Issue(harness.Host).Setting(), "purge.allow = []", harness.Set("purge.token", "file:"+tokenFile))
	connected := node.HTTPS(ca, harness.Host, true)
	connected.Get("/page").Stored()

	// The client that is connected does not trust this authority, so it can go on only if its connection does.
	other := harness.NewCA(t)
	saveToken("new-token")
	node.Reload(other.Issue(harness.Host).Setting(), extraCertificate(other.Issue("shop.test")))
	node.HTTPS(other, harness.Host, true).Get("/page").Hit()
	node.HTTPS(other, "shop.test", false).Get("/page").Stored()
	connected.Get("/page").Hit()
	node.Do("PURGE", "/page", "Authorization: Bearer old-token").WantStatus(403)
	node.Do("PURGE", "/page", "Authorization: Bearer new-token").WantStatus(200)
}

func TestAFailedReloadChangesNothing(t *testing.T) {
	t.Parallel()
	old, next, ca := namedOrigin(t, "old"), namedOrigin(t, "next"), harness.NewCA(t)
	certificate := ca.Issue(harness.Host)
	node := harness.Start(t, old, certificate.Setting())
	for _, c := range []struct{ fault, cause, mend string }{
		{`rule = [{ paths = ["/*"], tll = "1h" }]`, "tll", "rule = []"},
		{`rule = [{ priority = "urgent" }]`, "urgent", "rule = []"},
		{harness.Set("tls.key", ca.Issue(harness.Host).KeyFile), "key", harness.Set("tls.key", certificate.KeyFile)},
		{`upstream.ca = "missing.pem"`, "missing.pem", `upstream.ca = ""`},
		{`log.access = "terrace.toml/access.log"`, "access", `log.access = "off"`},
	} {
		node.Configure(harness.Set("origin", next.URL), c.fault)
		if err := node.Hangup(); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("a reload with %s gave %v", c.fault, err)
		}
		node.HTTPS(ca, harness.Host, true).Get("/").WantBody("old")
		node.Configure(c.mend)
	}
	node.Reload()
	node.Get("/").WantBody("next")
}

func TestAReloadNamesTheKeysThatNeedARestartAndAppliesTheRest(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, namedOrigin(t, "old"))
	capacity := node.Tier("memory").Capacity
	node.Reload(`memory.size = "8MiB"`, "hit_lane = false", harness.Set("origin", namedOrigin(t, "next").URL))
	node.WaitLog("restart needed", "memory.size", "hit_lane")
	node.Get("/").WantBody("next")
	if now := node.Tier("memory").Capacity; now != capacity {
		t.Errorf("memory went from %d bytes to %d", capacity, now)
	}
}

func TestReloadsUnderLoadLoseNoRequest(t *testing.T) {
	t.Parallel()
	origins, ca := []*harness.Origin{harness.NewOrigin(t), harness.NewOrigin(t)}, harness.NewCA(t)
	for _, origin := range origins {
		origin.Handle("/*", func(w http.ResponseWriter, r *http.Request) { harness.Respond(200, r.RequestURI)(w, r) })
	}
	node := harness.Start(t, origins[0], ca.Issue(harness.Host).Setting(), `log.access = "access.log"`)
	clients := []*harness.Client{node.Client, node.HTTPS(ca, harness.Host, false), node.HTTPS(ca, harness.Host, true)}
	for _, client := range clients[:2] {
		client.Get("/hot").Stored()
	}

	var rounds atomic.Int64
	var done atomic.Bool
	defer done.Store(true)
	wait := harness.Crowd(t, 6, func(i int) *harness.Response {
		for client := clients[i%len(clients)]; !done.Load() && !t.Failed(); rounds.Add(1) {
			cold := fmt.Sprint("/cold/", i, "/", rounds.Load())
			client.Get("/hot").Hit().WantBody("/hot")
			client.Get(cold).WantBody(cold)
			client.Post("/form", "data").WantBody("/form")
		}
		return nil
	})
	for i := range harness.Scale(10, 300) {
		node.Reload(harness.Set("origin", origins[(i+1)%2].URL), ruleTable("/cold/*", fmt.Sprintf(`ttl = "%dm"`, i+1)), ca.Issue(harness.Host).Setting())
		after := rounds.Load() + 6
		harness.Eventually(t, "requests go on", func() bool { return rounds.Load() > after || t.Failed() })
	}
	done.Store(true)
	wait()
	if posts := origins[0].Count("/form") + origins[1].Count("/form"); int64(posts) != rounds.Load() {
		t.Errorf("%d POSTs were sent, and the origins got %d", rounds.Load(), posts)
	}
}
