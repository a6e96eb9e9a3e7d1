package replica_test

import (
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/memcached"
	"github.com/terrace-cache/terrace/internal/memcachedtest"
	"github.com/terrace-cache/terrace/internal/replica"
	"github.com/terrace-cache/terrace/peers"
)

// loopback starts nodes with real sockets, real files and a real Memcached.
func loopback(t testing.TB, size int, ackTimeout time.Duration) (replicas []*replica.Replica) {
	cfg := config.Default()
	cfg.Cluster.Listen = "127.0.0.1:0"
	cfg.Memcached.Servers = []string{memcachedtest.Start(t).Addr()}
	var clusters []*peers.Cluster
	for i := range size {
		cfg.Cluster.Name = fmt.Sprint("node-", i)
		cluster, err := peers.New(peers.Options{Config: cfg.Cluster, Namespace: cfg.Namespace, Log: zap.NewNop()})
		if err != nil {
			t.Fatal(err)
		}
		l, err := ledger.Open(ledger.Options{Dir: t.TempDir()})
		if err != nil {
			t.Fatal(err)
		}
		pool := memcached.NewPool(cfg.Memcached, cfg.Namespace, nil, zap.NewNop())
		r := replica.New(replica.Options{
			Ledger: l, Name: cluster.Name(), ExpectPeers: i > 0, CatchupTimeout: time.Minute, AckTimeout: ackTimeout,
			Transport: cluster, Heads: pool,
		})
		cluster.Start(r.Receive)
		t.Cleanup(func() {
			r.Close()
			pool.Close()
			cluster.Close()
			l.Close()
		})
		cfg.Cluster.Join = append(slices.Clone(cfg.Cluster.Join), cluster.Addr())
		replicas, clusters = append(replicas, r), append(clusters, cluster)
	}
	deadline := time.Now().Add(time.Minute)
	for i, r := range replicas {
		for ; !r.CaughtUp() || len(clusters[i].Members()) < size; time.Sleep(5 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatal("the cluster did not form")
			}
		}
	}
	return replicas
}

func tags(prefix string, count int) (p ledger.Purge) {
	for i := range count {
		p.Selectors = append(p.Selectors, ledger.Selector{Kind: ledger.Tag, Value: fmt.Sprint(prefix, "-", i)})
	}
	return p
}

func TestPurgesOfAnySizeCrossRealSockets(t *testing.T) {
	replicas := loopback(t, 3, time.Minute)
	most := 5000
	if os.Getenv("TERRACE_LONG") == "1" {
		most = ledger.MaxSelectors
	}
	for i, count := range []int{1, 2000, most} {
		if receipt, err := replicas[i].Purge(t.Context(), tags("product", count)); err != nil || receipt.Confirmed != 3 {
			t.Errorf("%d tags: %+v, %v", count, receipt, err)
		}
	}
}

// BenchmarkFiveNodes times purges from their start to the confirmation of all five nodes.
// At a set rate, a purge's time counts from when it was due.
func BenchmarkFiveNodes(b *testing.B) {
	for _, c := range []struct {
		name           string
		tags, inFlight int
		interval       time.Duration
	}{
		{"one at a time", 1, 1, 0},
		{"2000 tags, one at a time", 2000, 1, 0},
		{"1000 a second", 1, 1000, time.Millisecond},
		{"64 at a time", 1, 64, 0},
	} {
		b.Run(c.name, func(b *testing.B) {
			replicas := loopback(b, 5, 500*time.Millisecond)
			var (
				mu          sync.Mutex
				times       []time.Duration
				unconfirmed int
				clients     sync.WaitGroup
			)
			slots, start := make(chan struct{}, c.inFlight), time.Now()
			for i := 0; b.Loop(); i++ {
				p := tags(fmt.Sprint(i), c.tags)
				slots <- struct{}{}
				due := time.Now()
				if c.interval > 0 {
					due = start.Add(time.Duration(i) * c.interval)
					time.Sleep(time.Until(due))
				}
				clients.Go(func() {
					receipt, err := replicas[i%5].Purge(context.Background(), p)
					mu.Lock()
					defer mu.Unlock()
					if times = append(times, time.Since(due)); err != nil || receipt.Confirmed < 5 {
						unconfirmed++
					}
					<-slots
				})
			}
			clients.Wait()
			slices.Sort(times)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(len(times))/time.Since(start).Seconds(), "purges/s")
			b.ReportMetric(times[len(times)/2].Seconds()*1000, "p50-ms")
			b.ReportMetric(times[len(times)*99/100].Seconds()*1000, "p99-ms")
			b.ReportMetric(float64(unconfirmed), "unconfirmed")
		})
	}
}
