package replica

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

// scale returns the full size of a test under TERRACE_LONG=1.
func scale(short, long int) int {
	if os.Getenv("TERRACE_LONG") == "1" {
		return long
	}
	return short
}

func pick[T any](w *world, from ...T) T { return from[w.random.IntN(len(from))] }

// stormyWorld draws the cluster and the weather from the seed.
func stormyWorld(seed uint64) *world {
	w := newWorld(seed, 2+int(seed%4), 1+int(seed/4%2))
	w.ledgerSize = pick(w, 4, 24, 100, 1000)
	w.loss, w.repeat = pick(w, 0, 0.1, 0.4), pick(w, 0, 0.2)
	w.maxDelay = pick(w, 2*time.Millisecond, 40*time.Millisecond)
	w.nodes[0].seed = w.chance(0.5)
	w.nodes[len(w.nodes)-1].stranger = w.chance(0.3)
	return w
}

func (w *world) client() {
	n, page := pick(w, w.nodes...), w.random.IntN(pages)
	if n.machine == nil {
		return
	}
	switch roll := w.random.IntN(100); {
	case roll < 6:
		n.purgeSomething()
	case roll < 10:
		n.invalidate(page)
	case roll < 50:
		n.evict(page)
		fallthrough
	case roll < 60:
		delete(n.memory, page)
		fallthrough
	default:
		n.request(page)
	}
}

func (w *world) mishap() {
	n, s := pick(w, w.nodes...), pick(w, w.servers...)
	switch roll := w.random.IntN(100); {
	case roll < 14:
		n.kill()
	case roll < 28:
		n.cutPower()
	case roll < 32:
		n.cutPower()
		n.damaged = n.fs.FlipByte(ledgerPath) || n.damaged
	case roll < 37:
		n.loseDisk()
	case roll < 40:
		if from := pick(w, w.nodes...); from != n {
			n.cloneDisk(from)
		}
	case roll < 42:
		w.loseEveryDisk()
	case roll < 50:
		fs := n.fs
		n.wasFull = true
		fs.SetHook(func(op faultfs.Op, _ string) error {
			if op >= faultfs.Write && w.chance(0.7) {
				return syscall.ENOSPC
			}
			return nil
		})
		w.after(w.upTo(3*time.Second), func() { fs.SetHook(nil) })
	case roll < 66:
		n.side = 1 + w.random.IntN(2)
		w.after(w.upTo(8*time.Second), func() { n.side = 0 })
	case roll < 76:
		s.down = true
		w.after(w.upTo(3*time.Second), func() { s.down = false })
	case roll < 82:
		s.head = nil
	case roll < 84:
		s.head = []byte("garbage")
	case roll < 86:
		s.head, s.items = nil, map[int]item{}
	}
	for _, n := range w.nodes {
		if n.machine == nil {
			w.after(w.upTo(2*time.Second), func() {
				if n.machine == nil {
					n.start()
					w.after(w.upTo(300*time.Millisecond), n.detect)
				}
			})
		}
	}
}

// loseEveryDisk leaves only Memcached, from which nothing purged may come back.
func (w *world) loseEveryDisk() {
	for _, n := range w.nodes {
		n.loseDisk()
		n.promised = w.answered
	}
}

func (w *world) storm(length time.Duration) {
	w.startAll()
	for end := w.now + length; w.now < end; w.run(w.upTo(20 * time.Millisecond)) {
		w.client()
		if w.chance(0.02) {
			w.mishap()
		}
		if w.chance(0.04) {
			pick(w, w.nodes...).detect()
		}
	}
}

// calm ends the faults, and holds the cluster to what it promises afterwards.
func (w *world) calm() {
	w.loss = 0
	for _, n := range w.nodes {
		n.side = 0
		n.fs.SetHook(nil)
	}
	for _, s := range w.servers {
		s.down = false
	}
	w.startAll()
	if _, ok := w.runUntil(5*time.Second, w.converged); !ok {
		w.failf("the ledgers have not converged")
	}
	var anywhere promises
	for _, n := range w.nodes {
		if !n.stranger {
			anywhere.include(n.promised)
		}
	}
	w.run(2 * peersPatience)
	w.maxDelay = time.Millisecond
	for _, n := range w.nodes {
		if !n.stranger {
			n.promised.include(anywhere)
		}
		for page := range pages {
			n.request(page)
		}
		if got, limit := len(n.ledger.Vector()), spareWriters+2*len(w.nodes); got > limit {
			w.failf("%s has a vector of %d writers", n.name, got)
		}
	}
	first, last := w.nodes[0], w.nodes[len(w.nodes)-1]
	w.run(2 * time.Second)
	for page := range len(w.servers) {
		first.evict(page)
		last.evict(page)
		delete(w.serverOf(page).items, page)
		if first.get(page); last.get(page) != "memcached" && !last.stranger {
			w.failf("the shared tier has not come back")
		}
	}
}

func (w *world) report(t *testing.T) {
	t.Helper()
	if len(w.faults) > 0 {
		t.Fatal(strings.Join(w.faults[:min(5, len(w.faults))], "\n"))
	}
}

func TestPurgedMeansGoneInAnyWeather(t *testing.T) {
	served := map[string]int{}
	// These once left nodes at odds over a retirement that one of them had skipped.
	seeds := []uint64{78, 379}
	for seed := range uint64(scale(4, 1200)) {
		if !slices.Contains(seeds[:2], seed) {
			seeds = append(seeds, seed)
		}
	}
	for _, seed := range seeds {
		t.Run(fmt.Sprint("seed-", seed), func(t *testing.T) {
			w := stormyWorld(seed)
			w.storm(40 * time.Second)
			for tier, count := range w.served {
				served[tier] += count
			}
			w.calm()
			w.report(t)
		})
	}
	t.Log("answers by tier:", served)
	for _, tier := range []string{"memory", "disk", "memcached"} {
		if served[tier] < served["origin"]/50 {
			t.Errorf("too few answers came from %s to show anything: %v", tier, served)
		}
	}
}

// firstFault runs seeds until the simulation reports a fault with the given text.
func firstFault(t *testing.T, text string, sabotage func(*world)) {
	t.Helper()
	for seed := range uint64(50) {
		w := stormyWorld(seed)
		sabotage(w)
		w.storm(15 * time.Second)
		w.calm()
		if at := slices.IndexFunc(w.faults, func(f string) bool { return strings.Contains(f, text) }); at >= 0 {
			t.Logf("seed %d: %s", seed, w.faults[at])
			return
		}
	}
	t.Errorf("no seed reported %q", text)
}

func TestTheSimulationFailsWithoutRepair(t *testing.T) {
	noRepair := func(w *world) { w.lose = func(m message, _ envelope) bool { return m.kind == repairKind } }
	firstFault(t, "have not converged", noRepair)
	firstFault(t, "after its purge", noRepair)
}

func TestTheSimulationFailsIfReadersIgnoreTheHead(t *testing.T) {
	firstFault(t, "from memcached after its purge", func(w *world) {
		w.tamper = func(head []byte) []byte {
			parsed, _ := decodeTally(head, headMagic)
			return tally{epoch: parsed.epoch}.encode(headMagic)
		}
	})
}

func TestASeedRepeatsItself(t *testing.T) {
	var runs [2]*world
	for i := range runs {
		runs[i] = stormyWorld(7)
		runs[i].storm(5 * time.Second)
	}
	if runs[0].moment != runs[1].moment || !maps.Equal(runs[0].bytesSent, runs[1].bytesSent) {
		t.Errorf("one run sent %v, and the other %v", runs[0].bytesSent, runs[1].bytesSent)
	}
}

// BenchmarkConvergence loses a tenth of all messages. A round is one exchange interval.
// In "relayed" every direct send is lost too, which leaves gossip and the exchange.
func BenchmarkConvergence(b *testing.B) {
	for _, size := range []int{5, 50, 500} {
		for _, mode := range []string{"direct", "relayed"} {
			b.Run(fmt.Sprintf("nodes=%d/%s", size, mode), func(b *testing.B) { benchmarkConvergence(b, size, mode == "relayed") })
		}
	}
}

func benchmarkConvergence(b *testing.B, size int, relayed bool) {
	w := newWorld(1, size, 0)
	w.startAll()
	w.run(3 * time.Second)
	w.loss = 0.1
	if relayed {
		w.lose = func(m message, e envelope) bool { return m.kind == recordsKind && e.to != "" }
	}
	clear(w.bytesSent)
	var total, worst time.Duration
	start, purges := w.now, 0
	for b.Loop() {
		for range 20 {
			p := pick(w, w.nodes[:5]...).purgePage(0)
			took, ok := w.runUntil(time.Minute, func() bool { return w.allCover(ledger.Vector{p.Dot}) })
			if !ok {
				b.Fatal("a purge never reached every node")
			}
			total, worst, purges = total+took, max(worst, took), purges+1
			w.run(time.Second)
		}
	}
	sent := w.bytesSent
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(total)/float64(exchangeInterval)/float64(purges), "rounds")
	b.ReportMetric(float64(worst)/float64(exchangeInterval), "worst-rounds")
	b.ReportMetric(float64(sent[recordsKind]+sent[ackKind]+sent[pullKind]+sent[repairKind])/float64(purges), "B/purge")
	b.ReportMetric(float64(sent[stateKind])/float64(size)/(w.now-start).Seconds(), "exchange-B/node/s")
}
