package replica

import (
	"fmt"
	"slices"
	"time"

	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/status"
)

const (
	// firstResend is when a silent peer gets a purge again. The wait doubles each time.
	firstResend = 100 * time.Millisecond
	// diskTimeout is the least that a purge waits for this node's own disk.
	diskTimeout = 5 * time.Second
	// Acks that cannot be given within ackExpiry, or past maxOwedAcks, are not given.
	ackExpiry   = 5 * time.Second
	maxOwedAcks = 8192
)

// confirmer is the part of a machine that collects and gives confirmations.
type confirmer struct {
	purges []*purge
	owed   []owedAck
}

// purge is one that began here and is not yet answered. The wait ends when the disk has
// answered or timed out, and either every live peer and head has, or AckTimeout has passed.
type purge struct {
	ledger.Dot
	position uint64
	message  []byte
	began    time.Duration
	resendAt time.Duration

	nodes int
	// pending are the peers that have not confirmed, and awaited those of them that still may.
	pending, awaited []string
	// err is why the commit failed. Once done is closed, it and receipt are the answer.
	err     error
	receipt status.Receipt
	done    chan struct{}
}

func (m *machine) beginPurge(body []byte) (*purge, error) {
	record, position, err := m.write(&m.lastPurge, ledger.PurgeWriter, body)
	if err != nil {
		return nil, err
	}
	// Peers hear of it while the disk is still at work. Should we crash first, no number
	// is used again, and we get the record back from them.
	now := m.clock.elapsed()
	p := &purge{
		Dot: record.Dot, position: position, message: m.broadcast(record, wantsAnswer),
		began: now, resendAt: now + firstResend,
		nodes: len(m.peers) + 1, pending: make([]string, len(m.peers)), awaited: m.livePeers(),
		done: make(chan struct{}),
	}
	for i, peer := range m.peers {
		p.pending[i] = peer.Name
	}
	m.purges = append(m.purges, p)
	m.commitNow = true
	m.heads.publish(position)
	return p, nil
}

func without(sorted []string, name string) []string {
	if at, found := slices.BinarySearch(sorted, name); found {
		return slices.Delete(sorted, at, at+1)
	}
	return sorted
}

func (m *machine) takeAck(from string, d ledger.Dot) {
	for _, p := range m.purges {
		if p.Writer == d.Writer && p.Seq <= d.Seq {
			p.pending, p.awaited = without(p.pending, from), without(p.awaited, from)
		}
	}
	m.settlePurges()
}

func (m *machine) giveUpOn(peer string) {
	for _, p := range m.purges {
		p.awaited = without(p.awaited, peer)
	}
}

func (m *machine) resend() {
	now := m.clock.elapsed()
	for _, p := range m.purges {
		if now >= p.resendAt {
			p.resendAt = now + (now - p.began)
			for _, name := range p.awaited {
				m.outbox = append(m.outbox, envelope{name, p.message})
			}
		}
	}
}

func (m *machine) settlePurges() {
	if len(m.purges) == 0 {
		return
	}
	now, durable, published := m.clock.elapsed(), m.Ledger.Durable(), m.heads.attempted()
	m.purges = slices.DeleteFunc(m.purges, func(p *purge) bool {
		waited := now - p.began
		local := p.position <= durable || p.err != nil || waited >= max(diskTimeout, m.AckTimeout)
		remote := len(p.awaited) == 0 && p.position <= published || waited >= m.AckTimeout
		if local && remote {
			m.answer(p)
		}
		return local && remote
	})
}

// abandon answers a purge now, with what is known so far.
func (m *machine) abandon(p *purge) {
	if at := slices.Index(m.purges, p); at >= 0 {
		m.purges = slices.Delete(m.purges, at, at+1)
		m.answer(p)
	}
}

func (m *machine) answer(p *purge) {
	p.receipt = status.Receipt{Status: "ok", ID: p.String(), Nodes: p.nodes, Pending: p.pending}
	if p.position <= m.Ledger.Durable() {
		p.err = nil
	} else {
		if p.err == nil {
			p.err = fmt.Errorf("%w: the disk has not answered", ledger.ErrNotDurable)
		}
		p.receipt.Status = "not-durable"
		p.receipt.Pending = append(p.pending, m.Name)
		slices.Sort(p.receipt.Pending)
	}
	if p.receipt.Confirmed = p.nodes - len(p.receipt.Pending); p.receipt.Confirmed < p.nodes {
		m.stats.Unconfirmed++
	}
	close(p.done)
}

// owedAck waits for a record to be in the ledger, and then for it to be durable.
type owedAck struct {
	to string
	ledger.Dot
	position uint64 // zero while the ledger lacks the record
	expires  time.Duration
}

func (m *machine) oweAck(to string, d ledger.Dot) {
	if len(m.owed) < maxOwedAcks {
		m.owed = append(m.owed, owedAck{to: to, Dot: d, expires: m.clock.elapsed() + ackExpiry})
	}
}

// payAcks sends one ack to each writer for all its records that have become durable.
func (m *machine) payAcks() {
	if len(m.owed) == 0 {
		return
	}
	now, durable := m.clock.elapsed(), m.Ledger.Durable()
	var due []owedAck
	kept := m.owed[:0]
	for _, a := range m.owed {
		if a.position == 0 && m.Ledger.Has(a.Dot) {
			a.position = m.Ledger.Position()
			m.commitNow = m.commitNow || a.position > durable
		}
		if a.position == 0 || a.position > durable {
			if now < a.expires {
				kept = append(kept, a)
			}
		} else if at := slices.IndexFunc(due, func(d owedAck) bool { return d.to == a.to && d.Writer == a.Writer }); at >= 0 {
			due[at].Seq = max(due[at].Seq, a.Seq)
		} else {
			due = append(due, a)
		}
	}
	m.owed = kept
	for _, a := range due {
		m.send(a.to, message{kind: ackKind, dot: a.Dot})
	}
}
