package peers

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/leaktest"
)

const (
	patience = 30 * time.Second
	// testBeat runs the timers at ten times their speed.
	testBeat = 100 * time.Millisecond
)

func TestMain(m *testing.M) { leaktest.Main(m) }

// network is nodes on loopback sockets, with a name service and partitions.
type network struct {
	t    testing.TB
	beat time.Duration
	// namespace is the test's own, since a freed port may pass to another test.
	namespace string

	mu    sync.Mutex
	sides map[netip.AddrPort]int
	hosts map[string][]netip.Addr
}

func newNetwork(t testing.TB) *network {
	if t, ok := t.(*testing.T); ok {
		t.Parallel()
	}
	return &network{t: t, beat: testBeat, namespace: t.Name() + time.Now().String(), sides: map[netip.AddrPort]int{}, hosts: map[string][]netip.Addr{}}
}

type node struct {
	*Cluster
	t    testing.TB
	logs *observer.ObservedLogs

	inboxMu sync.Mutex
	inbox   map[string]int
}

func settings(name string, seeds ...*node) config.Cluster {
	cfg := config.Default().Cluster
	cfg.Name, cfg.Listen = name, "127.0.0.1:0"
	for _, seed := range seeds {
		cfg.Join = append(cfg.Join, seed.Addr())
	}
	return cfg
}

func keys(fills ...byte) (list config.Keys) {
	for _, fill := range fills {
		list = append(list, config.Secret(base64.StdEncoding.EncodeToString(bytes.Repeat([]byte{fill}, 32))))
	}
	return list
}

// bind returns a node that has not started.
func (w *network) bind(cfg config.Cluster) *node {
	w.t.Helper()
	core, logs := observer.New(zap.InfoLevel)
	n := &node{t: w.t, logs: logs, inbox: map[string]int{}}
	var self netip.AddrPort
	env := environment{
		beat: w.beat,
		lookup: func(_ context.Context, _, host string) ([]netip.Addr, error) {
			w.mu.Lock()
			defer w.mu.Unlock()
			if w.hosts[host] == nil {
				return nil, errors.New("no such host")
			}
			return w.hosts[host], nil
		},
		cut: func(to netip.AddrPort) bool {
			w.mu.Lock()
			defer w.mu.Unlock()
			return w.sides[self] != w.sides[to]
		},
	}
	// A port that is taken again may be on loan to an outgoing connection.
	eventually(w.t, "the port is bound", func() bool {
		var err error
		if n.Cluster, err = newCluster(Options{Config: cfg, Namespace: w.namespace, Log: zap.New(core)}, env); err != nil {
			w.t.Log(err)
		}
		return err == nil
	})
	w.mu.Lock()
	defer w.mu.Unlock()
	self = n.transport.addr
	w.t.Cleanup(n.crash)
	return n
}

func (w *network) start(cfg config.Cluster) *node {
	w.t.Helper()
	n := w.bind(cfg)
	n.Start(func(from string, msg []byte) {
		n.inboxMu.Lock()
		defer n.inboxMu.Unlock()
		n.inbox[from+": "+string(msg)]++
	})
	return n
}

// trio starts a, and b and c with a as their seed.
func (w *network) trio(change ...func(*config.Cluster)) (a, b, c *node) {
	w.t.Helper()
	start := func(cfg config.Cluster) *node {
		for _, f := range change {
			f(&cfg)
		}
		return w.start(cfg)
	}
	a = start(settings("a"))
	b, c = start(settings("b", a)), start(settings("c", a))
	agree("a b c", a, b, c)
	return a, b, c
}

// move puts nodes on one side of a partition. All begin on side 0.
func (w *network) move(side int, nodes ...*node) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, n := range nodes {
		w.sides[n.transport.addr] = side
	}
}

func (n *node) crash() {
	if n.ctx.Err() == nil {
		check(n.t, n.halt())
	}
}

// view writes the members as "a b(dead)".
func (n *node) view() string {
	var names []string
	for _, m := range n.Members() {
		names = append(names, strings.TrimSuffix(m.Name+"("+m.State+")", "(alive)"))
	}
	return strings.Join(names, " ")
}

func agree(view string, nodes ...*node) {
	t := nodes[0].t
	t.Helper()
	for end := time.Now().Add(patience); ; time.Sleep(2 * time.Millisecond) {
		at := slices.IndexFunc(nodes, func(n *node) bool { return n.view() != view })
		if at < 0 {
			return
		}
		if time.Now().After(end) {
			t.Fatalf("%s sees %q, want %q", nodes[at].Name(), nodes[at].view(), view)
		}
	}
}

func (n *node) has(from *node, msg string) bool {
	n.inboxMu.Lock()
	defer n.inboxMu.Unlock()
	return n.inbox[from.Name()+": "+msg] > 0
}

// reaches sends one message, once, and waits for it.
func (n *node) reaches(to *node, msg string) {
	n.t.Helper()
	n.Send(to.Name(), []byte(msg))
	eventually(n.t, n.Name()+" has reached "+to.Name(), func() bool { return to.has(n, msg) })
}

func (n *node) logged(snippet string) int { return n.logs.FilterMessageSnippet(snippet).Len() }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("still not true: %s", what)
		}
	}
}
