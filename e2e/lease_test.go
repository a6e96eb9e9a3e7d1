package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

const patientLease = `memcached.lease_wait = "30s"`

func TestACrowdAcrossTheClusterCostsOneOriginRequest(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 3, patientLease)
	for i, c := range []struct {
		size   int64
		header []string
	}{{bucketBody, nil}, {chunkedBody, nil}, {bucketBody, []string{"Vary: Accept-Language"}}} {
		gate, target, content := harness.NewGate(t), fmt.Sprint("/cold/", i), harness.Content{Seed: "cold", Size: c.size}
		origin.Handle(target, gate.Before(content.Handler(c.header...)))
		var crowds []func() []*harness.Response
		for _, node := range cluster.Nodes {
			crowds = append(crowds, node.GatherGets(harness.Scale(5, 200), target))
		}
		gate.Open()
		for _, wait := range crowds {
			for _, response := range wait() {
				response.WantBody(content.Text())
			}
		}
		origin.WantCount(target, 1)
	}
}

func TestALeaseHolderThatDiesDelaysTheOthersByLeaseWait(t *testing.T) {
	t.Parallel()
	origin, _, cluster := sharingCluster(t, 2, `memcached.lease_wait = "1s"`)
	holder, other, gate := cluster.Nodes[0], cluster.Nodes[1], harness.NewGate(t)
	origin.Handle("/page", harness.InTurn(gate.Before(harness.HangUp), harness.Respond(200, "page")))
	doomed := holder.GatherGets(1, "/page")
	gate.WaitArrivals(1)

	crowd := other.GatherGets(10, "/page")
	holder.Kill()
	harness.Within(t, 5*time.Second, "the other node fetches", func() bool { return origin.Count("/page") > 1 })
	for _, response := range crowd() {
		response.WantBody("page")
	}
	doomed()[0].WantBroken()
	origin.WantCount("/page", 2)
}

func TestUncacheableURLsNeitherQueueNorAskMemcachedEachTime(t *testing.T) {
	t.Parallel()
	origin, memcached, cluster := sharingCluster(t, 2, patientLease)
	origin.Reply("/cart", "yours", "Cache-Control: private")
	for _, node := range cluster.Nodes {
		node.Get("/cart").NotStored("private")
		node.WaitWritten("memcached")
	}

	// Reads of the head, which go on all the time, are hits.
	lookupsAndLeases := func() int { return harness.MemcachedStats(t, memcached.Addr(), "get_misses", "cmd_set") }
	before, requests := lookupsAndLeases(), harness.Scale(100, 10_000)
	for i := range requests {
		cluster.Nodes[i%2].Get("/cart").NotStored("private")
	}
	cost := lookupsAndLeases() - before
	if t.Logf("%d requests cost %d lookups and leases", requests, cost); cost > 10 {
		t.Error("want at most 10")
	}

	gate := harness.NewGate(t)
	origin.Handle("/cart", gate.Before(harness.Respond(200, "yours", "Cache-Control: private")))
	crowd := harness.Crowd(t, 20, func(i int) *harness.Response { return cluster.Nodes[i%2].Get("/cart") })
	gate.WaitArrivals(20)
	gate.Open()
	crowd()
}
