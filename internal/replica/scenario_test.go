package replica

import (
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

// quietWorld starts a cluster with one Memcached server and no faults.
func quietWorld(t *testing.T, nodes int, arrange ...func(*world)) (*world, []*node) {
	w := newWorld(1, nodes, 1)
	w.nodes[0].seed = true
	for _, change := range arrange {
		change(w)
	}
	w.startAll()
	w.run(2 * time.Second)
	t.Cleanup(func() { w.report(t) })
	return w, w.nodes
}

func ledgerSize(size int) func(*world) { return func(w *world) { w.ledgerSize = size } }

func unjoined(w *world) {
	for _, n := range w.nodes {
		n.stranger = true
	}
}

func (n *node) expect(t *testing.T, page int, tier string) {
	t.Helper()
	if got := n.get(page); got != tier {
		t.Fatalf("%s answered page %d from %s, want %s", n.name, page, got, tier)
	}
}

func (w *world) await(t *testing.T, limit time.Duration, what string, done func() bool) time.Duration {
	t.Helper()
	took, ok := w.runUntil(limit, done)
	if !ok {
		t.Fatalf("%s took over %v", what, limit)
	}
	return took
}

func (n *node) purgeAndWait(t *testing.T, page int) (*simPurge, time.Duration) {
	t.Helper()
	p := n.purgePage(page)
	return p, n.await(t, 10*time.Second, "the answer", p.isAnswered)
}

func (n *node) restart(t *testing.T) time.Duration {
	t.Helper()
	n.cutPower()
	n.start()
	n.world.detect()
	return n.await(t, 10*time.Second, "catching up", n.machine.ready)
}

func TestTheReceiptNamesPendingNodes(t *testing.T) {
	w, n := quietWorld(t, 3)
	if p, took := n[0].purgeAndWait(t, 0); p.receipt.Confirmed != 3 || p.receipt.Pending == nil || len(p.receipt.Pending) > 0 || took > 20*time.Millisecond {
		t.Errorf("with all up: %+v after %v", p.receipt, took)
	}
	n[2].kill()
	pending := []string{n[2].name}
	if p, took := n[0].purgeAndWait(t, 0); !slices.Equal(p.receipt.Pending, pending) || took < 500*time.Millisecond || took > 600*time.Millisecond {
		t.Errorf("with one silent: %+v after %v", p.receipt, took)
	}
	w.detect()
	if p, took := n[0].purgeAndWait(t, 0); p.receipt.Nodes != 3 || p.receipt.Confirmed != 2 || !slices.Equal(p.receipt.Pending, pending) || took > 20*time.Millisecond {
		t.Errorf("with one known to be dead: %+v after %v", p.receipt, took)
	}
	if got := n[0].machine.stats.Unconfirmed; got != 2 {
		t.Errorf("%d purges count as unconfirmed", got)
	}
}

func TestALostMessageIsMadeUpForBeforeTheAnswer(t *testing.T) {
	for _, lost := range []kind{recordsKind, ackKind} {
		w, n := quietWorld(t, 2)
		until := w.now + 60*time.Millisecond
		w.lose = func(m message, _ envelope) bool { return m.kind == lost && w.now < until }
		if p, _ := n[0].purgeAndWait(t, 0); p.receipt.Confirmed != 2 {
			t.Errorf("losing kind %d: %+v", lost, p.receipt)
		}
	}
}

func TestGossipRelaysWhatCannotBeSentDirectly(t *testing.T) {
	w, n := quietWorld(t, 3)
	w.lose = func(_ message, e envelope) bool { return e.to != "" }
	p := n[0].purgePage(0)
	w.await(t, time.Second, "gossip", func() bool { return w.allCover(ledger.Vector{p.Dot}) })
}

func TestANodeWithAFullDiskDoesNotConfirm(t *testing.T) {
	w, n := quietWorld(t, 2)
	n[1].expect(t, 0, "origin")
	n[1].fs.SetHook(func(faultfs.Op, string) error { return syscall.ENOSPC })
	if p, _ := n[0].purgeAndWait(t, 0); p.err != nil || !slices.Equal(p.receipt.Pending, []string{n[1].name}) {
		t.Errorf("%+v, %v", p.receipt, p.err)
	}
	n[1].expect(t, 0, "origin")
	n[1].fs.SetHook(nil)
	w.await(t, 2*time.Second, "healing", func() bool { return n[1].ledger.Stats().Durable })
}

func TestAnUpdateMakesPeersDropTheirCopies(t *testing.T) {
	w, n := quietWorld(t, 2)
	n[0].expect(t, 0, "origin")
	n[1].expect(t, 0, "memcached")
	head := w.servers[0].head
	n[0].invalidate(0)
	w.run(2 * time.Second)
	n[1].expect(t, 0, "origin")
	n[0].expect(t, 0, "memcached")
	if !slices.Equal(head, w.servers[0].head) {
		t.Error("an invalidation changed the head")
	}
}

func TestACutOffNodeKeepsServingAndCatchesUp(t *testing.T) {
	w, n := quietWorld(t, 3)
	n[2].expect(t, 0, "origin")
	n[0].expect(t, 1, "origin")
	n[2].side = 1
	w.detect()
	n[0].purgeAndWait(t, 0)
	for range 500 {
		n[1].purgePage(5)
		w.run(30 * time.Millisecond)
	}
	n[2].expect(t, 0, "memory")
	n[1].expect(t, 1, "memcached")
	n[2].expect(t, 1, "origin")

	n[2].side = 0
	w.detect()
	w.await(t, time.Second, "catching up", w.converged)
	n[2].expect(t, 0, "origin")
	n[2].expect(t, 1, "memory")
}

func TestANodeTooFarBehindPurgesEverything(t *testing.T) {
	w, n := quietWorld(t, 2, ledgerSize(10))
	n[1].expect(t, 1, "origin")
	n[1].side = 1
	w.detect()
	for range 11 {
		n[0].purgeAndWait(t, 0)
	}
	n[0].expect(t, 2, "origin")
	n[1].side = 0
	w.detect()
	w.await(t, time.Second, "catching up", w.converged)
	n[1].expect(t, 1, "origin")
	n[1].expect(t, 2, "memcached")
	if got := n[1].machine.stats.Resets; got != 1 {
		t.Errorf("%d resets", got)
	}
}

func TestALongBacklogComesInPieces(t *testing.T) {
	w, n := quietWorld(t, 2)
	n[1].expect(t, 0, "origin")
	n[1].side = 1
	w.detect()
	body := encode(ledger.Selector{Kind: ledger.Tag, Value: strings.Repeat("x", 10_000)})
	for range 500 { // more than one message can hold
		n[0].step(func(m *machine) {
			if _, err := m.beginPurge(body); err != nil {
				t.Fatal(err)
			}
		})
	}
	n[1].side = 0
	w.detect()
	w.await(t, time.Second, "catching up", w.converged)
	n[1].expect(t, 0, "memory")
}

func TestAFloodOfInvalidationsResetsNoLaggingNode(t *testing.T) {
	w, n := quietWorld(t, 2, ledgerSize(100))
	n[1].expect(t, 0, "origin")
	n[1].expect(t, 1, "origin")
	n[1].side = 1
	w.detect()
	n[0].purgeAndWait(t, 0)
	for range 1000 {
		n[0].invalidate(5)
	}
	n[1].side = 0
	w.detect()
	w.await(t, time.Second, "catching up", w.converged)
	n[1].expect(t, 0, "origin")
	n[1].expect(t, 1, "memory")
}

func TestARecordFromALaterVersionPurgesEverything(t *testing.T) {
	_, n := quietWorld(t, 2)
	n[1].expect(t, 0, "origin")
	record := ledger.Record{Dot: ledger.Dot{Writer: 2, Seq: 1}, Body: []byte{99}}
	n[1].step(func(m *machine) {
		m.receive(n[0].name, message{kind: repairKind, records: []ledger.Record{record}}.encode())
	})
	n[1].expect(t, 0, "origin")
	if !n[1].ledger.Has(record.Dot) {
		t.Error("the record would block its writer's later ones")
	}
}

func TestARestartedNodeServesNothingPurged(t *testing.T) {
	for _, restarted := range []int{0, 1} { // the seed has no join list
		w, n := quietWorld(t, 2)
		down, up := n[restarted], n[1-restarted]
		down.expect(t, 0, "origin")
		down.expect(t, 1, "origin")
		down.expect(t, 2, "origin")
		down.kill()
		up.purgeAndWait(t, 0)
		up.purgeAndWait(t, 1)
		down.start()
		down.expect(t, 0, "origin")
		w.detect()
		w.await(t, 100*time.Millisecond, "catching up", down.machine.ready)
		down.expect(t, 1, "origin")
		down.expect(t, 2, "disk")
	}
}

func TestNodesThatRestartTogetherWaitForOneThatKeptRunning(t *testing.T) {
	w, n := quietWorld(t, 3)
	n[0].expect(t, 0, "origin")
	n[0].expect(t, 1, "origin")
	n[0].kill()
	n[1].kill()
	w.detect()
	n[2].purgeAndWait(t, 0)

	// The two find each other a moment before their joins reach the third.
	n[2].side = 1
	n[0].start()
	n[1].start()
	w.detect()
	w.run(stragglerWait / 2)
	if n[0].machine.ready() {
		t.Error("it took the word of a peer that had been down too")
	}
	n[2].side = 0
	w.detect()
	w.await(t, stragglerWait/2, "catching up", n[0].machine.ready)
	n[0].expect(t, 0, "origin")
	n[0].expect(t, 1, "disk")
}

func TestANodeWhosePeersAreGoneWaitsOnlySoLong(t *testing.T) {
	_, n := quietWorld(t, 2)
	n[0].expect(t, 0, "origin")
	n[1].kill()
	if took := n[0].restart(t); took < 5*time.Second || took > 6*time.Second {
		t.Errorf("it waited %v", took)
	}
	n[0].expect(t, 0, "disk")
	if took := n[0].restart(t); took > 100*time.Millisecond {
		t.Errorf("with no join list and no peers last time, it waited %v", took)
	}
}

func TestAnEmptyNodeHitsWhatItsPeerStored(t *testing.T) {
	for _, size := range []int{1000, 4} {
		_, n := quietWorld(t, 2, ledgerSize(size))
		for range 10 {
			n[0].purgeAndWait(t, 0)
			n[1].purge(ledger.Selector{Kind: ledger.All}, func(int) bool { return true })
		}
		n[0].run(time.Second)
		n[0].expect(t, 0, "origin")
		n[0].expect(t, 1, "origin")
		n[1].purgeAndWait(t, 1)
		n[1].loseDisk()
		n[1].restart(t)
		n[1].expect(t, 0, "memcached")
		n[1].expect(t, 1, "origin")
	}
}

func TestUnjoinedNodesShareMemcachedSafely(t *testing.T) {
	w, n := quietWorld(t, 2, unjoined)
	n[0].expect(t, 0, "origin")
	n[0].expect(t, 1, "origin")
	n[1].expect(t, 1, "memcached")
	n[0].purgeAndWait(t, 0)
	n[1].expect(t, 0, "origin")
	n[1].purgeAndWait(t, 5)

	w.run(3 * time.Second)
	head := w.servers[0].head
	n[1].expect(t, 2, "origin")
	w.run(time.Minute)
	n[0].expect(t, 2, "memcached")
	if !slices.Equal(head, w.servers[0].head) {
		t.Error("the head never came to rest")
	}
}

func TestAFetchFromBeforeAnEpochIsNotShared(t *testing.T) {
	w, n := quietWorld(t, 2, unjoined)
	stamp, fetched := n[1].ledger.Position(), n[1].wall()
	n[0].purgeAndWait(t, 0)
	w.run(2 * time.Second)
	if _, ok := n[1].machine.heads.exportStamp("m0", stamp, fetched); ok {
		t.Error("a fetch that began before the stranger's purge may be written")
	}
	if _, ok := n[1].machine.heads.exportStamp("m0", stamp, n[1].wall()); !ok {
		t.Error("a new fetch may not be written")
	}
}

func TestAClockSetBackSharesNoFetchFromBeforeAnEpoch(t *testing.T) {
	w, n := quietWorld(t, 1)
	shares := func(fetched int64) bool {
		_, ok := n[0].machine.heads.exportStamp(w.servers[0].address, 0, fetched)
		return ok
	}
	early := n[0].wall() - int64(time.Minute)
	n[0].skew -= int64(time.Hour)
	if shares(early) {
		t.Error("the fetch came to look later than the epoch")
	}
	if !shares(n[0].wall()) {
		t.Error("a new fetch is not shared")
	}
}

func TestALostHeadRevivesNothing(t *testing.T) {
	w, n := quietWorld(t, 2, unjoined)
	n[0].expect(t, 0, "origin")
	n[0].purgeAndWait(t, 0)
	w.servers[0].head = nil
	n[0].kill()
	w.run(2 * time.Second)
	n[1].expect(t, 0, "origin")
	n[1].evict(0)
	n[1].expect(t, 0, "memcached")
}

func TestEveryDiskLostButMemcachedKept(t *testing.T) {
	for _, serverDown := range []bool{false, true} {
		w, n := quietWorld(t, 3)
		n[0].expect(t, 0, "origin")
		w.servers[0].down = serverDown
		n[0].purgeAndWait(t, 0)
		w.loseEveryDisk()
		w.startAll()
		w.run(2 * time.Second)
		w.servers[0].down = false
		n[1].expect(t, 0, "origin")
		w.run(3 * time.Second)
		n[2].expect(t, 1, "origin")
		n[0].expect(t, 1, "memcached")
	}
}

func TestAServerThatWasDownDuringAPurge(t *testing.T) {
	w, n := quietWorld(t, 3, func(w *world) { w.nodes[2].stranger = true })
	n[0].expect(t, 0, "origin")
	n[0].expect(t, 1, "origin")
	w.servers[0].down = true
	if p, took := n[0].purgeAndWait(t, 0); p.err != nil || p.receipt.Confirmed != 2 || took > 20*time.Millisecond {
		t.Errorf("%+v, %v after %v", p.receipt, p.err, took)
	}
	n[0].kill()
	n[2].kill()
	w.servers[0].down = false
	n[1].expect(t, 1, "memcached")
	w.run(headPollInterval + tickInterval)
	n[2].restart(t)
	n[2].expect(t, 0, "origin")
}

func TestAHeadThatNobodyCanExplainIsReplaced(t *testing.T) {
	w, n := quietWorld(t, 3, func(w *world) { w.nodes[2].stranger = true })
	n[2].purgeAndWait(t, 0)
	w.run(peersPatience + 3*headPollInterval)
	n[0].expect(t, 1, "origin")
	n[1].expect(t, 1, "memcached")
}

func TestAClonedDataDirectoryReusesNoNumber(t *testing.T) {
	w, n := quietWorld(t, 2)
	n[0].purgeAndWait(t, 0)
	n[1].cloneDisk(n[0])
	n[1].restart(t)
	a, b := n[0].purgePage(1), n[1].purgePage(2)
	w.await(t, time.Second, "both purges", func() bool { return a.isAnswered() && b.isAnswered() })
	if a.Dot == b.Dot || a.receipt.Confirmed != 2 || b.receipt.Confirmed != 2 {
		t.Errorf("%+v and %+v", a.receipt, b.receipt)
	}
}

func TestTheVectorStaysSmallOverManyRestarts(t *testing.T) {
	// This size makes the short run, too, outlive the memory of retired writers.
	w, n := quietWorld(t, 3, ledgerSize(scale(100, 1_000_000)))
	n[0].expect(t, 0, "origin")
	n[0].expect(t, 1, "origin")
	n[1].purgeAndWait(t, 1)
	largest := 0
	for i := range scale(150, 5000) {
		restarted := n[1+i%2]
		restarted.restart(t)
		restarted.invalidate(3)
		restarted.purgeAndWait(t, 2)
		w.run(300 * time.Millisecond)
		largest = max(largest, len(restarted.ledger.Vector()))
		if i == 30 {
			// The stamps in Memcached are from before several retirements.
			n[2].expect(t, 0, "memcached")
			n[2].expect(t, 1, "origin")
		}
	}
	t.Log("the largest vector named", largest, "writers")
	if largest > 2*spareWriters {
		t.Errorf("a vector named %d writers", largest)
	}
	n[0].expect(t, 0, "memory")
	for _, n := range n {
		if got := n.machine.stats.Resets; got > 0 || len(n.ledger.Known()) > 2100 {
			t.Errorf("%s was reset %d times, and knows %d writers", n.name, got, len(n.ledger.Known()))
		}
	}
	n[0].expect(t, 2, "origin")
	n[1].loseDisk()
	n[1].restart(t)
	n[1].expect(t, 2, "memcached")
}
