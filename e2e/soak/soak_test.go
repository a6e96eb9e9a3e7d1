package soak

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
	"github.com/terrace-cache/terrace/internal/memcachedtest"
)

func TestMain(m *testing.M) { harness.Main(m) }

const (
	nodeCount = 3
	// The site is several times memorySize, and larger than diskSize.
	memorySize = 4 * mib
	diskSize   = 32 * mib

	shortRun   = 25 * time.Second
	timeFormat = "15:04:05.000"
)

// The ledger is small, so that it fills and forgets. A starting node waits for its peers however slow the machine is.
const nodeSettings = `
disk.checkpoint = "2s"
purge = { ack_timeout = "1s", ledger_size = 1000 }
cluster.catchup_timeout = "5m"
memcached = { timeout = "500ms", lease_wait = "500ms" }
upstream = { response_timeout = "4s", stall_timeout = "4s" }
clients.drain_timeout = "2s"
log.access = "access.log"
`

func TestSoak(t *testing.T) {
	length, seed := runSettings(t)
	t.Logf("to repeat this run: make soak SOAK=%s SEED=%d", length, seed)
	w := newWorld(t, length, seed)
	before := measureHoldings(w.cluster.Nodes[steady])
	stopLoad := startLoad(t, seed, w.checker, w.targets)
	defer w.summarise()

	w.runFaults()
	w.settle()
	stopLoad()
	if kinds, _ := w.checker.found(); kinds != nil {
		return
	}

	counts := w.checker.tally.snapshot()
	for _, problem := range append(w.unfinished(), counts.excesses()...) {
		t.Error(problem)
	}
	for _, n := range w.cluster.Nodes {
		if found := leaks(n, before, harness.Patience); found != nil {
			t.Errorf("%q\n%s", found, n.Admin.Get("/debug/pprof/goroutine?debug=1").Body)
		}
		t.Logf("%s ends with %+v; %+v at the start", n.Name, measureHoldings(n), before)
	}
}

func runSettings(t *testing.T) (length time.Duration, seed uint64) {
	length, seed = shortRun, 1
	var err error
	if text := os.Getenv("TERRACE_SOAK"); text != "" {
		if length, err = time.ParseDuration(text); err != nil || length < shortRun {
			t.Fatalf("TERRACE_SOAK is %q, and must be a duration of at least %s", text, shortRun)
		}
		seed = rand.Uint64N(1_000_000)
	}
	if text := os.Getenv("TERRACE_SEED"); text != "" {
		if seed, err = strconv.ParseUint(text, 10, 64); err != nil {
			t.Fatalf("TERRACE_SEED is %q, and must be a whole number", text)
		}
	}
	return length, seed
}

// world is all that a run has started. Only the test's goroutine uses it.
type world struct {
	t      *testing.T
	length time.Duration
	seed   uint64

	checker   *checker
	origin    *harness.Origin
	memcached []*memcachedtest.Server
	cluster   *harness.Cluster
	targets   []target

	disks []disk
	// starved is the node whose disk is full, if any.
	starved *harness.Node
	memory  memoryUse
}

func startOrigin(t testing.TB, seed uint64, c *checker) *harness.Origin {
	server := harness.NewOrigin(t)
	server.Handle("*", (&origin{seed, c.site, c}).ServeHTTP)
	return server
}

func newWorld(t *testing.T, length time.Duration, seed uint64) *world {
	w := &world{t: t, length: length, seed: seed, checker: newChecker(newSite(seed), "edge-1", "edge-2", "edge-3")}
	w.origin = startOrigin(t, seed, w.checker)
	w.memcached = []*memcachedtest.Server{memcachedtest.Start(t, "-m", "32"), memcachedtest.Start(t, "-m", "32")}
	ca := harness.NewCA(t)
	w.cluster = harness.StartCluster(t, w.origin, 0, append(w.reloadable(newRand(seed, "settings")),
		harness.Memcached(w.memcached[0].Addr(), w.memcached[1].Addr()), nodeSettings,
		harness.Set("memory.size", memorySize), harness.Set("disk.size", diskSize), ca.Issue(mainHost).Setting())...)

	for range nodeCount - 1 {
		w.disks = append(w.disks, limitedDisk(t, w.cluster.Add()))
	}
	if dataDir, volume, ok := smallVolume(t); ok {
		w.cluster.Add(harness.Set("data_dir", dataDir))
		w.disks = append(w.disks, volume)
	} else {
		w.disks = append(w.disks, limitedDisk(t, w.cluster.Add()))
	}
	for _, n := range w.cluster.Nodes {
		n.Reload() // The earlier nodes learn their seeds.
		to := newTarget(t, n.URL, n.Admin.URL)
		to.secure = n.HTTPS(ca, mainHost, true)
		w.targets = append(w.targets, to)
	}
	w.cluster.WaitFormed()
	return w
}

func (w *world) logf(format string, args ...any) {
	w.t.Helper()
	w.t.Log(time.Now().Format(timeFormat), fmt.Sprintf(format, args...))
}

// runFaults goes on for the run's length, and until every kind of fault has come and gone.
// It ends at the first offence, while the nodes' logs still show what led to it.
func (w *world) runFaults() {
	tracks, start := w.newTracks(), time.Now()
	defer w.logOpen(tracks)
	for busy := true; busy; time.Sleep(roundPause / 2) {
		if w.broken() {
			w.t.FailNow()
		}
		elapsed := time.Since(start)
		busy = false
		for _, t := range tracks {
			busy = w.advance(t, elapsed > w.length-shortestFault) || busy
		}
		if elapsed > time.Duration(len(w.memory.heap))*max(time.Second, w.length/mostSamples) && w.checker.condition(steady) != frozen {
			w.memory.sample(w.t, w.cluster.Nodes[steady])
		}
	}
}

// broken reports whether there has been an offence, or a node has ended by itself.
func (w *world) broken() bool {
	for i, n := range w.cluster.Nodes {
		if !n.Running() && w.checker.condition(i) != down {
			w.t.Errorf("%s has exited", n.Name)
		}
	}
	kinds, _ := w.checker.found()
	return kinds != nil || w.t.Failed()
}

// settle keeps the load going until the nodes are well, and a slow machine has done enough.
// Memory that was high by chance comes down meanwhile, and a leak does not.
func (w *world) settle() {
	for deadline := time.Now().Add(2 * harness.Patience); time.Now().Before(deadline) && !w.broken() && w.unfinished() != nil; {
		time.Sleep(time.Second)
		w.memory.sample(w.t, w.cluster.Nodes[steady])
	}
}

func (w *world) unfinished() []string {
	found := append(w.checker.tally.snapshot().shortfalls(w.length), w.memory.problems(harness.Race())...)
	for _, n := range w.cluster.Nodes {
		found = append(found, ailments(n.Status())...)
	}
	return found
}

func (w *world) summarise() {
	w.t.Logf("what happened:\n%s", w.checker.tally.snapshot())
	w.t.Logf("live heap of %s: %s", w.cluster.Nodes[steady].Name, w.memory.heap)
	w.t.Logf("resident memory: %s", w.memory.resident)
	_, examples := w.checker.found()
	for _, example := range examples {
		w.t.Error(example)
	}
	w.checker.mu.Lock()
	defer w.checker.mu.Unlock()
	for _, example := range w.checker.unexplained {
		w.t.Log(failedOtherwise+":", example)
	}
}
