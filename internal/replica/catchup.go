package replica

import (
	"slices"
	"time"

	"github.com/terrace-cache/terrace/internal/ledger"
)

const (
	// A starting node asks up to maxGreetings silent peers every greetingInterval.
	greetingInterval = 250 * time.Millisecond
	maxGreetings     = 32
	// stragglerWait is how long it waits for the others once it has matched a running peer,
	// and for peers that it has not met yet if all that answered are starting too.
	stragglerWait = time.Second
	maxAnswers    = 4096
)

// catchup is the state of a node that may have missed purges while it was down. It ends when
// the node has all that every live peer had; or all that one running peer had, and others
// stay silent; or when CatchupTimeout passes with nothing new heard.
type catchup struct {
	deadline, greetAt, answeredAt time.Duration
	// unmatched holds each peer's first state. Later ones could outrun the node for ever.
	unmatched []answer
	answered  map[string]bool
	// runningAt is when a peer that was itself caught up was first matched.
	runningAt time.Duration
	running   bool
}

type answer struct {
	peer string
	message
}

func (m *machine) noteAnswer(from string, msg message) {
	c := m.catchup
	if c.answered[from] || len(c.answered) == maxAnswers {
		return
	}
	if c.answered == nil {
		c.answered = map[string]bool{}
	}
	c.answered[from], c.answeredAt = true, m.clock.elapsed()
	c.unmatched = append(c.unmatched, answer{from, msg})
	m.extendCatchup()
}

func (m *machine) extendCatchup() {
	if m.catchup != nil {
		m.catchup.deadline = m.clock.elapsed() + m.CatchupTimeout
	}
}

func (m *machine) advanceCatchup() {
	c, now := m.catchup, m.clock.elapsed()
	if c == nil {
		return
	}
	c.unmatched = slices.DeleteFunc(c.unmatched, func(a answer) bool {
		if !m.Ledger.Covers(a.vector) {
			m.addLead(a.peer, a.vector)
			return false
		}
		if a.flags&isEstablished != 0 {
			m.note(ledger.Established, true)
		}
		if a.flags&isCaughtUp != 0 && !c.running {
			c.running, c.runningAt = true, now
		}
		return true
	})
	live := m.livePeers()
	alone := len(live) == 0
	silent := slices.DeleteFunc(live, func(name string) bool { return c.answered[name] })
	// Nodes that start together may meet before their joins reach one that kept running.
	settled := c.running || now >= min(c.answeredAt+stragglerWait, c.deadline)
	heardEnough := !alone && len(silent) == 0 && settled || c.running && now >= c.runningAt+stragglerWait
	switch {
	case heardEnough && len(c.unmatched) == 0:
		m.finishCatchup()
	case now >= c.deadline:
		m.Log.Warn("no peer brought this node up to date in time; it serves what it has, and keeps asking")
		m.note(ledger.HadPeers, len(m.peers) > 0)
		m.finishCatchup()
	case now >= c.greetAt:
		c.greetAt = now + greetingInterval
		m.sendState(wantsAnswer, m.sample(silent, maxGreetings)...)
	}
}

func (m *machine) finishCatchup() {
	m.catchup, m.caughtUpAt = nil, m.clock.elapsed()
	m.retireIdleWriters()
	m.heads.start()
}
