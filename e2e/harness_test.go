package e2e

import (
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// If a cut-off node could still be heard, every scenario with a partition would pass for nothing.
func TestHarnessCutsANodeOffInBothDirections(t *testing.T) {
	t.Parallel()
	cluster := harness.StartCluster(t, harness.NewOrigin(t), 3, `purge.ack_timeout = "300ms"`)
	inside, outside := cluster.Nodes[0], cluster.Nodes[2]
	inside.Get("/inside").Stored()
	outside.Get("/outside").Stored()

	cluster.CutOff(outside)
	inside.PurgeURL("/outside")
	outside.PurgeURL("/inside")
	harness.Eventually(t, "each side gives the other up", func() bool {
		return len(inside.Status().Alive()) == 2 && len(outside.Status().Alive()) == 1
	})
	inside.Get("/inside").Hit()
	outside.Get("/outside").Hit()

	cluster.Reconnect(outside)
	cluster.WaitFormed()
	harness.Eventually(t, "the first purge crosses", func() bool { return !outside.Get("/outside").IsHit() })
	harness.Eventually(t, "the second purge crosses", func() bool { return !inside.Get("/inside").IsHit() })
}
