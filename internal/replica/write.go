package replica

import (
	"slices"
	"time"

	"github.com/terrace-cache/terrace/internal/ledger"
)

// Invalidations that begin on one node are capped, since anyone can cause them.
const (
	invalidationsPerSecond = 500
	invalidationBurst      = 2000
)

// Gossip is a second way for a record to arrive soon, so it may leave records out.
const (
	gossipInterval = 200 * time.Millisecond
	maxGossipBytes = 1100
	// gossipedOverhead is the most that a record's dot and length take.
	gossipedOverhead = 20
)

// spareWriters is how many writers a vector may name beyond two for each member.
const spareWriters = 16

// writer is the part of a machine that makes records and spreads them.
type writer struct {
	lastPurge, lastInvalidation ledger.Dot

	credit   float64 // invalidations that may be made now
	creditAt time.Duration

	rumours     []ledger.Record
	rumourBytes int
	gossipAt    time.Duration
}

// write adds a record after last. A process's first record, and the first after its
// writer was retired, draw a new writer.
func (m *machine) write(last *ledger.Dot, draw func(uint64) ledger.Writer, body []byte) (ledger.Record, uint64, error) {
	record := ledger.Record{Dot: ledger.Dot{Writer: last.Writer, Seq: last.Seq + 1}, Body: body}
	if !m.Ledger.Continues(*last) {
		record.Dot = ledger.Dot{Writer: draw(m.random.Uint64()), Seq: 1}
	}
	position, err := m.Ledger.Add(record, ledger.Local)
	if err == nil {
		*last = record.Dot
		m.rumour(record)
	}
	return record, position, err
}

// broadcast sends a record straight to every live peer, and returns the message.
func (m *machine) broadcast(record ledger.Record, f flags) []byte {
	if len(m.peers) == 0 {
		return nil
	}
	data := message{kind: recordsKind, flags: f, records: []ledger.Record{record}}.encode()
	for _, name := range m.livePeers() {
		m.outbox = append(m.outbox, envelope{name, data})
	}
	return data
}

func (m *machine) invalidate(body []byte) bool {
	now := m.clock.elapsed()
	m.credit = min(invalidationBurst, m.credit+(now-m.creditAt).Seconds()*invalidationsPerSecond)
	if m.creditAt = now; m.credit < 1 {
		return false
	}
	m.credit--
	record, _, err := m.write(&m.lastInvalidation, ledger.InvalidationWriter, body)
	if err == nil {
		m.broadcast(record, 0)
	}
	return err == nil
}

// retireIdleWriters keeps vectors small, though every start brings new writers. Any node
// may do it at any time; leaving it to the first by name only saves records.
func (m *machine) retireIdleWriters() {
	members := len(m.peers) + 1
	if m.catchup != nil || len(m.Ledger.Vector()) <= spareWriters+2*members {
		return
	}
	if live := m.livePeers(); len(live) > 0 && live[0] < m.Name {
		return
	}
	body := ledger.EncodeRetirement(m.Ledger.Idlest(spareWriters/4 + members))
	if record, _, err := m.write(&m.lastPurge, ledger.PurgeWriter, body); err == nil {
		m.broadcast(record, 0)
	}
}

// rumour queues a record for the next gossip, which carries the newest that fit a packet.
// A peer that gets those without the ones before them sees the gap.
func (m *machine) rumour(record ledger.Record) {
	const room = maxGossipBytes - 8
	size := gossipedOverhead + len(record.Body)
	if len(m.peers) == 0 || size > room {
		return
	}
	m.rumours = append(m.rumours, record)
	for m.rumourBytes += size; m.rumourBytes > room; {
		m.rumourBytes -= gossipedOverhead + len(m.rumours[0].Body)
		m.rumours = slices.Delete(m.rumours, 0, 1)
	}
}

func (m *machine) gossip() {
	if now := m.clock.elapsed(); len(m.rumours) > 0 && now >= m.gossipAt {
		m.send("", message{kind: recordsKind, records: m.rumours})
		m.rumours, m.rumourBytes, m.gossipAt = nil, 0, now+gossipInterval
	}
}
