package admin

import (
	"context"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/purge"
	"github.com/terrace-cache/terrace/internal/status"
)

// fakeNode reports a fixed status, and keeps the purges that reach it.
type fakeNode struct {
	*Handler
	status status.Node
	purges []ledger.Purge
}

func newFakeNode(adminToken config.Secret) *fakeNode {
	n := &fakeNode{status: status.Node{Name: "edge-1", Ready: true}}
	settings := purge.Settings{Purge: config.Default().Purge}
	settings.Purge.Token = "purge-token"
	n.Handler = New(n, purge.New(n, settings, zap.NewNop()), config.Admin{Listen: "edge-1:8081", Token: adminToken}, zap.NewNop())
	return n
}

func (n *fakeNode) Status() status.Node { return n.status }
func (n *fakeNode) Ready() bool         { return n.status.Ready }

func (n *fakeNode) Explain(_ context.Context, url purge.URL) status.Explanation {
	return status.Explanation{URL: url.String()}
}

func (n *fakeNode) Purge(_ context.Context, p ledger.Purge) (status.Receipt, error) {
	n.purges = append(n.purges, p)
	return status.Receipt{Status: "ok"}, nil
}

// call sends "METHOD target" with header lines, and a body that purges everything.
func (n *fakeNode) call(request string, lines ...string) *httptest.ResponseRecorder {
	method, target, _ := strings.Cut(request, " ")
	r := httptest.NewRequest(method, target, strings.NewReader(`{"all": true}`))
	r.Host, r.RemoteAddr = "127.0.0.1:8081", "127.0.0.1:50000"
	for f := range header.Block(strings.Join(lines, "\n")).All() {
		if r.Header.Add(f.Name, f.Value); f.Is("Host") {
			r.Host = f.Value
		}
	}
	w := httptest.NewRecorder()
	n.ServeHTTP(w, r)
	return w
}

var (
	openRoutes  = []string{"GET /healthz", "HEAD /healthz", "GET /readyz"}
	readRoutes  = []string{"GET /v1/status", "GET /v1/explain?url=a.example", "GET /metrics", "GET /debug/pprof/", "GET /debug/pprof/goroutine"}
	purgeRoutes = []string{"POST /v1/purge", "POST /service/1/purge_all", "POST /purge/https://a.example/", "GET /client/v4/zones?name=a"}
)

func (n *fakeNode) expect(t *testing.T, want int, routes []string, lines ...string) {
	t.Helper()
	before := len(n.purges)
	for _, route := range routes {
		if w := n.call(route, lines...); w.Code != want {
			t.Errorf("%s with %q: got %d, want %d: %.200s", route, lines, w.Code, want, w.Body)
		}
	}
	if want != http.StatusOK && len(n.purges) != before {
		t.Errorf("a refused request with %q purged something", lines)
	}
}

func TestTheToken(t *testing.T) {
	n := newFakeNode("old")
	n.SetToken("new")
	n.expect(t, 200, append(openRoutes, "GET /", "GET /dashboard/main.js"))
	for _, wrong := range []string{"Accept: */*", "Authorization: Bearer old", "Authorization: Bearer ", "Authorization: new", "Cookie: token=new"} {
		n.expect(t, 401, readRoutes, wrong)
		n.expect(t, 403, purgeRoutes, wrong)
	}
	n.expect(t, 200, append(readRoutes, purgeRoutes...), "Authorization: Bearer new", "Host: terrace.example")
	n.expect(t, 200, purgeRoutes, "Authorization: Bearer purge-token")
	n.expect(t, 401, readRoutes, "Authorization: Bearer purge-token")
}

func TestWebPagesOfOtherSitesAreRefused(t *testing.T) {
	n, all := newFakeNode(""), append(readRoutes, purgeRoutes...)
	for _, line := range []string{
		"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site",
		"Origin: https://other.example", "Origin: http://127.0.0.1:8080", "Origin: null", "Referer: http://other.example/",
		"Host: rebound.example:8081", "Host: 127.0.0.1.rebound.example", "Host: localhost.rebound.example",
	} {
		n.expect(t, 403, all, line)
		n.expect(t, 200, openRoutes, line)
	}
	n.expect(t, 403, append(all, "GET /"), "Host: rebound.example", "Origin: http://rebound.example", "Sec-Fetch-Site: same-origin")
	n.expect(t, 200, []string{"GET /"}, "Sec-Fetch-Site: cross-site") // a link to the dashboard works
	for _, line := range []string{
		"Sec-Fetch-Site: same-origin", "Sec-Fetch-Site: none", "Origin: http://127.0.0.1:8081",
		"Host: localhost:9", "Host: [::1]:8081", "Host: edge-1:8081",
	} {
		n.expect(t, 200, all, line)
	}
}

func TestRoutes(t *testing.T) {
	n := newFakeNode("")
	n.expect(t, 400, []string{"GET /v1/explain", "GET /v1/explain?url=/path", "GET /v1/explain?url=ftp://a.example"})
	n.expect(t, 404, []string{"GET /v2/status", "GET /dashboard/", "GET /service/1/purge_all", "GET /purge/a.example/"})
	n.expect(t, 405, []string{"GET /v1/purge", "PURGE /a", "POST /v1/status"})
	if body := n.call("GET /v1/explain?url=HTTPS://A.example/%C3%A9%23x").Body.String(); !strings.Contains(body, `"https://a.example/%C3%A9"`) {
		t.Errorf("explained %s", body)
	}
	if n.call("POST /purge/https://a.example//b/../c%2F"); !strings.Contains(n.Handler.purges.Recent()[0].Meaning, "a.example//b/../c%2F") {
		t.Errorf("the path was not passed on as it came: %+v", n.purges)
	}
	n.status.Ready = false
	n.expect(t, 503, []string{"GET /readyz"})
	n.expect(t, 200, []string{"GET /healthz"})
}

func TestTheDashboardIsSelfContained(t *testing.T) {
	n := newFakeNode("")
	files, err := fs.Glob(dashboard, "dashboard/*")
	if err != nil || len(files) == 0 {
		t.Fatalf("files: %v, %v", files, err)
	}
	for _, file := range files {
		w := n.call("GET /" + strings.TrimPrefix(file, "dashboard/index.html"))
		if w.Code != http.StatusOK || w.Body.Len() == 0 {
			t.Errorf("%s is not served: %d", file, w.Code)
		}
		if policy := w.Header().Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("%s has the policy %q", file, policy)
		}
	}
}
