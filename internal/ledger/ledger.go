// Package ledger keeps a node's purges, and tests objects against them.
//
// A purge deletes nothing. It is a record at the ledger's next position. An object carries
// a stamp, the position from just before its fetch began, and Check tests it against the
// records after that. Records also have a name that all nodes share, a Dot, so that
// ledgers can be compared and stamps translated.
//
// A record takes effect when Add returns, and survives a power cut once Sync has. A position
// is never used twice under one ID. Whatever might have lost a synced record gives the
// ledger a new ID, and objects stamped under another ID are dead.
//
// The ledger is bounded, and forgets purges only toward purging more: see index. The
// invalidations that anyone can cause have their own share, so that they push out no purge,
// and may lapse: see ration.
//
// All methods are safe for concurrent use. The ledger has no timer: package replica calls
// Sync. Lock order: Ledger.commitMu, then Ledger.mu, which is never held during I/O.
package ledger

import (
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/ledger/codec"
	"github.com/terrace-cache/terrace/internal/seal"
	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/internal/vfs"
)

var (
	// ErrNotDurable means that a record is in effect, but a crash may lose it.
	ErrNotDurable = errors.New("the purge is applied in memory, but could not be made durable")
	// ErrKnown is Add's answer to a record that the ledger has had.
	ErrKnown = errors.New("the record is known")
	// ErrEarly is Add's answer to a record that follows one that the ledger lacks.
	ErrEarly = errors.New("the record follows one that is missing")
	// ErrClosed is the answer of a closed ledger.
	ErrClosed = errors.New("the ledger is closed")
)

const (
	defaultSize = 1_000_000
	// costPerRecord is the memory, in bytes, that each record of Options.Size may take on
	// average. Purges with many selectors reach this bound first.
	costPerRecord = 96
	minCostBudget = 8 << 20
	// Invalidations have this fraction of the purges' bounds, beside them.
	invalidationShare = 8
	minInvalidations  = 16
)

// Options configures Open.
type Options struct {
	// FS is the operating system's if nil.
	FS  vfs.FS
	Dir string
	// Size is how many purges are remembered exactly; a million if zero.
	Size int
	// Ring seals the file. Nil leaves it plain.
	Ring *seal.Ring
	Log  *zap.Logger
	// Now and Rand replace the clock and the source of IDs, for a test that must repeat.
	Now  func() int64
	Rand func() uint64
}

// The indexes, in the order of a check.
const (
	hardIndex = iota
	invalidatedURLIndex
	invalidatedGroupIndex
	softIndex
	indexes
)

// Ledger is a node's list of purges.
type Ledger struct {
	position atomic.Uint64
	patterns atomic.Pointer[[]*pattern] // in the order of positions
	indexes  [indexes]index

	options Options
	id      [16]byte
	lapses  lapses

	mu                                sync.RWMutex
	history                           history
	purgeJournal, invalidationJournal journal
	notes                             Notes
	reserved                          uint64 // the last position that may be used
	written                           uint64 // the last position that the file holds
	needsSnapshot                     bool   // the journals alone cannot bring the file up to date
	closed                            bool
	counts                            status.Ledger

	commitMu   sync.Mutex
	file       *file // nil until there is one
	compactAt  int64 // when a failed compaction may be tried again
	durable    atomic.Uint64
	durableKey atomic.Uint64 // the key of the file as of the last commit
	failing    atomic.Bool
	fileErrors atomic.Uint64
}

func newLedger(o Options) *Ledger {
	if o.FS == nil {
		o.FS = vfs.OS
	}
	if o.Size <= 0 {
		o.Size = defaultSize
	}
	if o.Log == nil {
		o.Log = zap.NewNop()
	}
	if o.Now == nil {
		o.Now = func() int64 { return time.Now().UnixNano() }
	}
	if o.Rand == nil {
		o.Rand = rand.Uint64
	}
	budget := max(min(o.Size, 1<<40)*costPerRecord, minCostBudget)
	l := &Ledger{
		options:             o,
		history:             history{series: map[Writer]*series{}, maxRetired: min(o.Size, maxRetired)},
		purgeJournal:        journal{maxCount: o.Size, costBudget: budget},
		invalidationJournal: journal{maxCount: max(o.Size/invalidationShare, minInvalidations), costBudget: budget / invalidationShare},
	}
	l.indexes[softIndex].timed = true
	l.indexes[invalidatedURLIndex].ration = &ration{}
	l.indexes[invalidatedGroupIndex].ration = &ration{burst: groupFoldBurst}
	l.setSeed(o.Rand())
	l.drawID()
	return l
}

func (l *Ledger) setSeed(seed uint64) {
	for i := range l.indexes {
		l.indexes[i].seed = seed
	}
}

func (l *Ledger) drawID() {
	l.id = [16]byte(codec.AppendFixed(codec.AppendFixed(nil, l.options.Rand()), l.options.Rand()))
}

// ID names the ledger's positions. It does not change while the ledger is open.
func (l *Ledger) ID() [16]byte { return l.id }

// Position returns the stamp for a fetch that is about to start.
func (l *Ledger) Position() uint64 { return l.position.Load() }

// Source says where a record came from, for Stats.
type Source bool

// The sources of a record.
const (
	Local  Source = false
	Remote Source = true
)

// Add puts a record into effect at the next position, which it returns. It copies the body.
func (l *Ledger) Add(r Record, from Source) (uint64, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.add(r, from)
}

func (l *Ledger) add(r Record, from Source) (uint64, error) {
	if err := l.writable(); err != nil {
		return 0, err
	}
	e := entry{position: l.position.Load() + 1, Record: r}
	if r.Writer.invalidates() || len(r.Body) > 0 && r.Body[0] == softBody {
		e.time = max(l.options.Now(), 1)
	}
	if err := l.apply(e); err != nil {
		return 0, err
	}
	switch {
	case from == Remote:
		l.counts.Received++
	case r.Writer.invalidates():
		l.counts.Invalidations++
	case r.Body[0] != retirementBody:
		l.counts.Purges++
	}
	return e.position, nil
}

func (l *Ledger) writable() error {
	if l.closed {
		return ErrClosed
	}
	if l.position.Load() >= l.reserved {
		return errors.New("the ledger has not been able to write for so long that it has no positions left")
	}
	return nil
}

// apply is the one way in which a record changes the ledger, live or replayed from the file.
func (l *Ledger) apply(e entry) error {
	if last := l.history.series[e.Writer].last(); e.Seq <= last {
		return ErrKnown
	} else if e.Seq > last+1 {
		return ErrEarly
	}
	c, err := decodeBody(e.Body)
	if err != nil {
		return err
	}
	if e.Writer.invalidates() && e.Body[0] != hardBody {
		return codec.ErrMalformed
	}
	var patterns []*pattern
	if c.retires == nil {
		if patterns, err = compile(c.Purge); err != nil {
			return err
		}
	} else if !l.history.covers(c.retires) {
		return ErrEarly
	}

	s := l.history.activate(e.Writer, e.position)
	s.positions = append(s.positions, e.position)
	if c.retires != nil {
		l.history.retire(Retirement{e.Dot, c.retires}, e.position)
		l.history.dropRetired()
	}
	for _, p := range patterns {
		p.position, p.time = e.position, e.time
		l.addPattern(p)
	}
	l.remember(e, c)
	l.position.Store(e.position)
	return nil
}

// remember indexes an entry and queues it, forgetting what it pushes out.
func (l *Ledger) remember(e entry, c content) {
	for _, s := range c.Selectors {
		l.indexFor(e.Writer, c.Soft, s).add(s, e.position, e.time)
	}
	j := &l.purgeJournal
	if e.Writer.invalidates() {
		j = &l.invalidationJournal
	}
	for j.push(e, len(c.Selectors)); j.overfull(); {
		l.forget(j.pop())
	}
}

func (l *Ledger) forget(e entry, c content) {
	for _, s := range c.Selectors {
		if l.indexFor(e.Writer, c.Soft, s).forget(s, e.position, e.time) && s.Kind == URL {
			l.lapses.add(s)
		}
	}
	if s := l.history.series[e.Writer]; s != nil && len(s.positions) > 0 && s.positions[0] == e.position {
		s.forgetOldest()
	}
	if e.position > l.written {
		l.needsSnapshot = true
	}
}

func (l *Ledger) purges(soft bool) *index {
	if soft {
		return &l.indexes[softIndex]
	}
	return &l.indexes[hardIndex]
}

func (l *Ledger) indexFor(w Writer, soft bool, s Selector) *index {
	switch {
	case !w.invalidates():
		return l.purges(soft)
	case s.Kind == URL:
		return &l.indexes[invalidatedURLIndex]
	}
	return &l.indexes[invalidatedGroupIndex]
}

// Notes are facts about a node's past that are kept with its ledger. Those of a ledger that
// was lost are lost too.
type Notes uint8

const (
	// Established means that Memcached holds nothing from before the ledger's first record,
	// or that of a ledger that it has caught up with.
	Established Notes = 1 << iota
	// HadPeers means that the node was last run in a cluster.
	HadPeers
	// DiskSealed means that nothing in the disk tier's files was written without a key.
	DiskSealed
)

// Noted reports whether the note is set.
func (l *Ledger) Noted(note Notes) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.notes&note != 0
}

// Note sets or clears a note. The next Sync makes that durable.
func (l *Ledger) Note(note Notes, set bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.notes &^= note; set {
		l.notes |= note
	}
}

// Stats describes the ledger.
func (l *Ledger) Stats() status.Ledger {
	l.mu.RLock()
	defer l.mu.RUnlock()
	stats := l.counts
	stats.Position = l.position.Load()
	stats.Records = int64(l.purgeJournal.count + l.invalidationJournal.count)
	stats.Patterns = int64(len(l.livePatterns()))
	stats.Durable, stats.Errors = !l.failing.Load(), l.fileErrors.Load()
	return stats
}
