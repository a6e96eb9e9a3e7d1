package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/leaktest"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

func TestMain(m *testing.M) { leaktest.Main(m) }

func start(t *testing.T, fs *faultfs.FS, o Options) (*Replica, *ledger.Ledger) {
	t.Helper()
	l, err := ledger.Open(ledger.Options{FS: fs, Dir: "/data"})
	if err != nil {
		t.Fatal(err)
	}
	o.Ledger = l
	r := New(o)
	t.Cleanup(func() {
		r.Close()
		l.Close()
	})
	return r, l
}

func tagPurge(tag string) ledger.Purge {
	return ledger.Purge{Selectors: []ledger.Selector{{Kind: ledger.Tag, Value: tag}}}
}

func isGone(l *ledger.Ledger, tag string) bool {
	return l.Check(&object.Object{Meta: object.Meta{Tags: tag}}).Gone
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for", what)
		}
	}
}

func TestALoneNodeConfirmsOnceDurable(t *testing.T) {
	fs := faultfs.New(1)
	r, _ := start(t, fs, Options{Name: "a"})
	receipt, err := r.Purge(t.Context(), tagPurge("x"))
	if err != nil || receipt.Status != "ok" || receipt.Nodes != 1 || receipt.Confirmed != 1 || receipt.Pending == nil || !r.CaughtUp() {
		t.Fatalf("%+v, %v", receipt, err)
	}
	if _, err := r.Purge(t.Context(), ledger.Purge{}); err == nil || errors.Is(err, ledger.ErrNotDurable) {
		t.Errorf("an empty purge got %v", err)
	}
	fs.Restart()
	r.Close()
	if _, l := start(t, fs, Options{Name: "a"}); !isGone(l, "x") {
		t.Error("a power cut lifted the purge")
	}
}

func TestAFullDiskIsReportedAndHealsUnaided(t *testing.T) {
	fs := faultfs.New(1)
	r, l := start(t, fs, Options{Name: "a"})
	fs.SetHook(func(faultfs.Op, string) error { return syscall.ENOSPC })
	receipt, err := r.Purge(t.Context(), tagPurge("x"))
	if !errors.Is(err, ledger.ErrNotDurable) || !errors.Is(err, syscall.ENOSPC) || !slices.Equal(receipt.Pending, []string{"a"}) || !isGone(l, "x") {
		t.Fatalf("%+v, %v", receipt, err)
	}
	fs.SetHook(nil)
	eventually(t, "the commit", func() bool { return l.Stats().Durable && l.Durable() == l.Position() })
}

func TestAHungDiskHoldsUpOnlyPurges(t *testing.T) {
	fs := faultfs.New(1)
	r, l := start(t, fs, Options{Name: "a"})
	ctx, cancel := context.WithCancel(t.Context())
	thaw := make(chan struct{})
	defer close(thaw)
	fs.SetHook(func(faultfs.Op, string) error {
		cancel()
		<-thaw
		return nil
	})
	if _, err := r.Purge(ctx, tagPurge("x")); !errors.Is(err, ledger.ErrNotDurable) {
		t.Errorf("got %v", err)
	}
	before := l.Position()
	if !r.Invalidate(tagPurge("y").Selectors[0], pageSelector(0)) || l.Position() != before+1 || !isGone(l, "y") {
		t.Error("the invalidation was not one step")
	}
}

func TestInvalidationsAreCapped(t *testing.T) {
	w, n := quietWorld(t, 1)
	accepted := func() (count int) {
		for range 2 * invalidationBurst {
			if n[0].machine.invalidate(encode(pageSelector(0))) {
				count++
			}
		}
		return count
	}
	burst := accepted()
	w.run(time.Second)
	if later := accepted(); burst != invalidationBurst || later != invalidationsPerSecond || n[0].ledger.Position() != uint64(burst+later) {
		t.Errorf("%d at once, and %d a second later", burst, later)
	}
}

// switchboard joins replicas by calling them directly.
type switchboard struct {
	mu       sync.Mutex
	replicas map[string]*Replica
	head     []byte
}

type line struct {
	*switchboard
	name string
}

func (l line) Send(to string, msg []byte) {
	l.mu.Lock()
	r := l.replicas[to]
	l.mu.Unlock()
	if r != nil {
		r.Receive(l.name, msg)
	}
}

func (line) Gossip([]byte) {}

func (b *switchboard) Members() (members []status.Member) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for name := range b.replicas {
		members = append(members, status.Member{Name: name, State: "alive"})
	}
	return members
}

func (*switchboard) Servers() []string { return []string{"m"} }

func (b *switchboard) UpdateHead(_ context.Context, _ string, change func([]byte) []byte) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if next := change(b.head); next != nil {
		b.head = next
	}
	return nil
}

func (b *switchboard) currentHead() []byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.head
}

func TestConcurrentPurgesAreConfirmedEverywhere(t *testing.T) {
	board := &switchboard{replicas: map[string]*Replica{}}
	var replicas []*Replica
	var ledgers []*ledger.Ledger
	for i, name := range []string{"a", "b", "c"} {
		r, l := start(t, faultfs.New(1), Options{
			Name: name, ExpectPeers: i > 0, CatchupTimeout: time.Minute, AckTimeout: time.Minute,
			Transport: line{board, name}, Heads: board,
		})
		board.mu.Lock()
		board.replicas[name] = r
		board.mu.Unlock()
		eventually(t, "catching up", r.CaughtUp)
		replicas, ledgers = append(replicas, r), append(ledgers, l)
	}
	exported, ok := replicas[0].Export("m", ledgers[0].Position(), time.Now().UnixNano())
	if !ok {
		t.Fatal("a node that is caught up may not write")
	}
	var clients sync.WaitGroup
	for client := range 12 {
		clients.Go(func() {
			for i := range 25 {
				tag := fmt.Sprint(client, "-", i)
				receipt, err := replicas[client%3].Purge(t.Context(), tagPurge(tag))
				if err != nil || receipt.Confirmed != 3 || slices.ContainsFunc(ledgers, func(l *ledger.Ledger) bool { return !isGone(l, tag) }) {
					t.Errorf("%s: %+v, %v", tag, receipt, err)
				}
				var seq uint64
				var writer ledger.Writer
				head, _ := decodeTally(board.currentHead(), headMagic)
				if _, err := fmt.Sscanf(receipt.ID, "%x-%d", &writer, &seq); err != nil || head.vector.Seq(writer) < seq {
					t.Errorf("%s was answered before the head named it", receipt.ID)
				}
			}
		})
	}
	clients.Wait()
	if stamp, ok := replicas[2].Import("m", board.currentHead(), exported); !ok || stamp != 0 {
		t.Errorf("an object from before all purges got stamp %d, %v", stamp, ok)
	}
}

func TestCloseAnswersWaitingPurges(t *testing.T) {
	board := &switchboard{replicas: map[string]*Replica{"silent": nil}}
	r, l := start(t, faultfs.New(1), Options{Name: "a", AckTimeout: time.Hour, Transport: line{board, "a"}})
	answered := make(chan status.Receipt)
	go func() {
		receipt, _ := r.Purge(t.Context(), tagPurge("x"))
		answered <- receipt
	}()
	eventually(t, "the commit", func() bool { return l.Durable() == 1 })
	r.Close()
	if receipt := <-answered; !slices.Equal(receipt.Pending, []string{"silent"}) {
		t.Errorf("%+v", receipt)
	}
	if _, err := r.Purge(t.Context(), tagPurge("y")); !errors.Is(err, ledger.ErrClosed) {
		t.Errorf("after Close: %v", err)
	}
}
