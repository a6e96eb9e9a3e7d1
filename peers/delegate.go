package peers

import (
	"slices"
	"time"

	"github.com/hashicorp/memberlist"
	"go.uber.org/zap"
)

// delegate takes memberlist's calls, and keeps them out of Cluster's exported methods.
type delegate struct{ c *Cluster }

func (d delegate) NotifyMsg(data []byte) {
	c := d.c
	// memberlist may reuse the buffer.
	e, err := parseEnvelope(slices.Clone(data))
	if c.ctx.Err() != nil || e.from == c.self {
		return
	}
	if err != nil {
		c.log.Debug("message from a peer ignored", zap.Error(err))
		return
	}
	now := time.Now()
	if c.roster.hear(e.from, now) {
		c.joinSoon()
	}
	if len(e.absences) > 0 {
		c.roster.learn(e.absences, now)
	}
	if receive := c.receive.Load(); receive != nil && (e.to == anyone || e.to == recipient(c.self.name)) {
		for _, msg := range e.messages {
			(*receive)(e.from.name, msg)
		}
	}
}

func (d delegate) GetBroadcasts(overhead, limit int) [][]byte {
	messages := d.c.gossip.take(limit - overhead - d.c.self.headerSize())
	if messages == nil {
		return nil
	}
	return [][]byte{append(d.c.self.appendHeader(nil, messagesKind, anyone), messages...)}
}

// LocalState tells a peer who is dead and who left. memberlist tells a newcomer
// only of the living, yet its purges must name a member that is cut off as pending.
func (d delegate) LocalState(bool) []byte {
	state := d.c.self.appendHeader(nil, absencesKind, anyone)
	for _, a := range d.c.roster.absences(time.Now()) {
		state = appendAbsence(state, a)
	}
	return state
}

func (d delegate) MergeRemoteState(state []byte, _ bool) { d.NotifyMsg(state) }

func (d delegate) NotifyJoin(node *memberlist.Node)  { d.setListed(node, true) }
func (d delegate) NotifyLeave(node *memberlist.Node) { d.setListed(node, false) }

func (d delegate) setListed(node *memberlist.Node, listed bool) {
	if id, ok := identityOf(node); ok {
		d.c.roster.setListed(id, listed, time.Now())
	}
}

func (d delegate) NotifyPingComplete(node *memberlist.Node, _ time.Duration, _ []byte) {
	if id, ok := identityOf(node); ok {
		d.c.roster.hear(id, time.Now())
	}
}

func (delegate) NodeMeta(int) []byte           { return nil }
func (delegate) AckPayload() []byte            { return nil }
func (delegate) NotifyUpdate(*memberlist.Node) {}
