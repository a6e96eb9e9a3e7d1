package node

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
)

// start runs a node in this process, in front of the handler.
func start(t testing.TB, handler http.HandlerFunc, change func(*config.Config)) *Node {
	t.Helper()
	origin := httptest.NewServer(handler)
	t.Cleanup(origin.Close)
	cfg := config.Default()
	cfg.Listen, cfg.Admin.Listen, cfg.Origin = "127.0.0.1:0", "127.0.0.1:0", origin.URL
	cfg.DataDir, cfg.Cluster.Name, cfg.Log.Access = t.TempDir(), "edge", "off"
	change(cfg)
	n, err := Start(cfg, "test", zap.NewNop())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := n.Stop(); err != nil {
			t.Error(err)
		}
	})
	return n
}
