package e2e

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// These benchmarks run real processes. TERRACE_LONG=1 gives them a million objects, and 5 GiB.

// onFiveNodes runs a benchmark without Memcached and with it, on nodes that have no relay between them.
func onFiveNodes(b *testing.B, run func(b *testing.B, purge func(i int))) {
	for _, memcached := range []bool{false, true} {
		b.Run(fmt.Sprint("memcached=", memcached), func(b *testing.B) {
			origin := harness.NewOrigin(b)
			settings := []string{`cluster.listen = "127.0.0.1:0"`, `purge.ack_timeout = "10s"`}
			if memcached {
				settings = append(settings, harness.Memcached(startMemcached(b).Addr()))
			}
			nodes := []*harness.Node{harness.Start(b, origin, settings...)}
			settings = append(settings, harness.Set("cluster.join", []string{nodes[0].ClusterAddr}))
			for len(nodes) < 5 {
				nodes = append(nodes, harness.Start(b, origin, settings...))
			}
			for _, node := range nodes {
				node.WaitReady()
				waitForAlive(b, node, len(nodes))
			}
			run(b, func(i int) { wantReceipt(b, nodes[i%len(nodes)].PurgeTags(fmt.Sprint("tag-", i)), len(nodes)) })
		})
	}
}

func timed(do func()) time.Duration {
	start := time.Now()
	do()
	return time.Since(start)
}

func reportPercentile(b *testing.B, times []time.Duration, percentile int, unit string) {
	slices.Sort(times)
	b.ReportMetric(times[len(times)*percentile/100].Seconds()*1000, unit)
}

func BenchmarkPurgeConfirmation(b *testing.B) {
	onFiveNodes(b, func(b *testing.B, purge func(int)) {
		var times []time.Duration
		for b.Loop() {
			times = append(times, timed(func() { purge(len(times)) }))
		}
		reportPercentile(b, times, 50, "p50-ms")
		reportPercentile(b, times, 99, "p99-ms")
	})
}

// Each purge is confirmed by all five nodes. One operation is a thousand, from 64 senders.
func BenchmarkPurgesSustained(b *testing.B) {
	onFiveNodes(b, func(b *testing.B, purge func(int)) {
		var times []time.Duration
		for b.Loop() {
			batch := make([]time.Duration, 1000)
			harness.Spread(len(batch), 64, func(i int) bool {
				batch[i] = timed(func() { purge(len(times) + i) })
				return true
			})
			times = append(times, batch...)
		}
		b.ReportMetric(float64(len(times))/b.Elapsed().Seconds(), "purges/s")
		reportPercentile(b, times, 99, "p99-ms")
	})
}

// Soft purges leave their objects in place, so they can be repeated. The hard purge of all is timed once.
func BenchmarkPurgeOfOneAndOfMany(b *testing.B) {
	origin := harness.NewOrigin(b)
	pages := harness.NewStock(b, origin, "pages", harness.Scale(10_000, 1_000_000), 16)
	node := harness.Start(b, origin, tierSizes(2<<30, 0))
	pages.Fetch(node)
	b.Logf("%d objects are in memory", node.Tier("memory").Objects)
	purge := func(tag string, soft bool) time.Duration {
		return timed(func() { node.Purge(harness.Purge{Tags: []string{tag}, Soft: soft}) })
	}

	var one, many, hardOne []time.Duration
	for b.Loop() {
		one, many = append(one, purge(pages.Tag(0), true)), append(many, purge("pages", true))
	}
	for i := range 21 {
		hardOne = append(hardOne, purge(pages.Tag(i), false))
	}
	held := node.Tier("memory").Objects
	reportPercentile(b, []time.Duration{purge("pages", false)}, 50, "hard-many-ms")
	reportPercentile(b, hardOne, 50, "hard-one-ms")
	reportPercentile(b, many, 50, "soft-many-ms")
	reportPercentile(b, one, 50, "soft-one-ms")
	b.ReportMetric(float64(held), "objects")
	pages.Get(node, pages.Count-1).WantCache("fwd=uri-miss")
}

// hitUntil requests the pages in turn on one connection, as cheaply as a client can, and counts the hits.
func hitUntil(ctx context.Context, b *testing.B, conn *harness.Conn, pages *harness.Stock, next int, hits *atomic.Int64) {
	requests := make([][]byte, pages.Count)
	for i := range requests {
		requests[i] = []byte(harness.RawGet(pages.Target(i)))
	}
	buffer, size := make([]byte, 8<<10), int(pages.Content(0).Size)
	for ; ctx.Err() == nil; next++ {
		_, err := conn.Write(requests[next%len(requests)])
		var head, body []byte
		for filled, n := 0, 0; err == nil && len(body) < size; {
			n, err = conn.Conn.Read(buffer[filled:])
			filled += n
			head, body, _ = bytes.Cut(buffer[:filled], []byte("\r\n\r\n"))
		}
		if err != nil || !bytes.Contains(head, []byte("terrace; hit")) {
			b.Errorf("want a hit, got %q, %v", head, err)
			return
		}
		hits.Add(1)
	}
}

// One operation is a second without purges and a second with them, so that noise falls on both.
// The node's CPU time includes what it spends on taking the purges and writing them down.
func BenchmarkHitsUnderPurges(b *testing.B) {
	origin := harness.NewOrigin(b)
	pages := harness.NewStock(b, origin, "pages", 1000, 1<<10)
	node := harness.Start(b, origin)
	pages.Fetch(node)

	var hits, purges [2]atomic.Int64
	var cpu, wall [2]time.Duration
	for b.Loop() {
		for phase := range 2 {
			ctx, cancel := context.WithTimeout(b.Context(), time.Second)
			start, before := time.Now(), node.CPU()
			var running sync.WaitGroup
			for i := range 16 {
				conn := node.Dial()
				running.Go(func() {
					defer conn.Close()
					hitUntil(ctx, b, conn, pages, i*pages.Count/16, &hits[phase])
				})
			}
			harness.Spread(phase*1000, 32, func(i int) bool {
				time.Sleep(time.Until(start.Add(time.Duration(i) * time.Millisecond)))
				node.PurgeTags(fmt.Sprint("unrelated-", purges[phase].Add(1)))
				return ctx.Err() == nil
			})
			running.Wait()
			cancel()
			cpu[phase] += node.CPU() - before
			wall[phase] += time.Since(start)
		}
	}
	for phase, name := range []string{"quiet", "purging"} {
		b.ReportMetric(float64(hits[phase].Load())/wall[phase].Seconds(), name+"-hits/s")
		b.ReportMetric(float64(hits[phase].Load())/cpu[phase].Seconds(), name+"-hits/cpu-s")
	}
	b.ReportMetric(float64(purges[1].Load())/wall[1].Seconds(), "purges/s")
}

// The time runs from the start of the process. The files are in the kernel's cache, as after any restart.
func BenchmarkFirstHitAfterRestart(b *testing.B) {
	origin := harness.NewOrigin(b)
	stored := harness.Scale[int64](64, 5<<10) << 20
	pages := harness.NewStock(b, origin, "pages", int(stored>>16), 1<<16)
	node := harness.Start(b, origin, tierSizes(256<<20, stored*3/2))
	fetchAtTheDisksPace(node, pages)
	node.Restart()
	b.Logf("%d MiB are on disk", node.Tier("disk").Bytes>>20)

	var times []time.Duration
	for b.Loop() {
		node.Stop()
		client, request := node.Client, harness.Request{Target: pages.Target(len(times) % pages.Count)}
		start := time.Now()
		first := harness.Background(b, func() *harness.Response {
			response := client.Try(request)
			for ; response.Err != nil && time.Since(start) < harness.Patience; response = client.Try(request) {
				time.Sleep(500 * time.Microsecond)
			}
			times = append(times, time.Since(start))
			return response
		})
		node.Start()
		first().HitIn("disk")
	}
	reportPercentile(b, times, 50, "first-hit-ms")
}
