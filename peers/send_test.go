package peers

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
)

func TestMessagesOfEverySize(t *testing.T) {
	w := newNetwork(t)
	a, b, c := w.trio(func(cfg *config.Cluster) { cfg.Keys = keys(1) })
	fits := a.packetRoom - a.self.headerSize() - messageOverhead
	for _, size := range []int{0, 1, fits, fits + 1, 100_000, maxMessage} {
		a.reaches(b, strings.Repeat("x", size))
	}

	a.Send("nobody", []byte("lost"))
	a.Send("b", make([]byte, maxMessage+1))
	if a.logged("too long") != 1 {
		t.Error("a message over the limit went unreported")
	}

	a.Gossip(make([]byte, fits+1))
	rumour := strings.Repeat("x", fits-1) + "?"
	a.Gossip([]byte(rumour))
	eventually(t, "the rumour has spread, and the queue is empty", func() bool {
		a.gossip.mu.Lock()
		defer a.gossip.mu.Unlock()
		return (b.has(a, rumour) || c.has(a, rumour)) && len(a.gossip.rumours) == 0
	})
}

func TestBurstOfStreamsArrivesWhole(t *testing.T) {
	w := newNetwork(t)
	a, b, _ := w.trio()
	message := func(i int) string { return fmt.Sprintf("%2000d", i) }
	var reused []byte
	for i := range 1000 {
		reused = append(reused[:0], message(i)...)
		a.Send("b", reused)
	}
	for i := range 1000 {
		eventually(t, "every message has come", func() bool { return b.has(a, message(i)) })
	}
}

func TestFrozenPeerHoldsUpNobody(t *testing.T) {
	w := newNetwork(t)
	a, b, _ := w.trio()
	frozen, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer frozen.Close()
	a.roster.hear(identity{name: "frozen", run: 1, addr: netip.MustParseAddrPort(frozen.Addr().String())}, time.Now())

	held := func() int {
		a.outbox.mu.Lock()
		defer a.outbox.mu.Unlock()
		return a.outbox.bytes
	}
	large := make([]byte, 1<<20)
	for range 100 {
		a.Send("frozen", large)
	}
	if held() > 2*maxQueuedBytes {
		t.Errorf("%d bytes wait for one peer", held())
	}
	a.reaches(b, "a packet")
	a.reaches(b, strings.Repeat("a stream", 1000))
	eventually(t, "the stalled streams are given up", func() bool { return held() == 0 })
}

func TestReplyReachesAPeerThatMemberlistLacks(t *testing.T) {
	w := newNetwork(t)
	// Neither starts joining, so memberlist never learns of the other.
	a, b := w.bind(settings("a")), w.bind(settings("b"))
	var replies atomic.Int32
	echo := func(from string, msg []byte) { b.Send(from, msg) }
	count := func(string, []byte) { replies.Add(1) }
	a.receive.Store(&count)
	b.receive.Store(&echo)
	a.roster.setListed(b.self, false, time.Now())
	agree("a b(dead)", a)
	// b has taken over the address of c.
	a.roster.setListed(identity{name: "c", run: 1, addr: b.self.addr}, false, time.Now())

	a.Send("c", []byte("not for b"))
	a.Send("b", []byte("packet"))
	a.Send("b", make([]byte, 10_000))
	eventually(t, "both replies have come", func() bool { return replies.Load() >= 2 })
	if replies.Load() != 2 || a.list.NumMembers() != 1 || b.list.NumMembers() != 1 {
		t.Errorf("%d replies; memberlist has %d and %d members", replies.Load(), a.list.NumMembers(), b.list.NumMembers())
	}
}

func TestGossipQueueLosesOnlyTheOldest(t *testing.T) {
	var q gossipQueue
	const extra = 10
	for i := range maxRumours + extra {
		q.add(fmt.Appendf(nil, "%03d", i), 5)
	}
	sends := make(map[string]int)
	for taken := q.take(100); taken != nil; taken = q.take(100) {
		if len(taken) > 100 {
			t.Fatalf("took %d bytes", len(taken))
		}
		for framed := range slices.Chunk(taken, messageOverhead+3) {
			sends[string(framed[messageOverhead:])]++
		}
	}
	for i := range maxRumours + extra {
		if got := sends[fmt.Sprintf("%03d", i)]; got != min(i/extra, 1)*retransmitMult {
			t.Errorf("message %d went out %d times", i, got)
		}
	}
}

// BenchmarkConfirmedByFive sends to four peers over encrypted loopback and waits for each one's reply.
func BenchmarkConfirmedByFive(b *testing.B) {
	for _, size := range []int{100, 100_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			w := newNetwork(b)
			w.beat = time.Second
			replies := make(chan struct{}, 4)
			var nodes []*node
			for _, name := range strings.Fields("a b c d e") {
				cfg := settings(name, nodes...)
				cfg.Keys = keys(1)
				n := w.bind(cfg)
				n.Start(func(from string, _ []byte) {
					if name == "a" {
						replies <- struct{}{}
					} else {
						n.Send(from, []byte("confirmed"))
					}
				})
				nodes = append(nodes, n)
			}
			agree("a b c d e", nodes...)
			msg := make([]byte, size)
			var times []time.Duration
			b.ReportAllocs()
			for b.Loop() {
				start := time.Now()
				for _, peer := range nodes[1:] {
					nodes[0].Send(peer.Name(), msg)
				}
				for range nodes[1:] {
					select {
					case <-replies:
					case <-time.After(patience):
						b.Fatal("a message was lost")
					}
				}
				times = append(times, time.Since(start))
			}
			slices.Sort(times)
			b.ReportMetric(float64(times[len(times)*99/100].Microseconds()), "p99-µs")
		})
	}
}
