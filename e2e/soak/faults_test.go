package soak

import (
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

const (
	kill            = "kill"
	restart         = "graceful restart"
	freeze          = "freeze"
	partition       = "partition"
	reload          = "reload"
	fullDisk        = "full disk"
	memcachedKill   = "Memcached killed"
	memcachedFreeze = "Memcached frozen"
	originOutage    = "origin outage"

	// steady is the node that is never stopped, so that a leak has the whole run to show.
	steady = 0

	startApart    = time.Second
	shortestFault = 1500 * time.Millisecond
	longestFault  = 40 * time.Second
)

// fault is one that has begun.
type fault struct {
	where string
	// felt, if not nil, keeps the fault going until the node has noticed it.
	felt func() bool
	heal func()
}

// track makes faults one after another, every kind once before any comes again. Tracks overlap.
//
// All that parts a node from its peers is on one track: with two such faults at once,
// a node might catch up from a peer that is itself behind.
type track struct {
	kinds []string
	// rest is the usual time between two faults.
	rest   time.Duration
	random *rand.Rand

	deck       []string
	rounds     int
	kind       string
	current    *fault
	began, due time.Time
}

func (w *world) newTracks() []*track {
	// A long run has time for nodes to be declared dead, and for calm in between.
	rest := min(max(w.length/50, time.Second), 6*time.Second)
	tracks := []*track{
		{kinds: []string{kill, restart, freeze, partition}, rest: rest},
		{kinds: []string{memcachedKill, memcachedFreeze, originOutage}, rest: 3 * rest},
		{kinds: []string{reload}, rest: 3 * rest},
	}
	if fillsLive {
		tracks = append(tracks, &track{kinds: []string{fullDisk}, rest: 6 * rest})
	} else {
		tracks[0].kinds = append(tracks[0].kinds, fullDisk)
	}
	for _, t := range tracks {
		t.random = newRand(w.seed, t.kinds[0])
		t.due = time.Now().Add(2*time.Second + around(t.random, rest))
	}
	return tracks
}

// logOpen names the faults that a run has ended in.
func (w *world) logOpen(tracks []*track) {
	for _, t := range tracks {
		if t.current != nil {
			w.logf("%s: %s, since %s and not over", t.current.where, t.kind, t.began.Format(timeFormat))
		}
	}
}

// advance begins or ends a fault if one is due, and reports whether the track has more to do.
// While closing, it begins only the kinds that have not been tried.
func (w *world) advance(t *track, closing bool) bool {
	switch now := time.Now(); {
	case t.current == nil && closing && t.rounds > 0:
		return false
	case now.Before(t.due):
	case t.current == nil:
		if len(t.deck) == 0 {
			t.deck = slices.Clone(t.kinds)
			t.random.Shuffle(len(t.deck), func(i, j int) { t.deck[i], t.deck[j] = t.deck[j], t.deck[i] })
		}
		t.kind, t.deck = t.deck[0], t.deck[1:]
		t.current = w.inject(t.kind, t.random)
		t.began, t.due = now, time.Now().Add(w.hold(t.kind, t.random))
	case t.current.felt == nil || t.current.felt():
		t.current.heal()
		w.logf("%s: %s, since %s", t.current.where, t.kind, t.began.Format(timeFormat))
		w.checker.tally.add("fault: " + t.kind)
		if len(t.deck) == 0 {
			t.rounds++
		}
		t.current, t.due = nil, time.Now().Add(around(t.random, t.rest))
	case now.After(t.due.Add(longestFault + harness.Patience)):
		w.t.Fatalf("%s: nothing came of the %s", t.current.where, t.kind)
	}
	return true
}

// hold returns how long a fault lasts: mostly not long, and in ten minutes now and then for 40 s.
func (w *world) hold(kind string, r *rand.Rand) time.Duration {
	if kind == reload || kind == originOutage {
		return 0
	}
	share := r.Float64()
	return shortestFault + time.Duration(share*share*share*float64(min(w.length/15, longestFault)))
}

func (w *world) inject(kind string, r *rand.Rand) *fault {
	anyNode, mortal, server := r.IntN(nodeCount), steady+1+r.IntN(nodeCount-1), r.IntN(len(w.memcached))
	switch kind {
	case kill:
		return w.stopNode(mortal, (*harness.Node).Kill)
	case restart:
		return w.stopNode(mortal, w.terminate)
	case freeze:
		return w.isolate(anyNode, frozen, func(n *harness.Node) { n.Freeze() }, func(n *harness.Node) { n.Thaw() })
	case partition:
		return w.isolate(anyNode, cutOff, w.cluster.CutOff, w.cluster.Reconnect)
	case reload:
		for w.checker.condition(anyNode) >= frozen {
			anyNode = (anyNode + 1) % nodeCount
		}
		n := w.cluster.Nodes[anyNode]
		n.Reload(w.reloadable(r)...)
		return &fault{where: n.Name, heal: func() {}}
	case fullDisk:
		return w.fillDisk(mortal)
	case memcachedKill:
		w.memcached[server].Stop()
		return &fault{where: w.memcached[server].Addr(), heal: w.memcached[server].Restart}
	case memcachedFreeze:
		w.memcached[server].Freeze()
		return &fault{where: w.memcached[server].Addr(), heal: w.memcached[server].Thaw}
	default:
		w.checker.toggleOrigin()
		w.origin.Stop()
		// It ends here, since a slow restart on another track would draw it out and fail most requests.
		time.Sleep(around(r, shortestFault/2))
		w.origin.Start()
		w.checker.toggleOrigin()
		return &fault{where: w.origin.Addr, heal: func() {}}
	}
}

func (w *world) stopNode(node int, stop func(*harness.Node)) *fault {
	n := w.cluster.Nodes[node]
	w.checker.set(node, changing)
	stop(n)
	w.checker.set(node, down)
	return &fault{where: n.Name, felt: w.barredSince(node, missed), heal: func() {
		w.checker.set(node, changing)
		// It would catch up before a client could tell whether it waits for that, so it is kept from its peers at first.
		w.cluster.CutOff(n)
		n.Start()
		w.cluster.CutOff(n) // It is a new process.
		w.checker.set(node, cutOff)
		time.Sleep(startApart)
		w.cluster.Reconnect(n)
		w.checker.set(node, well)
		n.WaitReady()
	}}
}

// terminate stops a node gracefully. Only a full disk, which keeps it from saving what it has, excuses a failure.
func (w *world) terminate(n *harness.Node) {
	if n != w.starved {
		n.Stop()
		return
	}
	n.Signal(syscall.SIGTERM)
	if n.Wait() != 0 {
		n.WantExit(1, w.disks[slices.Index(w.cluster.Nodes, n)].complaint)
	}
	n.Kill() // It has ended, and this keeps its ports for it.
}

// barredSince returns a test of whether a hard purge has bound a node on that ground since the call.
func (w *world) barredSince(node int, why ground) func() bool {
	since := w.checker.site.clock.Load()
	return func() bool {
		return slices.ContainsFunc(w.checker.site.pages, func(p *page) bool {
			b := w.checker.ticket(node, p).hard
			return b.ground == why && b.fetch >= since
		})
	}
}

func (w *world) isolate(node int, how condition, begin, end func(*harness.Node)) *fault {
	n := w.cluster.Nodes[node]
	w.checker.set(node, how)
	begin(n)
	return &fault{where: n.Name, heal: func() {
		end(n)
		w.checker.set(node, well)
	}}
}

func (w *world) fillDisk(node int) *fault {
	n, d := w.cluster.Nodes[node], w.disks[node]
	writeErrors := func() int64 {
		if w.checker.condition(node) >= frozen {
			return 0
		}
		return n.Status().Ledger.Errors + n.Tier("disk").Errors
	}
	apply := func(change func()) {
		if change(); !fillsLive {
			w.stopNode(node, w.terminate).heal()
		}
	}
	before, process := writeErrors(), n.Process
	apply(d.fill)
	w.starved = n
	return &fault{
		where: fmt.Sprintf("%s (%s)", n.Name, d.means),
		felt: func() bool {
			if n.Process != process {
				before, process = 0, n.Process
			}
			d.fill() // A deleted file makes room, and a new process has no limit.
			return writeErrors() > before
		},
		heal: func() {
			apply(d.free)
			w.starved = nil
		},
	}
}

// disk is a way to leave a node no room for its data.
type disk struct {
	means string
	// complaint is the error that a write then gets.
	complaint  string
	fill, free func()
}

// reloadable returns settings that change how responses are kept, but not which.
func (w *world) reloadable(r *rand.Rand) []string {
	settings := []string{
		harness.Set("compression.encodings", pick(r, []string{"br", "zstd", "gzip"}, []string{"zstd", "br", "gzip"})),
		harness.Set("upstream.retries", 1+r.IntN(2)),
		fmt.Sprintf("[[rule]]\npaths = [\"/f%d*\"]\npriority = %q", r.IntN(6), pick(r, "low", "high")),
	}
	if w.seed%2 == 1 {
		keys := []string{key(1), key(2)}
		if chance(r, 50) {
			slices.Reverse(keys)
		}
		settings = append(settings, harness.Set("encryption.keys", keys))
	}
	return settings
}

func key(fill byte) string { return base64.StdEncoding.EncodeToString(slices.Repeat([]byte{fill}, 32)) }
