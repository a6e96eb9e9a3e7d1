// Package replica carries ledger records between nodes, and keeps Memcached honest about them.
//
// No clock orders purges. Each writer numbers its records, and what a node has is a version
// vector. A record goes straight to every member, which confirms it once it is durable, and
// by gossip as a relay. Both can lose it; a gap in the numbers, or a vector seen in the
// exchange that runs every second, makes a node pull what it lacks from a peer's ledger. A
// node too far behind for that purges everything. See heads for Memcached's part.
//
// The protocol is a deterministic state machine, which the tests drive over a simulated
// network. Replica adds the lock, the timer and the goroutines that wait for I/O. A lone
// node uses it too, with no Transport and no Heads.
package replica

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/status"
)

// Transport reaches the other nodes. Its methods never block, and messages may be lost,
// repeated or reordered. It must not change a message, which may go to several members.
type Transport interface {
	Send(to string, msg []byte)
	Gossip(msg []byte)
	// Members includes this node, and dead ones that are not yet forgotten.
	Members() []status.Member
}

// HeadStore holds one head on each Memcached server.
type HeadStore interface {
	Servers() []string
	// UpdateHead replaces a head by compare-and-swap, calling change again after a conflict.
	// An absent head is nil, and a nil result leaves the head as it is.
	UpdateHead(ctx context.Context, server string, change func(old []byte) []byte) error
}

// Options configures New.
type Options struct {
	Ledger *ledger.Ledger
	Name   string
	// ExpectPeers makes the node catch up before it trusts its disk and Memcached. So does
	// a ledger that was last used in a cluster.
	ExpectPeers bool
	// CatchupTimeout is how long a starting node waits with no peer answering.
	CatchupTimeout time.Duration
	// AckTimeout is how long a purge waits for peers and heads.
	AckTimeout time.Duration
	// Transport and Heads are nil without a cluster, and without Memcached.
	Transport Transport
	Heads     HeadStore
	Log       *zap.Logger
}

const (
	defaultAckTimeout = 500 * time.Millisecond
	headTimeout       = 2 * time.Second
)

// Replica is a node's part in replication. It is safe for concurrent use.
type Replica struct {
	options Options

	mu      sync.Mutex
	machine *machine
	closed  bool

	caughtUp  atomic.Bool
	whenReady chan struct{}
	commits   chan struct{}
	ctx       context.Context // ends with Close
	stop      context.CancelFunc
	workers   sync.WaitGroup
}

type systemClock struct{ start time.Time }

func (c systemClock) elapsed() time.Duration { return time.Since(c.start) }
func (systemClock) wall() int64              { return time.Now().UnixNano() }

// New starts a replica. One that expects no peers is caught up on return, having waited up
// to AckTimeout for Memcached.
func New(o Options) *Replica {
	o.Log = cmp.Or(o.Log, zap.NewNop())
	o.AckTimeout = cmp.Or(o.AckTimeout, defaultAckTimeout)
	r := &Replica{options: o, whenReady: make(chan struct{}), commits: make(chan struct{}, 1)}
	r.ctx, r.stop = context.WithCancel(context.Background())
	r.machine = newMachine(o, systemClock{time.Now()}, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())))
	alone := r.machine.catchup == nil
	r.tick()
	r.workers.Go(r.tickLoop)
	r.workers.Go(r.commitLoop)
	if alone {
		<-r.whenReady
	}
	return r
}

// step runs one event through the machine, and starts the I/O that it asks for. It reports
// false, having done nothing, if the replica is closed.
func (r *Replica) step(event func(*machine)) bool {
	outbox, open := r.stepLocked(event)
	if r.options.Transport == nil {
		return open
	}
	for _, e := range outbox {
		if e.to == "" {
			r.options.Transport.Gossip(e.data)
		} else {
			r.options.Transport.Send(e.to, e.data)
		}
	}
	return open
}

func (r *Replica) stepLocked(event func(*machine)) (outbox []envelope, open bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil, false
	}
	m := r.machine
	event(m)
	if m.wantsCommit() {
		select {
		case r.commits <- struct{}{}:
		default:
		}
	}
	for _, job := range m.headJobs() {
		r.workers.Go(func() { r.updateHead(job) })
	}
	if !r.caughtUp.Load() && m.ready() {
		r.caughtUp.Store(true)
		close(r.whenReady)
	}
	outbox, m.outbox = m.outbox, nil
	return outbox, true
}

func byName(a, b status.Member) int { return cmp.Compare(a.Name, b.Name) }

// peers returns the other members, sorted by name.
func (r *Replica) peers() []status.Member {
	if r.options.Transport == nil {
		return nil
	}
	members := slices.Clone(r.options.Transport.Members())
	slices.SortFunc(members, byName)
	return slices.DeleteFunc(members, func(m status.Member) bool { return m.Name == r.options.Name })
}

func (r *Replica) tick() {
	peers := r.peers()
	if r.options.Heads != nil {
		r.machine.heads.setServers(r.options.Heads.Servers())
	}
	r.step(func(m *machine) {
		m.setPeers(peers)
		m.tick()
	})
}

func (r *Replica) tickLoop() {
	interval := tickInterval
	if r.options.Transport == nil && r.options.Heads == nil {
		interval *= 4 // all that is left to do is commit invalidations
	}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			r.tick()
		case <-r.ctx.Done():
			return
		}
	}
}

// commitLoop is the group commit: all that arrives during one Sync shares the next.
func (r *Replica) commitLoop() {
	for {
		select {
		case <-r.commits:
			position := r.options.Ledger.Position()
			err := r.options.Ledger.Sync()
			r.step(func(m *machine) { m.committed(position, err) })
		case <-r.ctx.Done():
			return
		}
	}
}

func (r *Replica) updateHead(job *headJob) {
	ctx, cancel := context.WithTimeout(r.ctx, headTimeout)
	defer cancel()
	err := r.options.Heads.UpdateHead(ctx, job.server.address, job.change)
	r.step(func(m *machine) { m.headDone(job, err) })
}

// Receive takes a peer's message, which it may keep.
func (r *Replica) Receive(from string, msg []byte) {
	var peers []status.Member
	starting := !r.caughtUp.Load()
	if starting {
		peers = r.peers() // catching up must not end on a list from before the join
	}
	r.step(func(m *machine) {
		if starting {
			m.setPeers(peers)
		}
		m.receive(from, msg)
	})
}

// Purge applies p here at once, then waits for it to be durable, for every live member to
// confirm it and for Memcached's heads to name it; but for the disk, no longer than
// AckTimeout. With ledger.ErrNotDurable the receipt is valid, and names this node as pending.
// Any other error is a refusal, worded for the sender.
func (r *Replica) Purge(ctx context.Context, p ledger.Purge) (status.Receipt, error) {
	body, err := ledger.Encode(p)
	if err != nil {
		return status.Receipt{}, err
	}
	peers := r.peers()
	var begun *purge
	err = ledger.ErrClosed
	r.step(func(m *machine) {
		m.setPeers(peers)
		begun, err = m.beginPurge(body)
	})
	if err != nil {
		return status.Receipt{}, fmt.Errorf("the node takes no purges now: %w", err)
	}
	select {
	case <-begun.done:
	case <-ctx.Done():
		r.step(func(m *machine) { m.abandon(begun) })
		<-begun.done
	}
	return begun.receipt, begun.err
}

// Invalidate hard-purges on behalf of an unsafe method or a forced refresh. It moves the
// ledger's position by one, tells the peers, and waits for neither them nor the disk. It
// returns false, having done nothing, past the rate cap or for selectors that are invalid
// or patterns, of which a flood would push out those of real purges.
func (r *Replica) Invalidate(selectors ...ledger.Selector) (done bool) {
	if slices.ContainsFunc(selectors, func(s ledger.Selector) bool { return s.Kind == ledger.Pattern }) {
		return false
	}
	if body, err := ledger.Encode(ledger.Purge{Selectors: selectors}); err == nil {
		r.step(func(m *machine) { done = m.invalidate(body) })
	}
	return done
}

// CaughtUp reports whether the node may use its disk and Memcached. Once true, it stays so.
func (r *Replica) CaughtUp() bool { return r.caughtUp.Load() }

// Export returns a stamp in the form that goes to a Memcached server with its object, whose
// fetch began on this node at fetched. False means that the object must not be written.
func (r *Replica) Export(server string, stamp uint64, fetched int64) ([]byte, bool) {
	return r.machine.heads.exportStamp(server, stamp, fetched)
}

// Import turns what Export returned, on any node, into a local stamp; false means a miss.
// The head must come from the same read as the object. Call it for absent objects too,
// with nil: that is how a node learns of a new epoch, or a lost head, before it fetches.
func (r *Replica) Import(server string, head, exported []byte) (stamp uint64, ok bool) {
	return r.machine.heads.importStamp(server, head, exported)
}

// Stats describes replication.
func (r *Replica) Stats() status.Cluster {
	r.mu.Lock()
	defer r.mu.Unlock()
	stats := r.machine.stats
	stats.CaughtUp = r.caughtUp.Load()
	return stats
}

// Close answers the purges that still wait, and stops. The ledger stays open.
func (r *Replica) Close() {
	r.step(func(m *machine) {
		r.closed = true
		for len(m.purges) > 0 {
			m.abandon(m.purges[0])
		}
	})
	r.stop()
	r.workers.Wait()
}
