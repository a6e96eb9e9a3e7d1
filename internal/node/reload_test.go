package node

import (
	"encoding/base64"
	"errors"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/terrace-cache/terrace/internal/config"
)

func TestAReloadThatRemovesTheClusterKeysChangesNothing(t *testing.T) {
	n := start(t, http.NotFound, func(cfg *config.Config) {
		cfg.Cluster.Listen = "127.0.0.1:0"
		cfg.Cluster.Keys = config.Keys{config.Secret(base64.StdEncoding.EncodeToString(make([]byte, 32)))}
	})
	next := *n.initial
	next.Cluster.Keys, next.Log.Access = nil, filepath.Join(t.TempDir(), "access.log")
	if n.Reload(&next) == nil {
		t.Error("the reload was accepted")
	}
	if _, err := os.Stat(next.Log.Access); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the access log moved all the same: %v", err)
	}
}
