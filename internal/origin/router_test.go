package origin

import (
	"crypto/tls"
	"encoding/pem"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/reason"
)

func TestRouting(t *testing.T) {
	origins := []string{saying(t, "").url}
	cfg := config.Default()
	cfg.Sites = []config.Site{
		{Name: "api", Hosts: []string{"example.test"}, Paths: []string{"/api/*"}, Origins: origins},
		{Name: "shops", Hosts: []string{"*.shop.test"}, Origins: origins},
		{Name: "assets", Hosts: []string{"*"}, Paths: []string{"*.css"}, Origins: origins},
	}
	if site := newRouter(t, cfg, nil).Route("other.test", "/"); site != nil {
		t.Errorf("routed to %s with no default", site.Name())
	}
	cfg.Origin = origins[0] + "/"
	r := newRouter(t, cfg, nil)
	for _, c := range [][3]string{
		{"example.test", "/api/a.css", "api"}, {"example.test", "/", "default"},
		{"a.shop.test:8080", "/", "shops"}, {"other.test", "/a.css?v=1", "assets"},
	} {
		if got := r.Route(c[0], c[1]).Name(); got != c[2] {
			t.Errorf("%s%s went to %s, want %s", c[0], c[1], got, c[2])
		}
	}
	if !r.Knows("example.test") || !r.Knows("a.shop.test") || r.Knows("other.test") {
		t.Error("Knows is wrong")
	}
	if n := testing.AllocsPerRun(100, func() { r.Route("other.test", "/") }); n != 0 {
		t.Errorf("Route allocates %v times", n)
	}
}

func TestBadSettingsAreExplained(t *testing.T) {
	good := saying(t, "").url
	for want, cfg := range map[string]*config.Config{
		"write " + good:    siteConfig(nil, good+"/blog"),
		"path or query":    siteConfig(nil, good+"?a"),
		"is not a URL":     siteConfig(nil, good, "127.0.0.1:3000"),
		"such as http":     siteConfig(nil, "ftp://127.0.0.1"),
		"needs a port":     siteConfig(nil, "http://127.0.0.1:70000"),
		"user or password": siteConfig(nil, "http://me:hunter2@127.0.0.1"),
		"listed twice":     siteConfig(nil, good, good+"/"),
		"has 0 origins":    siteConfig(nil),
		"health_path":      siteConfig(func(u *config.Upstream) { u.HealthPath = "health" }, good),
		"host_header":      siteConfig(func(u *config.Upstream) { u.HostHeader = "a b" }, good),
		"no PEM":           siteConfig(func(u *config.Upstream) { u.CA = os.DevNull }, good),
	} {
		_, err := NewRouter(cfg, nil, zap.NewNop())
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q in it", err, want)
		}
	}
}

func TestReloadKeepsUnchangedOrigins(t *testing.T) {
	kept, dropped := saying(t, "kept"), saying(t, "dropped")
	old := newRouter(t, siteConfig(nil, kept.url, dropped.url), nil)
	oldSite := old.Route("", "/")
	expectBody(t, oldSite, get("/"), "kept")
	inFlight := mustDo(t, oldSite, get("/"))

	if _, err := NewRouter(siteConfig(nil, kept.url, "bad"), old, zap.NewNop()); err == nil {
		t.Fatal("a bad origin was accepted")
	}
	next := newRouter(t, siteConfig(nil, kept.url), old)
	old.Close()
	if body, err := io.ReadAll(inFlight); string(body) != "dropped" {
		t.Errorf("the exchange in flight got %q, %v", body, err)
	}
	inFlight.Close()
	eventually(t, "the dropped origin has no connection", func() bool { return dropped.open.Load() == 0 })

	expectBody(t, next.Route("", "/"), get("/"), "kept")
	expectCount(t, "connections", &kept.connections, 1)
	if stats := next.Stats(); len(stats) != 1 || stats[0].Requests != 2 || stats[0].WaitSeconds <= 0 {
		t.Errorf("%+v", stats)
	}
	next.Close()
	eventually(t, "no connection is left", func() bool { return kept.open.Load() == 0 })
}

// startTLS returns an HTTPS origin, the file of its CA, and its count of connections.
func startTLS(t *testing.T, handler http.HandlerFunc) (*httptest.Server, string, *atomic.Int64) {
	var connections atomic.Int64
	s := httptest.NewUnstartedServer(handler)
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	s.StartTLS()
	t.Cleanup(s.Close)
	ca := filepath.Join(t.TempDir(), "ca.pem")
	if err := os.WriteFile(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	return s, ca, &connections
}

func TestHostHeader(t *testing.T) {
	echo := func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.Host) }
	secure, ca, _ := startTLS(t, echo)
	plain := httptest.NewServer(http.HandlerFunc(echo))
	defer plain.Close()
	for _, c := range []struct {
		origin     *httptest.Server
		mode, want string
	}{
		{plain, "auto", "example.test"}, {plain, "origin", plain.Listener.Addr().String()}, {plain, "app.test:81", "app.test:81"},
		{secure, "auto", secure.Listener.Addr().String()}, {secure, "client", "example.test"},
	} {
		expectBody(t, newSite(t, func(u *config.Upstream) { u.HostHeader, u.CA = c.mode, ca }, c.origin.URL), get("/"), c.want)
	}
	expectBody(t, newSite(t, nil, plain.URL), &Request{Method: http.MethodGet, Target: "/"}, plain.Listener.Addr().String())
}

func TestHTTPS(t *testing.T) {
	s, ca, connections := startTLS(t, func(w http.ResponseWriter, r *http.Request) {
		if r.RequestURI == "/" {
			_, _ = io.Copy(w, r.Body)
			return
		}
		c, _, _ := http.NewResponseController(w).Hijack()
		defer c.Close()
		switch r.RequestURI {
		case "/extra":
			// The second record ends up inside the client's TLS buffers, or in its socket.
			_, _ = io.WriteString(c, statusOK+"Content-Length: 2\r\n\r\nhi")
			_, _ = io.WriteString(c, statusOK+"Content-Length: 5\r\n\r\nwrong")
			_, _ = io.Copy(io.Discard, c)
		case "/cut":
			defer c.(*tls.Conn).NetConn().Close()
			fallthrough
		default:
			_, _ = io.WriteString(c, statusOK+"\r\nhi")
		}
	})
	site := newSite(t, func(u *config.Upstream) { u.CA = ca }, s.URL)
	expectBody(t, site, get("/"), "")
	expectBody(t, site, get("/"), "")
	expectCount(t, "connections", connections, 1)
	s.CloseClientConnections()
	awaitArrival(t, site)
	expectBody(t, site, post(strings.NewReader("form"), 4), "form")

	expectBody(t, site, get("/extra"), "hi")
	c := site.servers[0].pool.take(0)
	eventually(t, "the extra bytes are noticed", func() bool { return !c.quiet() })
	c.close()

	expectBody(t, site, get("/closed"), "hi")
	_ = expectFailure(t, site, get("/cut"), reason.OriginDown)
	if err := expectFailure(t, newSite(t, nil, s.URL), get("/"), reason.OriginDown); !strings.Contains(err.Error(), "certificate") {
		t.Errorf("without the CA: %v", err)
	}
}
