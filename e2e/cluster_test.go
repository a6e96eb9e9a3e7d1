package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// catchUpBound is how soon a node that is reachable again has every purge.
const catchUpBound = 5 * time.Second

func wantReceipt(t testing.TB, receipt harness.Receipt, nodes int, pending ...string) {
	t.Helper()
	if receipt.Nodes != nodes || receipt.Confirmed != nodes-len(pending) || !slices.Equal(receipt.Pending, pending) {
		t.Errorf("the receipt is %+v, want %d nodes with %q pending", receipt, nodes, pending)
	}
}

func waitForAlive(t testing.TB, node *harness.Node, count int) {
	t.Helper()
	harness.Eventually(t, fmt.Sprintf("%s sees %d nodes alive", node.Name, count), func() bool { return len(node.Status().Alive()) == count })
}

// wantCaughtUp requires that a node drops a target within the bound.
func wantCaughtUp(t *testing.T, node *harness.Node, target string) {
	t.Helper()
	start := time.Now()
	harness.Within(t, catchUpBound, node.Name+" drops "+target, func() bool { return !node.Explain(target).Cached })
	t.Logf("%s caught up in %s", node.Name, time.Since(start).Round(time.Millisecond))
}

func TestR19APurgeReachesEveryNodeAndOneThatWasCutOff(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 4)
	pages := harness.NewStock(t, origin, "pages", harness.Scale(10, 1000), bucketBody, blockBody)
	for _, node := range cluster.Nodes {
		share(node, pages)
	}
	pages.Change()
	wantReceipt(t, cluster.Nodes[1].PurgeTags("pages"), 4)
	for _, node := range cluster.Nodes {
		share(node, pages)
	}
	origin.WantCount("/pages/*", 2*pages.Count)

	first, apart := cluster.Nodes[0], cluster.Nodes[3]
	cluster.CutOff(apart)
	waitForAlive(t, first, 3)
	wantReceipt(t, first.PurgeTags("pages"), 4, apart.Name)
	pages.Look(apart).WantHits(100, 100)
	pages.Change()

	cluster.Reconnect(apart)
	wantCaughtUp(t, apart, "/pages/0")
	cluster.Add()
	cluster.WaitFormed()
	for _, node := range slices.Backward(cluster.Nodes) {
		pages.Fetch(node)
	}
}

func TestR19ACutOffNodeRestoresNothingPurgedToMemcached(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 2, `purge.ack_timeout = "1s"`)
	first, apart, gate := cluster.Nodes[0], cluster.Nodes[1], harness.NewGate(t)
	origin.Handle("/page", harness.InTurn(gate.Midway("old body"), harness.Respond(200, "new body")))
	late := apart.Open(harness.Request{Target: "/page"})

	cluster.CutOff(apart)
	wantReceipt(t, first.PurgeURL("/page"), 2, apart.Name)
	gate.Open()
	late.ReadBody().WantBody("old body")
	apart.WaitWritten("memcached")
	first.Get("/page").WantBody("new body")
}

func TestANodeThatWasAwayServesNothingPurgedSoonAfter(t *testing.T) {
	t.Parallel()
	for _, fault := range []string{"frozen", "cut off"} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			cluster := harness.StartCluster(t, origin, 3, `purge.ack_timeout = "1s"`)
			first, away := cluster.Nodes[0], cluster.Nodes[2]
			purged := harness.NewStock(t, origin, "purged", harness.Scale(20, 2000), bucketBody)
			kept := harness.NewStock(t, origin, "kept", 10, bucketBody)
			purged.Fetch(away)
			kept.Fetch(away)

			minute := time.After(harness.Scale(0, time.Minute))
			if fault == "frozen" {
				away.Freeze()
			} else {
				cluster.CutOff(away)
			}
			// Once it is given up nothing is sent to it, so it has to ask.
			waitForAlive(t, first, 2)
			for i := range purged.Count {
				if receipt := first.PurgeTags(purged.Tag(i)); !slices.Contains(receipt.Pending, away.Name) {
					t.Fatalf("the receipt is %+v", receipt)
				}
			}
			<-minute
			away.Thaw()
			cluster.Reconnect(away)

			wantCaughtUp(t, away, purged.Target(purged.Count-1))
			purged.Look(away).WantNoHit()
			kept.Look(away).WantAllIn("memory")
		})
	}
}

func TestARestartedNodeServesNothingPurgedOnItsFirstRequest(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 2, `cluster.catchup_timeout = "1m"`)
	first, restarted := cluster.Nodes[0], cluster.Nodes[1]
	kept := harness.NewStock(t, origin, "kept", 10, bucketBody, blockBody)
	kept.Fetch(restarted)
	for round := range harness.Scale(2, 30) {
		pages := harness.NewStock(t, origin, fmt.Sprint("pages", round), 8, bucketBody, blockBody)
		share(restarted, pages)
		restarted.Stop()
		pages.Change()
		first.PurgeTags(pages.Name)

		restarted.Start()
		pages.Fetch(restarted).WantNoHit()
		cluster.WaitFormed()
		kept.Look(restarted).WantAllIn("disk")
	}
}

func TestANodeIsReadyOnlyOnceCaughtUpAndUntilItDrains(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	origin.Handle("/slow", gate.Midway("slow"))
	cluster := harness.StartCluster(t, origin, 2, `cluster.catchup_timeout = "1m"`)
	peer, node := cluster.Nodes[0], cluster.Nodes[1]
	node.Get("/purged").Stored()
	node.Get("/kept").Stored()
	node.Stop()
	peer.PurgeURL("/purged")

	peer.Freeze()
	node.Start()
	node.Admin.Get("/healthz").WantStatus(http.StatusOK)
	node.Admin.Get("/readyz").WantStatus(http.StatusServiceUnavailable)
	node.Get("/purged").WantBody("/purged #2")
	peer.Thaw()
	node.WaitReady()
	node.Get("/kept").HitIn("disk")

	slow := node.Open(harness.Request{Target: "/slow"})
	node.Signal(syscall.SIGTERM)
	harness.Eventually(t, "it is no longer ready", func() bool { return node.Admin.Get("/readyz").Status == http.StatusServiceUnavailable })
	gate.Open()
	slow.ReadBody().WantBody("slow")
	node.WantExit(0)
}

func TestANodeWhosePeersStaySilentServesItsDiskAfterCatchupTimeout(t *testing.T) {
	t.Parallel()
	cluster := harness.StartCluster(t, harness.NewOrigin(t), 2, `cluster.catchup_timeout = "500ms"`)
	node := cluster.Nodes[1]
	node.Get("/page").Stored()
	cluster.Nodes[0].Kill()
	node.Restart()
	node.WaitReady()
	node.WaitLog("no peer brought this node up to date")
	node.Get("/page").HitIn("disk")
}

func TestLostDisksReviveNothingFromMemcached(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 3)
	purged := harness.NewStock(t, origin, "purged", harness.Scale(10, 1000), bucketBody, blockBody)
	kept := harness.NewStock(t, origin, "kept", purged.Count, bucketBody, blockBody)
	share(cluster.Nodes[0], purged, kept)
	wantReceipt(t, cluster.Nodes[0].PurgeTags("purged"), 3)
	loseDisks := func(nodes ...*harness.Node) {
		for _, node := range nodes {
			node.Kill()
			node.WipeData()
		}
		for _, node := range nodes {
			node.Start()
			purged.Look(node).WantNoHit()
		}
		cluster.WaitFormed()
		harness.WaitSharing(t, cluster.Nodes...)
		for _, node := range nodes {
			purged.Look(node).WantNoHit()
		}
	}

	loseDisks(cluster.Nodes[0])
	kept.Look(cluster.Nodes[0]).WantAllIn("memcached")
	loseDisks(cluster.Nodes...)
}

func TestAReceiptNamesADeadNodeWithoutWaitingUntilItIsForgotten(t *testing.T) {
	t.Parallel()
	// A purge that waited for the dead node would outlast the client's patience.
	cluster := harness.StartCluster(t, harness.NewOrigin(t), 2, `purge.ack_timeout = "10m"`)
	first, dead := cluster.Nodes[0], cluster.Nodes[1]
	forgetful := cluster.Add(`cluster.forget_after = "1s"`)
	cluster.WaitFormed()
	first.CLI("purge", "--tag", "a").WantExit(0).WantStdout("confirmed by 3 of 3")

	dead.Kill()
	waitForAlive(t, first, 2)
	wantReceipt(t, first.PurgeTags("b"), 3, dead.Name)
	first.CLI("purge", "--tag", "c").WantExit(3, "pending on "+dead.Name)
	first.CLI("status").WantExit(0).WantStdout(dead.Name, "dead")
	harness.Eventually(t, "the dead node is forgotten", func() bool { return len(forgetful.Status().Members) == 2 })
	wantReceipt(t, forgetful.PurgeTags("d"), 2)

	dead.Start()
	cluster.WaitFormed()
	wantReceipt(t, first.PurgeTags("e"), 3)
}

func TestANodeLeavesOnSIGTERM(t *testing.T) {
	t.Parallel()
	cluster := harness.StartCluster(t, harness.NewOrigin(t), 3)
	cluster.Nodes[2].Stop()
	for _, node := range cluster.Nodes[:2] {
		harness.Eventually(t, node.Name+" no longer lists it", func() bool { return len(node.Status().Members) == 2 })
		wantReceipt(t, node.PurgeTags("a"), 2)
	}
}

func TestAPurgeOfTwoThousandTagsCrossesTheClusterLikeOne(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 3, `cluster.keys = ["`+harness.Key()+`"]`)
	pages := harness.NewStock(t, origin, "pages-with-tags-as-long-as-those-of-a-real-shop", 2001, bucketBody)
	var tags []string
	for i := range 2000 {
		tags = append(tags, pages.Tag(i))
	}
	from, stopped := harness.Scale(1990, 0), cluster.Nodes[2]
	for _, node := range cluster.Nodes {
		pages.FetchPart(node, from, pages.Count)
	}
	stopped.Stop()
	waitForAlive(t, cluster.Nodes[0], 2)

	wantReceipt(t, cluster.Nodes[0].PurgeTags(tags...), 2)
	stopped.Start()
	for _, node := range cluster.Nodes {
		node.WaitReady()
		pages.FetchPart(node, from, 2000, "Cache-Control: only-if-cached").WantNoHit()
		pages.Get(node, 2000).Hit()
	}
}

func TestANodeFurtherBehindThanLedgerSizePurgesEverything(t *testing.T) {
	t.Parallel()
	size := harness.Scale(100, 10_000)
	origin, _, cluster := sharingCluster(t, 2, harness.Set("purge.ledger_size", size))
	first, behind := cluster.Nodes[0], cluster.Nodes[1]
	purged := harness.NewStock(t, origin, "purged", 10, bucketBody, blockBody)
	share(behind, purged)
	behind.Stop()
	waitForAlive(t, first, 1)

	first.PurgeTags("purged")
	harness.Spread(2*size, 16, func(i int) bool { return first.PurgeTags(fmt.Sprint("other-", i)).Confirmed == 1 })
	behind.Start()
	cluster.WaitFormed()
	purged.Look(behind).WantNoHit()
	if resets := behind.Status().Cluster.Resets; resets != 1 {
		t.Errorf("the node counts %d resets, want 1", resets)
	}
	harness.WaitSharing(t, first, behind)
	purged.Look(behind).WantNoHit()
	wantReceipt(t, first.PurgeTags("again"), 2)
}

func TestAForcedRefreshOrAPUTOnOneNodeReachesTheOthers(t *testing.T) {
	t.Parallel()
	for _, memcached := range []bool{false, true} {
		t.Run(fmt.Sprint("memcached=", memcached), func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			var settings []string
			if memcached {
				settings = append(settings, harness.Memcached(startMemcached(t).Addr()))
			}
			cluster := harness.StartCluster(t, origin, 2, settings...)
			a, b := cluster.Nodes[0], cluster.Nodes[1]
			origin.Reply("/page", "first")
			a.Get("/page")
			b.Get("/page").WantBody("first")

			origin.Reply("/page", "refreshed")
			a.Get("/page", "Cache-Control: no-cache").Stored()
			harness.Within(t, catchUpBound, "the refresh crosses", func() bool { return b.Get("/page").Body == "refreshed" })
			a.Get("/page").HitIn("memory").WantBody("refreshed")

			origin.Reply("/page", "put")
			b.Do(http.MethodPut, "/page")
			b.Get("/page").WantBody("put")
			harness.Within(t, catchUpBound, "the PUT crosses", func() bool { return a.Get("/page").Body == "put" })
		})
	}
}

func TestTheGossipKeyRotatesWithNoPurgeUnconfirmed(t *testing.T) {
	t.Parallel()
	old, next := harness.Key(), harness.Key()
	cluster := harness.StartCluster(t, harness.NewOrigin(t), 3, harness.Set("cluster.keys", []string{old}))
	for _, keys := range [][]string{{old, next}, {next, old}, {next}} {
		for _, node := range cluster.Nodes {
			node.Reload(harness.Set("cluster.keys", keys))
			wantReceipt(t, node.PurgeTags("a"), 3)
		}
	}

	outdated := cluster.Add()
	outdated.WaitLog("cannot join the cluster")
	wantReceipt(t, cluster.Nodes[0].PurgeTags("b"), 3)
	outdated.Reload(harness.Set("cluster.keys", []string{next}))
	cluster.WaitFormed()
	wantReceipt(t, cluster.Nodes[0].PurgeTags("c"), 4)
}

func TestNodesJoinByName(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	seed := harness.Start(t, origin, `cluster.listen = "127.0.0.1:0"`, `purge.ack_timeout = "10s"`)
	byName := "localhost" + seed.ClusterAddr[len("127.0.0.1"):]
	harness.Start(t, origin, `cluster.listen = "127.0.0.1:0"`, harness.Set("cluster.join", []string{byName}))
	waitForAlive(t, seed, 2)
	wantReceipt(t, seed.PurgeTags("a"), 2)
}
