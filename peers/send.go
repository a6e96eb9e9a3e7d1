package peers

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
	"go.uber.org/zap"
)

// maxMessage is the longest message that Send takes.
const maxMessage = 4 << 20

const (
	// packetOverhead is what memberlist adds to an envelope besides the label's
	// text: the label's header, encryption, a checksum and compound framing.
	packetOverhead = 2 + 29 + 5 + 5

	// These bound what waits for a stream: for one peer, and for all together.
	maxQueuedMessages = 4096
	maxQueuedBytes    = 3 * maxMessage
	maxOutboxBytes    = 16 * maxMessage
)

// Send sends msg to the named member, even one that seems dead: as a packet if
// it fits one, and else through a queue for that member's streams. It does not
// block or keep msg. It drops a message over 4 MiB, or past the queue's bound.
func (c *Cluster) Send(to string, msg []byte) {
	if len(msg) > maxMessage {
		c.log.Error("message to a member is too long", zap.String("member", to), zap.Int("bytes", len(msg)))
		return
	}
	var packet []byte
	if c.fitsPacket(msg) {
		packet = make([]byte, 0, c.self.headerSize()+messageOverhead+len(msg))
		packet = appendMessage(c.self.appendHeader(packet, messagesKind, recipient(to)), msg)
	}
	var scratch [2]netip.AddrPort
	for _, addr := range c.roster.route(scratch[:0], to, time.Now()) {
		if packet == nil || c.sendPacket(addr, packet) != nil {
			c.outbox.add(destination{addr, recipient(to)}, msg, c.sendStream)
		}
	}
}

// Gossip passes msg to a few members at random. It does not block or keep msg.
// It drops a message that does not fit a packet, which takes about 1,300 bytes.
// Receivers do not pass it on by themselves.
func (c *Cluster) Gossip(msg []byte) {
	if c.fitsPacket(msg) {
		c.gossip.add(slices.Clone(msg), c.roster.names())
	}
}

func (c *Cluster) fitsPacket(msg []byte) bool {
	return c.self.headerSize()+messageOverhead+len(msg) <= c.packetRoom
}

func (c *Cluster) sendPacket(addr netip.AddrPort, envelope []byte) error {
	return c.list.SendBestEffort(nodeAt(addr), envelope)
}

func (c *Cluster) sendStream(to destination, messages []byte) {
	envelope := append(c.self.appendHeader(nil, messagesKind, to.recipient), messages...)
	if err := c.list.SendReliable(nodeAt(to.addr), envelope); err != nil && c.ctx.Err() == nil {
		c.log.Debug("stream to a member failed", zap.Stringer("address", to.addr), zap.Error(err))
	}
}

// nodeAt lets memberlist send to an address whatever it thinks of the node there.
func nodeAt(addr netip.AddrPort) *memberlist.Node {
	return &memberlist.Node{Addr: addr.Addr().AsSlice(), Port: addr.Port(), PMax: memberlist.ProtocolVersionMax}
}

type destination struct {
	addr      netip.AddrPort
	recipient uint32
}

// outbox holds the messages that wait for a stream. A destination has a
// goroutine while it has any, so a frozen peer holds up only its own. memberlist
// opens a connection for each stream, so all that has gathered goes in one.
type outbox struct {
	mu      sync.Mutex
	batches map[destination]*batch
	// bytes counts the batches that are being sent too.
	bytes   int
	closed  bool
	senders sync.WaitGroup
}

type batch struct {
	messages []byte
	count    int
}

func (o *outbox) add(to destination, msg []byte, send func(destination, []byte)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	size := messageOverhead + len(msg)
	if o.closed || o.bytes+size > maxOutboxBytes {
		return
	}
	b := o.batches[to]
	if b == nil {
		if o.batches == nil {
			o.batches = make(map[destination]*batch)
		}
		b = new(batch)
		o.batches[to] = b
		o.senders.Go(func() {
			for messages := o.next(to, 0); messages != nil; messages = o.next(to, len(messages)) {
				send(to, messages)
			}
		})
	}
	if b.count < maxQueuedMessages && len(b.messages)+size <= maxQueuedBytes {
		b.messages = appendMessage(b.messages, msg)
		b.count++
		o.bytes += size
	}
}

// next accounts for the bytes just sent, and takes what has gathered since. After nil the sender must end.
func (o *outbox) next(to destination, sent int) []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.bytes -= sent
	b := o.batches[to]
	messages := b.messages
	if *b = (batch{}); messages == nil {
		delete(o.batches, to)
	}
	return messages
}

// close waits for the senders, which fail at once after the transport has shut down.
func (o *outbox) close() {
	o.mu.Lock()
	o.closed = true
	o.mu.Unlock()
	o.senders.Wait()
}
