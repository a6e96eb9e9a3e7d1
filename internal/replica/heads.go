package replica

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/ledger"
)

const (
	headPollInterval = time.Second
	// maxHeadWriters bounds a head that nodes which never meet keep adding to.
	maxHeadWriters = 8192
)

// heads keeps the head of each Memcached server, which protects a reader from purges that
// it has not heard of. Two rules make that hold:
//
//   - Within an epoch a head only grows, and a reader that lacks any of it gets a miss.
//   - An object is written under an epoch only if its fetch began after the epoch did. So a
//     new epoch stands for every earlier purge, known or not, and starts with an empty vector.
//
// A new epoch is therefore always safe, and is the answer to every doubt. In particular a
// lost head is never rebuilt: no ledger can tell whether it named purges of a stranger's.
//
// Lookups call in without the machine's lock, so heads has its own, taken after that one.
type heads struct {
	ledger *ledger.Ledger
	clock  clock
	log    *zap.Logger

	mu      sync.Mutex
	random  *rand.Rand
	servers []*server
	// started means that the node has caught up, and founding that its ledger was new and no
	// peer had an older one, so that what the servers held before may have been purged.
	started, founding bool
	// wanted is the position of the last purge that began here.
	wanted uint64
}

type server struct {
	address string
	// epoch is the last one seen, first at the wall time since.
	epoch uint64
	since int64
	// found is the epoch that the first job saw, and polled the one that the last left.
	// renewed means that a new one has begun in this process's time.
	found, polled uint64
	renewed       bool

	// published is our vector when the head last stood for all of it. It is not written
	// again, or two nodes that never meet would answer each other with new epochs for ever.
	published ledger.Vector
	attempted uint64 // heads.wanted at the start of the last job that ended
	// missing are records that the head has named since missingAt, and we lack.
	missing   ledger.Vector
	missingAt time.Duration

	busy, surveyed bool
	lastAt, nextAt time.Duration
}

func newHeads(l *ledger.Ledger, c clock, random *rand.Rand, log *zap.Logger) *heads {
	return &heads{ledger: l, clock: c, random: random, log: log}
}

func (h *heads) find(address string) *server {
	for _, s := range h.servers {
		if s.address == address {
			return s
		}
	}
	return nil
}

func (h *heads) setServers(addresses []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.servers = slices.DeleteFunc(h.servers, func(s *server) bool { return !slices.Contains(addresses, s.address) })
	for _, address := range addresses {
		if h.find(address) == nil {
			h.servers = append(h.servers, &server{address: address})
		}
	}
}

func (h *heads) start() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.started, h.founding = true, !h.ledger.Noted(ledger.Established)
	for _, s := range h.servers {
		s.nextAt = 0
	}
}

// surveyed reports whether every server has been tried since start.
func (h *heads) surveyed() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return !slices.ContainsFunc(h.servers, func(s *server) bool { return !s.surveyed })
}

func (h *heads) publish(position uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.wanted = position
}

// attempted returns the position up to which every server has taken our purges, or failed to.
func (h *heads) attempted() uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	position := uint64(math.MaxUint64)
	for _, s := range h.servers {
		position = min(position, s.attempted)
	}
	return position
}

// headJob is one look at a head, and the change that it calls for. A server has one job at
// a time, which serves all the purges that came before it.
type headJob struct {
	heads    *heads
	server   *server
	wanted   uint64
	started  bool
	patience time.Duration

	// These are the results of the last call of change.
	epoch  uint64
	vector ledger.Vector
	why    string // the cause of a new epoch
}

func (h *heads) due(patience func() time.Duration) (jobs []*headJob) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, s := range h.servers {
		if now := h.clock.elapsed(); !s.busy && (s.attempted < h.wanted || now >= s.nextAt) {
			s.busy, s.lastAt, s.nextAt = true, now, now+headPollInterval
			jobs = append(jobs, &headJob{heads: h, server: s, wanted: h.wanted, started: h.started, patience: patience()})
		}
	}
	return jobs
}

// change returns the head that is to replace old, or nil.
func (j *headJob) change(old []byte) []byte {
	h, s := j.heads, j.server
	head, valid := decodeTally(old, headMagic)
	// In this order, so that our vector stands for all that is left out of lacking.
	lacking := slices.DeleteFunc(slices.Clone(head.vector), h.ledger.Has)
	j.epoch, j.vector = head.epoch, h.ledger.Vector().Purges()

	h.mu.Lock()
	defer h.mu.Unlock()
	if j.why = j.causeForNewEpoch(head, valid, lacking); j.why != "" {
		j.epoch = h.random.Uint64() | 1
		return tally{epoch: j.epoch}.encode(headMagic)
	}
	unnamed := func(d ledger.Dot) bool { return head.vector.Seq(d.Writer) < d.Seq }
	if slices.Equal(j.vector, s.published) || !slices.ContainsFunc(j.vector, unnamed) {
		return nil
	}
	return tally{head.epoch, ledger.Merge(lacking, j.vector)}.encode(headMagic)
}

func (j *headJob) causeForNewEpoch(head tally, valid bool, lacking ledger.Vector) string {
	h, s, now := j.heads, j.server, j.heads.clock.elapsed()
	if s.polled == 0 {
		s.found = head.epoch
	} else if s.polled != head.epoch {
		s.renewed, s.missing = s.renewed || valid, nil
	}
	if len(lacking) == 0 || h.ledger.Covers(s.missing) {
		s.missing, s.missingAt = lacking, now
	}
	switch {
	case !valid:
		return "its head is absent or unreadable"
	case h.founding && !s.renewed:
		return "no node has a ledger from when it was filled"
	case len(lacking) > 0 && now-s.missingAt >= j.patience:
		return "its head names purges that no peer can supply"
	case len(lacking) > maxHeadWriters:
		return "its head has grown too large"
	}
	return ""
}

// finish reports whether the job renewed the last server that a founding node had to.
func (h *heads) finish(j *headJob, err error) (founded bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := j.server
	s.busy, s.attempted, s.surveyed = false, j.wanted, j.started
	if err != nil || j.epoch == 0 {
		return false
	}
	h.observe(s, j.epoch)
	s.polled, s.published = j.epoch, j.vector
	if j.why != "" {
		s.renewed, s.missing = true, nil
		h.log.Info("a Memcached server starts afresh", zap.String("server", s.address), zap.String("because", j.why))
	}
	founded = h.founding && s.renewed && !slices.ContainsFunc(h.servers, func(s *server) bool { return !s.renewed })
	h.founding = h.founding && !founded
	return founded
}

func (h *heads) observe(s *server, epoch uint64) {
	if s.epoch != epoch {
		s.epoch, s.since = epoch, h.clock.wall()
	}
}

func (h *heads) usable(s *server) bool { return s != nil && h.started && (s.renewed || !h.founding) }

func (h *heads) exportStamp(address string, stamp uint64, fetched int64) ([]byte, bool) {
	h.mu.Lock()
	var epoch uint64
	if s := h.find(address); h.usable(s) {
		// A clock that is set back must not stop all writes until it has caught up, nor
		// make a fetch from before the epoch look later.
		now := h.clock.wall()
		if s.since = min(s.since, now); s.since <= fetched && fetched <= now {
			epoch = s.epoch
		}
	}
	h.mu.Unlock()
	if epoch == 0 {
		return nil, false
	}
	return tally{epoch, h.ledger.VectorAt(stamp)}.encode(stampMagic), true
}

func (h *heads) importStamp(address string, rawHead, rawStamp []byte) (uint64, bool) {
	head, valid := decodeTally(rawHead, headMagic)
	covered := valid && h.ledger.Covers(head.vector)

	h.mu.Lock()
	s := h.find(address)
	if s != nil && valid {
		h.observe(s, head.epoch)
	}
	if s != nil && (!valid || !covered && len(s.missing) == 0) {
		s.nextAt = min(s.nextAt, s.lastAt+tickInterval)
	}
	// A slow read may bring the head from before the server was renewed.
	usable := h.usable(s) && (!s.renewed || head.epoch != s.found)
	h.mu.Unlock()

	stamp, valid := decodeTally(rawStamp, stampMagic)
	if !usable || !covered || !valid || stamp.epoch != head.epoch {
		return 0, false
	}
	return h.ledger.StampOf(stamp.vector)
}
