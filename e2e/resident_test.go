package e2e

import (
	"io"
	"net"
	"net/http"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// watchUsage samples a node's resident memory and data_dir. What it returns holds their peaks
// to the limits. Under the race detector, most of the resident memory is the detector's own.
func watchUsage(t *testing.T, node *harness.Node, memory, disk int64) (check func()) {
	var resident, stored int64
	stop := make(chan struct{})
	var watching sync.WaitGroup
	watching.Go(func() {
		for tick := time.Tick(20 * time.Millisecond); ; {
			resident, stored = max(resident, node.RSS()), max(stored, node.DiskUsage())
			select {
			case <-tick:
			case <-stop:
				return
			}
		}
	})
	return func() {
		t.Helper()
		close(stop)
		watching.Wait()
		mayReside, mayStore := memory*3/2+64<<20, disk*105/100
		t.Logf("peaks: %d of %d MiB resident, %d of %d KiB in data_dir", resident>>20, mayReside>>20, stored>>10, mayStore>>10)
		if resident > mayReside && !harness.Race() || stored > mayStore {
			t.Error("a limit was passed")
		}
		if tier := node.Tier("memory"); tier.Bytes > memory {
			t.Errorf("the memory tier holds %d bytes, with memory.size = %d", tier.Bytes, memory)
		}
	}
}

// slowClient requests a target over a connection with little room in the kernel, and reads only the head.
// hurry gives the connection room again.
func slowClient(t *testing.T, node *harness.Node, target string) (response *http.Response, hurry func()) {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			// Without these the test is only weaker.
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 8<<10)
			_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, 1400)
		})
	}}
	socket, err := dialer.Dial("tcp", node.Addr)
	if err != nil {
		t.Fatal(err)
	}
	response, err = http.ReadResponse(harness.NewConn(t, socket).Send(harness.RawGet(target)).Reader, nil)
	if err != nil || response.StatusCode != http.StatusOK {
		t.Fatalf("GET %s: %v, %v", target, response, err)
	}
	return response, func() { _ = socket.(*net.TCPConn).SetReadBuffer(1 << 20) }
}

func TestR20TenTimesTheTiersPassThroughWithinTheirLimits(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	memory, disk := harness.Scale[int64](1, 128)<<20, harness.Scale[int64](2, 512)<<20
	sizes := []int64{bucketBody, 2000, blockBody, 100 << 10, chunkedBody, disk / 128}
	var round int64
	for _, size := range sizes {
		round += size
	}
	count := len(sizes) * int(5*(memory+disk)/round+1)
	stocks := []*harness.Stock{
		harness.NewStock(t, origin, "declared", count, sizes...),
		harness.NewStock(t, origin, "undeclared", count, sizes...).With("Content-Length:"),
	}
	node := harness.Start(t, origin, tierSizes(memory, disk), `disk.checkpoint = "1s"`)
	defer watchUsage(t, node, memory, disk)()

	harness.Spread(2*count, 32, func(i int) bool {
		stocks[i%2].Get(node, i/2)
		if i%5 == 0 {
			// Some are asked for again, from wherever they have got to.
			stocks[i%2].Get(node, max(i/2-count/40, 0))
		}
		return !t.Failed()
	})
	t.Logf("%d objects, %d MiB; hits: %v", 2*count, 2*round*int64(count/len(sizes))>>20, node.Status().Traffic.Hits)
}

func TestR21ManyShortLivedURLsLeaveNothingBehind(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	const rounds, shortLived = 4, "Cache-Control: max-age=2"
	memory, disk, step := harness.Scale[int64](1, 8)<<20, harness.Scale[int64](1, 16)<<20, harness.Scale(200, 25_000)
	tagged := harness.NewStock(t, origin, "tagged", rounds*step, bucketBody, 4000).With(shortLived)
	untagged := harness.NewStock(t, origin, "untagged", rounds*step, bucketBody, 4000).With(shortLived, "Surrogate-Key:")
	lasting := harness.NewStock(t, origin, "lasting", 2, bucketBody)
	node := harness.Start(t, origin, tierSizes(memory, disk))
	defer watchUsage(t, node, memory, disk)()

	var heap [rounds]int64
	var cpu [rounds]time.Duration
	for round := range rounds {
		before := node.CPU()
		tagged.FetchPart(node, round*step, (round+1)*step)
		untagged.FetchPart(node, round*step, (round+1)*step)
		cpu[round] = node.CPU() - before
		node.Admin.Get("/debug/pprof/heap?gc=1").WantStatus(http.StatusOK)
		heap[round] = int64(node.Metric("go_memstats_heap_alloc_bytes"))
	}
	t.Logf("each %d URLs took %v of CPU, and left %v bytes in use", 2*step, cpu, heap)
	if heap[rounds-1] > heap[1]+3<<20 || cpu[rounds-1] > 2*cpu[1]+time.Second {
		t.Error("the cost grows")
	}

	harness.Eventually(t, "both are stored", func() bool { return lasting.Fetch(node).Hits == 2 })
	node.PurgeTags(lasting.Tag(0))
	lasting.Get(node, 0).Miss()
	lasting.Get(node, 1).Hit()
}

func TestR22ASlowClientCostsLittleMemoryAndHoldsNobodyUp(t *testing.T) {
	t.Parallel()
	for name, header := range map[string][]string{
		"uncacheable": {"Cache-Control: no-store"}, "cacheable": nil, "cacheable, not resumable": {"Content-Length:"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			memory, size := harness.Scale[int64](1, 32)<<20, harness.Scale[int64](6<<20, 1e9)
			films := harness.NewStock(t, origin, "films", 1, size).With(header...)
			node := harness.Start(t, origin, tierSizes(memory, 2*size))
			defer watchUsage(t, node, memory, 2*size)()

			film := films.Content(0)
			slow, hurry := slowClient(t, node, "/films/0")
			defer slow.Body.Close()
			var read int64
			for pace := time.Tick(100 * time.Millisecond); read < harness.Scale[int64](3000, 100_000); read += 1000 {
				<-pace
				if err := film.VerifyRange(io.LimitReader(slow.Body, 1000), read, read+1000); err != nil {
					t.Fatal(err)
				}
			}
			films.Get(node, 0)
			hurry()
			if err := film.VerifyRange(slow.Body, read, size); err != nil {
				t.Error(err)
			}
			if name != "uncacheable" {
				origin.WantCount("*", 1)
			}
		})
	}
}

func TestManySlowClientsStayWithinMemoryAndOthersAreStillCached(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		warm   bool
		header []string
	}{"disk hits": {warm: true}, "misses": {}, "misses of undeclared length": {header: []string{"Content-Length:"}}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := harness.NewOrigin(t)
			// Even the small run has more slow clients than their share of memory pays for.
			memory, disk := harness.Scale[int64](2, 32)<<20, int64(2<<30)
			files := harness.NewStock(t, origin, "files", harness.Scale(40, 600), 250<<10, 740<<10).With(c.header...)
			pages := harness.NewStock(t, origin, "pages", 10, blockBody, 200<<10)
			node := harness.Start(t, origin, tierSizes(memory, disk), `clients.stall_timeout = "5m"`)
			if c.warm {
				fetchAtTheDisksPace(node, files)
				node.Restart()
			}
			defer watchUsage(t, node, memory, disk)()

			slow, hurry := make([]*http.Response, files.Count), make([]func(), files.Count)
			for i := range slow {
				slow[i], hurry[i] = slowClient(t, node, files.Target(i))
				node.WaitWritten("disk")
			}
			pages.Fetch(node)
			pages.Fetch(node).WantHits(90, 100)
			harness.Spread(len(slow), 50, func(i int) bool {
				hurry[i]()
				if err := files.Content(i).Verify(slow[i].Body); err != nil {
					t.Error(err)
				}
				return !t.Failed()
			})
		})
	}
}
