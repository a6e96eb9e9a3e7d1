package replica

import (
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/ledger"
)

const (
	// repairBytes is the size at which a repair is cut off. With one more record of the
	// largest size and a floor, it stays within the transport's 4 MiB.
	repairBytes = 512 << 10
	// A peer is asked up to maxPulls times without result, pullTimeout apart.
	pullTimeout = 400 * time.Millisecond
	maxPulls    = 3
	maxLeads    = 16
	// Records that overtook their predecessors are held, within these bounds, until the
	// next exchange. A repair brings back any that are dropped.
	maxEarlyRecords = 2048
	maxEarlyBytes   = 4 << 20
)

// repairer is the part of a machine that takes in records and fetches missing ones. Peers'
// ledgers are the only retry queue: a node pulls what it finds that it lacks.
type repairer struct {
	early      map[ledger.Dot]ledger.Record
	earlyBytes int

	// leads are peers that have something that we lack. The first is the one being asked.
	leads       []lead
	pullExpires time.Duration
}

type lead struct {
	peer  string
	has   ledger.Vector
	pulls int
}

func (m *machine) takeRecords(from string, msg message) {
	for _, record := range msg.records {
		err := m.add(record, true)
		if errors.Is(err, ledger.ErrEarly) {
			m.holdEarly(record)
		}
		if err != nil && !errors.Is(err, ledger.ErrKnown) {
			m.addLead(from, ledger.Vector{record.Dot})
		}
		if msg.flags&wantsAnswer != 0 {
			m.oweAck(from, record.Dot)
		}
	}
}

// add puts a peer's record in the ledger, and then those that were waiting for it.
func (m *machine) add(record ledger.Record, relay bool) error {
	_, err := m.Ledger.Add(record, ledger.Remote)
	for added := err == nil; added; {
		if relay {
			m.rumour(record)
		}
		if record, added = m.early[ledger.Dot{Writer: record.Writer, Seq: record.Seq + 1}]; added {
			delete(m.early, record.Dot)
			m.earlyBytes -= len(record.Body)
			_, err := m.Ledger.Add(record, ledger.Remote)
			added = err == nil
		}
	}
	return err
}

func (m *machine) holdEarly(record ledger.Record) {
	if _, held := m.early[record.Dot]; held || len(m.early) == maxEarlyRecords || m.earlyBytes+len(record.Body) > maxEarlyBytes {
		return
	}
	if m.early == nil {
		m.early = map[ledger.Dot]ledger.Record{}
	}
	record.Body = slices.Clone(record.Body) // or it would keep its whole message
	m.early[record.Dot] = record
	m.earlyBytes += len(record.Body)
}

func (m *machine) dropEarly() { m.early, m.earlyBytes = nil, 0 }

func (m *machine) sendState(f flags, to ...string) {
	if len(to) == 0 {
		return
	}
	if m.catchup == nil {
		f |= isCaughtUp
	}
	if m.Ledger.Noted(ledger.Established) {
		f |= isEstablished
	}
	data := message{kind: stateKind, flags: f, vector: m.Ledger.Vector()}.encode()
	for _, name := range to {
		m.outbox = append(m.outbox, envelope{name, data})
	}
}

func (m *machine) takeState(from string, msg message) {
	if msg.flags&wantsAnswer != 0 {
		m.sendState(0, from)
	}
	m.Ledger.Heed(msg.vector)
	if !m.Ledger.Covers(msg.vector) {
		m.addLead(from, msg.vector)
	}
	if m.catchup != nil {
		m.noteAnswer(from, msg)
		m.pullIfBehind()
	}
}

// addLead leaves the pull to the next tick, as most gaps are only messages out of order.
func (m *machine) addLead(peer string, has ledger.Vector) {
	if at := slices.IndexFunc(m.leads, func(l lead) bool { return l.peer == peer }); at >= 0 {
		m.leads[at].has = has
	} else if len(m.leads) < maxLeads {
		m.leads = append(m.leads, lead{peer: peer, has: has})
	}
}

// pullIfBehind asks one peer at a time, and takes turns among them.
func (m *machine) pullIfBehind() {
	now := m.clock.elapsed()
	if len(m.leads) == 0 || now < m.pullExpires {
		return
	}
	if m.leads[0].pulls > 0 {
		m.leads = append(m.leads[1:], m.leads[0])
	}
	m.leads = slices.DeleteFunc(m.leads, func(l lead) bool { return l.pulls == maxPulls || m.Ledger.Covers(l.has) })
	if len(m.leads) > 0 {
		m.leads[0].pulls++
		m.pullExpires = now + pullTimeout
		m.send(m.leads[0].peer, message{kind: pullKind, vector: m.Ledger.Known()})
	}
}

func (m *machine) answerPull(from string, has ledger.Vector) {
	floor, records := m.Ledger.Since(has, repairBytes)
	m.send(from, message{kind: repairKind, floor: floor, records: records})
}

func (m *machine) takeRepair(from string, msg message) {
	before := m.Ledger.Position()
	m.skip(from, msg.floor)
	for _, record := range msg.records {
		err := m.add(record, false)
		if err == nil || m.Ledger.Next(record.Writer) != record.Dot {
			continue
		}
		if errors.Is(err, ledger.ErrEarly) {
			// It retires writers whose records the peer would have sent first, had it kept them.
			m.skip(from, ledger.Floor{Vector: record.Retires()})
			err = m.add(record, false)
		}
		if err != nil {
			m.complain("a peer's record cannot be read, so it counts as a purge of everything", from, err)
			m.skip(from, ledger.Floor{Vector: ledger.Vector{record.Dot}})
		}
	}
	progress := m.Ledger.Position() != before
	if progress {
		m.stats.Repairs++
		m.extendCatchup()
	}
	if len(m.leads) > 0 && m.leads[0].peer == from {
		if m.pullExpires = 0; progress {
			m.leads[0].pulls = 0
		}
		m.pullIfBehind()
	}
}

func (m *machine) skip(from string, floor ledger.Floor) {
	if m.Ledger.Skip(floor) {
		m.stats.Resets++
		m.Log.Warn("this node lacks purges that its peer no longer remembers, so it purges everything", zap.String("peer", from))
	}
}
