package origin

import (
	"slices"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
)

// Check reports what NewRouter would refuse, and contacts no origin.
func Check(cfg *config.Config) error {
	quiet := *cfg
	quiet.Upstream.HealthPath, quiet.Sites = "", slices.Clone(cfg.Sites)
	for i := range quiet.Sites {
		quiet.Sites[i].HealthPath = ""
	}
	router, err := NewRouter(&quiet, nil, zap.NewNop())
	if err == nil {
		router.Close()
	}
	return err
}
