package peers

import (
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/status"
)

func TestLeavingEndsMembershipAndDyingDoesNot(t *testing.T) {
	w := newNetwork(t)
	a, b, c := w.trio()
	eventually(t, "both arrivals are logged", func() bool { return a.logged("member is alive") >= 2 })
	check(t, c.Close())
	check(t, c.Close())
	agree("a b", a, b)
	b.crash()
	agree("a b(dead)", a)
	eventually(t, "both are logged", func() bool { return a.logged("member left") == 1 && a.logged("member is dead") > 0 })

	// A newcomer must name b as pending too.
	agree("a b(dead) d", w.start(settings("d", a)))
}

func TestNodeThatMissedAGoodbyeLearnsOfIt(t *testing.T) {
	w := newNetwork(t)
	a, b, c := w.trio()
	w.move(1, b)
	agree("a(dead) b c(dead)", b)
	check(t, c.Close())
	w.move(0, b)
	agree("a b", a, b)
}

func TestPartitionHeals(t *testing.T) {
	w := newNetwork(t)
	a, b, c := w.trio()
	// With the only seed gone, just the members last seen can heal the cut.
	check(t, a.Close())
	agree("b c", b, c)
	w.move(1, c)
	agree("b c(dead)", b)
	agree("b(dead) c", c)
	w.move(0, c)
	agree("b c", b, c)
	eventually(t, "memberlist agrees", func() bool { return b.list.NumMembers() == 2 && c.list.NumMembers() == 2 })
	b.reaches(c, "healed")
}

func TestPartitionHealsAfterMembersAreForgotten(t *testing.T) {
	w := newNetwork(t)
	a, b, c := w.trio(func(cfg *config.Cluster) { cfg.ForgetAfter = config.Duration(testBeat) })
	check(t, a.Close())
	w.move(1, c)
	agree("b", b)
	agree("c", c)
	w.move(0, c)
	agree("b c", b, c)
}

func TestRestartedNodeIsTakenBack(t *testing.T) {
	w := newNetwork(t)
	// No timer fires in this test, so nothing can depend on the old run being declared dead.
	w.beat = time.Hour
	a := w.start(settings("a"))
	b := w.start(settings("b", a))
	for _, listen := range []string{b.Addr(), "127.0.0.1:0"} {
		agree("a b", a, b)
		b.crash()
		cfg := settings("b", a)
		cfg.Listen = listen
		b = w.start(cfg)
		eventually(t, "a knows the new run", func() bool {
			a.roster.mu.RLock()
			defer a.roster.mu.RUnlock()
			return a.roster.find(b.self) != nil
		})
		agree("a b", a, b)
		if want := (status.Member{Name: "b", State: "alive", Address: b.Addr()}); !slices.Contains(a.Members(), want) {
			t.Errorf("a has %v, want %v", a.Members(), want)
		}
		a.reaches(b, "welcome back")
		b.reaches(a, listen)
	}
}

func TestRestartedSeedIsFoundAndLeavesNoGhost(t *testing.T) {
	w := newNetwork(t)
	a, b, c := w.trio()
	a.crash()
	cfg := settings("a")
	cfg.Listen = a.Addr()
	a = w.start(cfg)
	agree("a b c", a)
	check(t, a.Close())
	agree("b c", b, c)
	if b.logged("same name") > 0 {
		t.Error("a restart was taken for a clash of names")
	}
}

func TestTwoNodesWithOneName(t *testing.T) {
	w := newNetwork(t)
	a := w.start(settings("a"))
	one, other := w.start(settings("b", a)), w.start(settings("b", a))
	for _, n := range []*node{a, one, other} {
		eventually(t, "the clash is logged", func() bool { return n.logged("same name") == 1 })
	}
	eventually(t, "both get messages", func() bool {
		a.Send("b", []byte("purge"))
		return one.has(a, "purge") && other.has(a, "purge")
	})
}

func TestJoinByNameAndByReload(t *testing.T) {
	w := newNetwork(t)
	a, c := w.start(settings("a")), w.start(settings("c"))
	_, port, _ := net.SplitHostPort(a.Addr())
	cfg := settings("b")
	cfg.Join = []string{"edge.test:" + port}
	b := w.start(cfg)
	eventually(t, "the failed lookup is logged", func() bool { return b.logged("does not resolve") == 1 })
	w.mu.Lock()
	w.hosts["edge.test"] = []netip.Addr{netip.MustParseAddr("127.0.0.1")}
	w.mu.Unlock()
	agree("a b", a, b)

	check(t, c.Reload(settings("c", b, c)))
	agree("a b c", a, b, c)
}

func TestKeysRotateWithoutAGap(t *testing.T) {
	w := newNetwork(t)
	a, b, c := w.trio(func(cfg *config.Cluster) { cfg.Keys = keys(1) })
	for _, step := range [][]byte{{1, 2}, {2, 1}, {2}, {2, 3, 4, 5}, {2, 5}} {
		for _, n := range []*node{a, b, c} {
			check(t, n.Reload(config.Cluster{Keys: keys(step...)}))
			a.reaches(b, n.Name()+string(step))
			c.reaches(a, strings.Repeat(n.Name()+string(step), 1000))
		}
	}
	for _, bad := range []config.Cluster{{}, {Keys: config.Keys{"short"}}, {Keys: keys(9), Join: []string{"host:port"}}} {
		if a.Reload(bad) == nil {
			t.Errorf("took %v", bad)
		}
	}
	a.reaches(b, "a failed reload changes nothing")

	for _, held := range []config.Keys{keys(1), keys(3), nil} {
		cfg := settings("stranger", a)
		cfg.Keys = held
		stranger := w.start(cfg)
		eventually(t, "the stranger is told", func() bool { return stranger.logged("cannot join") == 1 })
		stranger.crash()
	}
	agree("a b c", a)
	if a.logged("cluster.keys") != 1 {
		t.Errorf("a logged %v", a.logs.All())
	}
}

func TestNamespacesStayApart(t *testing.T) {
	w := newNetwork(t)
	a := w.start(settings("a"))
	w.namespace = strings.Repeat("long", 100)
	b := w.start(settings("b", a))
	eventually(t, "both log it", func() bool { return a.logged("another namespace") == 1 && b.logged("cannot join") == 1 })
	if a.view() != "a" || b.view() != "b" {
		t.Errorf("a sees %q, and b %q", a.view(), b.view())
	}
}

func TestPortCheckIsNoTrouble(t *testing.T) {
	a := newNetwork(t).start(settings("a"))
	conn, err := net.Dial("tcp", a.Addr())
	check(t, err)
	defer conn.Close()
	check(t, conn.(*net.TCPConn).CloseWrite())
	_, err = io.Copy(io.Discard, conn)
	check(t, err)
	if a.logs.FilterFieldKey("detail").Len() > 0 {
		t.Errorf("logged %v", a.logs.All())
	}
}

func TestNew(t *testing.T) {
	c, err := New(Options{Config: settings("")})
	check(t, err)
	defer c.Close()
	host, _ := os.Hostname()
	if want := host + strings.TrimPrefix(c.Addr(), "127.0.0.1"); c.Name() != want {
		t.Errorf("named %q, want %q", c.Name(), want)
	}
	for cause, cfg := range map[string]config.Cluster{
		"in use":            {Listen: c.Addr()},
		"keys are required": {Listen: ":0"},
		"keys: key 1":       {Listen: "127.0.0.1:0", Keys: config.Keys{"?"}},
		"advertise":         {Listen: "127.0.0.1:0", Advertise: "127.0.0.1:70000"},
		"name has 256":      {Listen: "127.0.0.1:0", Name: strings.Repeat("n", 256)},
	} {
		if _, err := New(Options{Config: cfg}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}
