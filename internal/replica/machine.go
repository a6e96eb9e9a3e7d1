package replica

import (
	"math/rand/v2"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/status"
)

const (
	// tickInterval is how often a machine with peers or Memcached is to be ticked.
	tickInterval = 50 * time.Millisecond
	// Each exchangeInterval a node compares vectors with exchangeFanout others.
	exchangeInterval = time.Second
	exchangeFanout   = 3
	// commitRetry is the pause between commits that no purge waits for, while they fail.
	commitRetry = time.Second
)

// clock is the machine's only sense of time.
type clock interface {
	// elapsed never steps. All timers use it.
	elapsed() time.Duration
	// wall is in Unix nanoseconds, and is only compared with this node's own fetches.
	wall() int64
}

// envelope is a message to send: to one member, or by gossip if to is empty.
type envelope struct {
	to   string
	data []byte
}

// machine is the whole protocol. It does no I/O, starts no goroutine and takes time and
// chance from its arguments, so the same calls give the same results. It is not safe for
// concurrent use. After each call its driver sends the outbox, and starts the work that
// wantsCommit and headJobs name.
type machine struct {
	Options
	clock  clock
	random *rand.Rand
	heads  *heads

	// peers are the other members, sorted by name.
	peers  []status.Member
	outbox []envelope
	stats  status.Cluster

	writer
	confirmer
	repairer
	catchup *catchup // nil once caught up

	caughtUpAt, exchangeAt, commitAt, complainAt time.Duration
	commitNow, commitFailed                      bool
}

func newMachine(o Options, c clock, random *rand.Rand) *machine {
	m := &machine{Options: o, clock: c, random: random}
	m.heads = newHeads(o.Ledger, c, rand.New(rand.NewPCG(random.Uint64(), random.Uint64())), o.Log)
	m.credit = invalidationBurst
	// A seed that others join has no list of its own, but has missed purges all the same.
	m.ExpectPeers = o.Transport != nil && (o.ExpectPeers || o.Ledger.Noted(ledger.HadPeers))
	m.catchup = &catchup{deadline: c.elapsed() + o.CatchupTimeout}
	if !m.ExpectPeers {
		m.finishCatchup()
	}
	return m
}

func (m *machine) send(to string, msg message) {
	m.outbox = append(m.outbox, envelope{to, msg.encode()})
}

func (m *machine) note(note ledger.Notes, set bool) {
	if m.Ledger.Noted(note) != set {
		m.Ledger.Note(note, set)
		m.commitNow = true
	}
}

func isDead(p status.Member) bool { return p.State == status.Dead }

// livePeers returns the names of those that are not known to be dead.
func (m *machine) livePeers() []string {
	names := make([]string, 0, len(m.peers))
	for _, p := range m.peers {
		if !isDead(p) {
			names = append(names, p.Name)
		}
	}
	return names
}

// sample returns up to n of the names, which it reorders.
func (m *machine) sample(names []string, n int) []string {
	n = min(n, len(names))
	for i := range n {
		j := i + m.random.IntN(len(names)-i)
		names[i], names[j] = names[j], names[i]
	}
	return names[:n]
}

// setPeers takes the other members, sorted by name, and greets those that have come back.
func (m *machine) setPeers(peers []status.Member) {
	if slices.Equal(peers, m.peers) {
		return
	}
	var arrived []string
	for _, p := range peers {
		at, known := slices.BinarySearchFunc(m.peers, p, byName)
		if isDead(p) {
			m.giveUpOn(p.Name)
		} else if !known || isDead(m.peers[at]) {
			arrived = append(arrived, p.Name)
		}
	}
	m.peers = peers
	if len(peers) > 0 {
		m.note(ledger.HadPeers, true)
	}
	m.sendState(wantsAnswer, m.sample(arrived, maxGreetings)...)
}

func (m *machine) receive(from string, data []byte) {
	msg, err := decodeMessage(data)
	if err != nil {
		m.complain("a peer's message was dropped", from, err)
		return
	}
	if from == m.Name {
		return
	}
	switch msg.kind {
	case recordsKind:
		m.takeRecords(from, msg)
	case ackKind:
		m.takeAck(from, msg.dot)
	case stateKind:
		m.takeState(from, msg)
	case pullKind:
		m.answerPull(from, msg.vector)
	case repairKind:
		m.takeRepair(from, msg)
	}
	m.payAcks()
	m.advanceCatchup()
}

// complain logs at most once in ten seconds, whatever peers send.
func (m *machine) complain(what, peer string, err error) {
	if now := m.clock.elapsed(); now >= m.complainAt {
		m.complainAt = now + 10*time.Second
		m.Log.Warn(what, zap.String("peer", peer), zap.Error(err))
	}
}

func (m *machine) tick() {
	now := m.clock.elapsed()
	if now >= m.exchangeAt {
		m.exchangeAt = now + exchangeInterval
		m.sendState(wantsAnswer, m.sample(m.livePeers(), exchangeFanout)...)
		m.retireIdleWriters()
		m.dropEarly()
	}
	if now >= m.commitAt || !m.commitFailed && m.Ledger.Durable() < m.Ledger.Position() {
		m.commitNow = true
	}
	m.gossip()
	m.pullIfBehind()
	m.resend()
	m.payAcks()
	m.settlePurges()
	m.advanceCatchup()
}

// wantsCommit reports, once, that the driver should call Ledger.Sync and then committed.
func (m *machine) wantsCommit() bool {
	wanted := m.commitNow
	if wanted {
		m.commitNow, m.commitAt = false, m.clock.elapsed()+commitRetry
	}
	return wanted
}

// committed takes the result of a Sync that began when the ledger was at position.
func (m *machine) committed(position uint64, err error) {
	if m.commitFailed = err != nil; m.commitFailed {
		for _, p := range m.purges {
			if p.position <= position {
				p.err = err
			}
		}
	}
	m.payAcks()
	m.settlePurges()
}

// headJobs returns the heads to update now. The driver passes each job's change to
// HeadStore.UpdateHead, and then calls headDone.
func (m *machine) headJobs() []*headJob { return m.heads.due(m.headPatience) }

func (m *machine) headDone(job *headJob, err error) {
	if founded := m.heads.finish(job, err); founded {
		m.note(ledger.Established, true)
	}
	m.settlePurges()
}

// How long a head may name records that this node lacks before it starts a new epoch.
const (
	peersPatience     = 3 * exchangeInterval
	partitionPatience = 30 * time.Second
	forever           = time.Duration(1<<63 - 1)
)

func (m *machine) headPatience() time.Duration {
	switch {
	case m.Transport == nil:
		return 0
	case m.catchup != nil || len(m.leads) > 0:
		return forever
	case m.ExpectPeers && len(m.peers) == 0, slices.ContainsFunc(m.peers, isDead):
		// The records probably exist, and a new epoch would cost the other side its hits.
		return partitionPatience
	}
	return peersPatience
}

// ready reports whether the node may use its disk and Memcached. After catching up it
// gives the heads a moment to be read, so that what a ready node fetches is shared.
func (m *machine) ready() bool {
	return m.catchup == nil && (m.heads.surveyed() || m.clock.elapsed() >= m.caughtUpAt+m.AckTimeout)
}
