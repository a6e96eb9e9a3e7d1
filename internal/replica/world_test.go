package replica

import (
	"bytes"
	"container/heap"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

// world runs real machines on real ledgers, in simulated time, over a simulated network,
// disks and Memcached. Everything follows from its seed.
type world struct {
	random *rand.Rand
	now    time.Duration
	events eventQueue
	// moment orders what happens within one instant too.
	moment int64

	nodes   []*node
	byName  map[string]*node
	servers []*simServer

	ledgerSize   int
	loss, repeat float64
	maxDelay     time.Duration
	// lose, if set, picks further messages to drop.
	lose func(message, envelope) bool
	// tamper, if set, changes each head as a reader sees it.
	tamper func(head []byte) []byte

	oracle
	bytesSent map[kind]int
	bodies    map[ledger.Dot][]byte
	faults    []string
}

type event struct {
	at    time.Duration
	order int64
	run   func()
}

type eventQueue []event

func (q eventQueue) Len() int      { return len(q) }
func (q eventQueue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *eventQueue) Push(e any)   { *q = append(*q, e.(event)) }
func (q eventQueue) Less(i, j int) bool {
	return q[i].at < q[j].at || q[i].at == q[j].at && q[i].order < q[j].order
}

func (q *eventQueue) Pop() any {
	e := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return e
}

func newWorld(seed uint64, nodes, servers int) *world {
	w := &world{
		random: rand.New(rand.NewPCG(seed, 1)), maxDelay: 2 * time.Millisecond,
		byName: map[string]*node{}, bytesSent: map[kind]int{}, bodies: map[ledger.Dot][]byte{},
	}
	for i := range nodes {
		n := &node{world: w, name: fmt.Sprintf("n%03d", i), skew: w.random.Int64N(int64(time.Hour))}
		n.loseDisk()
		w.nodes, w.byName[n.name] = append(w.nodes, n), n
	}
	for i := range servers {
		w.servers = append(w.servers, &simServer{address: fmt.Sprint("m", i), items: map[int]item{}})
	}
	return w
}

func (w *world) failf(format string, args ...any) {
	w.faults = append(w.faults, fmt.Sprintf("at %v: ", w.now)+fmt.Sprintf(format, args...))
}

func (w *world) nextMoment() int64 { w.moment++; return w.moment }

func (w *world) chance(p float64) bool { return w.random.Float64() < p }

func (w *world) upTo(d time.Duration) time.Duration {
	return 1 + time.Duration(w.random.Int64N(int64(d)))
}

func (w *world) after(d time.Duration, run func()) {
	heap.Push(&w.events, event{w.now + d, w.nextMoment(), run})
}

func (w *world) run(d time.Duration) {
	end := w.now + d
	for len(w.events) > 0 && w.events[0].at <= end {
		e := heap.Pop(&w.events).(event)
		w.now = e.at
		e.run()
	}
	w.now = end
}

// runUntil returns how long it took for done to hold, or false past the limit.
func (w *world) runUntil(limit time.Duration, done func() bool) (time.Duration, bool) {
	start := w.now
	for !done() {
		if w.now-start >= limit {
			return limit, false
		}
		w.run(10 * time.Millisecond)
	}
	return w.now - start, true
}

func (w *world) startAll() {
	for _, n := range w.nodes {
		if n.machine == nil {
			n.start()
		}
	}
	w.detect()
}

func (w *world) linked(a, b *node) bool {
	return a.machine != nil && b.machine != nil && a.side == b.side && !a.stranger && !b.stranger
}

// detect brings every node's member list up to date. Between calls the lists are stale.
func (w *world) detect() {
	for _, n := range w.nodes {
		n.detect()
	}
}

func (w *world) converged() bool {
	var all []ledger.Dot
	for _, n := range w.nodes {
		if !n.stranger {
			all = append(all, n.ledger.Vector()...)
		}
	}
	return w.allCover(ledger.Merge(all))
}

func (w *world) allCover(v ledger.Vector) bool {
	return !slices.ContainsFunc(w.nodes, func(n *node) bool { return !n.stranger && !n.ledger.Covers(v) })
}

type node struct {
	*world
	name string
	skew int64
	// A stranger shares Memcached without being joined. A seed has no join list.
	stranger, seed bool
	side           int // of a partition

	fs      *faultfs.FS
	ledger  *ledger.Ledger
	machine *machine // nil while the node is down
	bootAt  time.Duration
	// syncing and syncAgain stand for the commit goroutine and its channel.
	syncing, syncAgain bool
	cache
}

func (n *node) elapsed() time.Duration { return n.now - n.bootAt }
func (n *node) wall() int64            { return n.skew + int64(n.now) + n.nextMoment() }

// unusedTransport tells a machine that it is in a cluster. The world carries the outbox.
type unusedTransport struct{ Transport }

const ledgerPath = "/data/purges.ledger"

func (n *node) start() {
	l, err := ledger.Open(ledger.Options{FS: n.fs, Dir: "/data", Size: n.ledgerSize, Now: n.wall, Rand: n.random.Uint64})
	if err != nil {
		panic(err)
	}
	o := Options{Ledger: l, Name: n.name, CatchupTimeout: 5 * time.Second, AckTimeout: 500 * time.Millisecond, Log: zap.NewNop()}
	if !n.stranger {
		o.Transport, o.ExpectPeers = unusedTransport{}, !n.seed
	}
	n.ledger, n.bootAt, n.syncing, n.syncAgain = l, n.now, false, false
	n.machine = newMachine(o, n, rand.New(rand.NewPCG(n.random.Uint64(), 2)))
	var addresses []string
	for _, s := range n.servers {
		addresses = append(addresses, s.address)
	}
	n.machine.heads.setServers(addresses)
	n.openCache()
	var tick func(*machine)
	tick = func(m *machine) {
		m.tick()
		n.later(tickInterval, tick)
	}
	n.later(n.upTo(tickInterval), tick)
	n.step(func(*machine) {})
}

func (n *node) kill() {
	n.machine = nil
	n.fs.Kill()
}

func (n *node) cutPower() {
	n.machine = nil
	n.fs.Restart()
}

func (n *node) loseDisk() {
	n.machine, n.fs, n.cache = nil, faultfs.New(n.random.Uint64()), cache{}
}

// cloneDisk starts the node's data directory afresh, as a copy of another's.
func (n *node) cloneDisk(from *node) {
	n.loseDisk()
	source, err := from.fs.OpenFile(ledgerPath, os.O_RDONLY)
	if err != nil {
		return
	}
	size, _ := source.Size()
	data := make([]byte, size)
	_, readErr := source.ReadAt(data, 0)
	mkdirErr := n.fs.MkdirAll("/data")
	file, _ := n.fs.OpenFile(ledgerPath, os.O_RDWR|os.O_CREATE)
	_, writeErr := file.WriteAt(data, 0)
	if err := errors.Join(readErr, mkdirErr, writeErr, file.Sync(), n.fs.SyncDir("/data")); err != nil {
		panic(err)
	}
	n.cache = cache{disk: maps.Clone(from.disk), damaged: from.damaged, wasFull: from.wasFull, ledgerID: from.ledgerID, promised: from.promised}
}

// later runs an event on the node, unless this process has ended by then.
func (n *node) later(d time.Duration, event func(*machine)) {
	m := n.machine
	n.after(d, func() {
		if m != nil && n.machine == m {
			n.step(event)
		}
	})
}

// step does what Replica.step does.
func (n *node) step(event func(*machine)) {
	m := n.machine
	event(m)
	if m.wantsCommit() {
		n.commit()
	}
	for _, job := range m.headJobs() {
		n.updateHead(job)
	}
	outbox := m.outbox
	m.outbox = nil
	for _, e := range outbox {
		n.transmit(e)
	}
	n.collectReceipts()
}

func (n *node) commit() {
	if n.syncing {
		n.syncAgain = true
		return
	}
	n.syncing = true
	n.later(n.upTo(n.maxDelay), func(*machine) {
		position, err := n.ledger.Position(), n.ledger.Sync()
		n.later(n.upTo(n.maxDelay), func(m *machine) {
			m.committed(position, err)
			if n.syncing = false; n.syncAgain {
				n.syncAgain = false
				n.commit()
			}
		})
	})
}

func (n *node) detect() {
	if n.machine == nil || n.stranger {
		return
	}
	var peers []status.Member
	for _, other := range n.nodes {
		member := status.Member{Name: other.name, State: "dead"}
		_, known := slices.BinarySearchFunc(n.machine.peers, member, byName)
		if n.linked(n, other) {
			member.State, known = "alive", true
		}
		if known && other != n {
			peers = append(peers, member)
		}
	}
	n.step(func(m *machine) { m.setPeers(peers) })
}

func (n *node) transmit(e envelope) {
	msg, err := decodeMessage(e.data)
	if err != nil || len(e.data) > 4<<20 || e.to == "" && len(e.data) > maxGossipBytes {
		n.failf("%s sent a bad message of %d bytes: %v", n.name, len(e.data), err)
	}
	for _, r := range msg.records {
		if body, seen := n.bodies[r.Dot]; seen && !bytes.Equal(body, r.Body) {
			n.failf("%v names two records", r.Dot)
		}
		n.bodies[r.Dot] = r.Body
	}
	if msg.kind == ackKind {
		n.confirm(msg.dot)
	}
	targets := []string{e.to}
	if e.to == "" {
		// As many packets as memberlist spends on a broadcast.
		live := n.machine.livePeers()
		targets = n.machine.sample(live, 4*int(math.Ceil(math.Log10(float64(len(live)+2)))))
	}
	for _, name := range targets {
		to := n.byName[name]
		n.bytesSent[msg.kind] += len(e.data)
		if !n.linked(n, to) || n.chance(n.loss) || n.lose != nil && n.lose(msg, e) {
			continue
		}
		deliver := func(m *machine) { m.receive(n.name, e.data) }
		if to.later(n.upTo(n.maxDelay), deliver); n.chance(n.repeat) {
			to.later(n.upTo(2*time.Second), deliver)
		}
	}
}

type simServer struct {
	address string
	down    bool
	head    []byte
	items   map[int]item
	// promised is what a reader is owed, since its head took the purge before the answer.
	promised promises
}

var errServerDown = errors.New("the server is down")

// updateHead reads, and swaps later if the head is still the same.
func (n *node) updateHead(job *headJob) {
	s := n.servers[slices.IndexFunc(n.servers, func(s *simServer) bool { return s.address == job.server.address })]
	n.later(n.upTo(n.maxDelay), func(m *machine) {
		if s.down {
			m.headDone(job, errServerDown)
			return
		}
		old := s.head
		next := job.change(old)
		n.later(n.upTo(n.maxDelay), func(m *machine) {
			if next != nil && !s.down && !bytes.Equal(old, s.head) {
				n.updateHead(job)
				return
			}
			if next != nil && !s.down {
				s.head = next
			}
			if s.down || n.chance(n.loss/4) { // the write may have happened all the same
				m.headDone(job, errServerDown)
				return
			}
			n.published[s] = job.wanted
			m.headDone(job, nil)
		})
	})
}
