package ledger

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

// scale returns the full size of a test under TERRACE_LONG=1.
func scale(short, long int) int {
	if os.Getenv("TERRACE_LONG") == "1" {
		return long
	}
	return short
}

const testDir = "/data"

func open(t testing.TB, o Options) *Ledger {
	t.Helper()
	if o.FS == nil {
		o.FS = faultfs.New(1)
	}
	if o.Dir == "" {
		o.Dir = testDir
	}
	l, err := Open(o)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func hard(selectors ...Selector) Purge { return Purge{Selectors: selectors} }
func soft(selectors ...Selector) Purge { return Purge{Selectors: selectors, Soft: true} }
func tag(value string) Selector        { return Selector{Kind: Tag, Value: value} }
func url(target string) Selector       { return Selector{Kind: URL, Host: "example.com", Value: target} }

func matching(part, regexp string) Selector {
	return Selector{Kind: Pattern, Conditions: []Condition{{part, regexp}}}
}

func apply(t testing.TB, l *Ledger, p Purge) {
	t.Helper()
	if err := tryApply(t, l, p); err != nil {
		t.Fatal(err)
	}
}

// tryApply returns why the purge, which is in effect, is not durable.
func tryApply(t testing.TB, l *Ledger, p Purge) error {
	add(t, l, purger, p)
	return l.Sync()
}

const (
	purger      Writer = 2
	invalidator Writer = 3
)

// add is apply without the wait for the disk.
func add(t testing.TB, l *Ledger, w Writer, p Purge) uint64 {
	body, err := Encode(p)
	if err != nil {
		t.Fatal(err)
	}
	position, err := l.Add(Record{l.Next(w), body}, Local)
	if err != nil {
		t.Fatal(err)
	}
	return position
}

func stamped(m object.Meta, stamp uint64) *object.Object {
	o := &object.Object{Meta: m}
	o.Advance(stamp)
	return o
}

func page(target, tags string) object.Meta {
	return object.Meta{Host: "example.com", Target: target, Tags: tags}
}

func TestWhatASelectorMatches(t *testing.T) {
	m := object.Meta{
		Host: "example.com:443", Target: "/shop/a.css?v=1", Tags: "Red blue", FoldedTags: "green",
		Head: "Content-Type: text/css\r\nX-Part: a\r\n", Hidden: "x-part: b\r\n",
	}
	both := func(second string) Selector {
		return Selector{Kind: Pattern, Conditions: []Condition{{PartTarget, "css"}, {PartHost, second}}}
	}
	for _, c := range []struct {
		selector Selector
		want     bool
	}{
		{url("/shop/a.css?v=1"), true},
		{url("/shop/a.css"), false},
		{Selector{Kind: URL, Value: "/shop/a.css?v=1"}, true},
		{Selector{Kind: URL, Host: "EXAMPLE.com:80", Value: "/shop/a.css?v=1"}, true},
		{Selector{Kind: URL, Host: "example.com:8080", Value: "/shop/a.css?v=1"}, false},
		{Selector{Kind: Prefix, Value: "/shop/"}, true},
		{Selector{Kind: Prefix, Value: "/shop/a.css?v=1"}, true},
		{Selector{Kind: Prefix, Value: "/shop/a.css?v=12"}, false},
		{Selector{Kind: Prefix, Host: "example.com"}, true},
		{Selector{Kind: Prefix, Host: "example.org", Value: "/"}, false},
		{Selector{Kind: Host, Host: "example.com"}, true},
		{Selector{Kind: Host, Host: "www.example.com"}, false},
		{tag("Red"), true},
		{tag("red"), false},
		{tag("BLUE"), false},
		{tag("blu"), false},
		{tag("green"), true},
		{tag("GREEN"), true},
		{Selector{Kind: Tag, Host: "example.com", Value: "Green"}, true},
		{Selector{Kind: Tag, Host: "example.org", Value: "blue"}, false},
		{matching(PartTarget, `\.css\?`), true},
		{matching(PartTarget, `^/a`), false},
		{matching(PartHost, `^example\.com$`), true},
		{matching(PartURL, `^http://example\.com/shop`), true},
		{matching(PartURL, `^https://example\.com/shop`), true},
		{matching("X-Part", `^a,b$`), true},
		{matching("X-Absent", `^$`), true},
		{matching("X-Absent", `.`), false},
		{both("com"), true},
		{both("org"), false},
		{Selector{Kind: Pattern, Host: "example.org", Conditions: []Condition{{PartTarget, ""}}}, false},
		{Selector{Kind: All}, true},
	} {
		for _, isSoft := range []bool{false, true} {
			l := open(t, Options{Now: func() int64 { return 42 }})
			apply(t, l, Purge{Selectors: []Selector{c.selector}, Soft: isSoft})
			want, wantStamp := Verdict{}, l.Position()
			if c.want {
				want, wantStamp = Verdict{Gone: true}, 0
				if isSoft {
					want = Verdict{StaleSince: 42}
				}
			}
			o := stamped(m, 0)
			if got := l.Check(o); got != want || o.Stamp() != wantStamp {
				t.Errorf("%+v, soft %v: got %+v and stamp %d, want %+v and %d", c.selector, isSoft, got, o.Stamp(), want, wantStamp)
			}
			if got := l.Check(stamped(m, l.Position())); got != (Verdict{}) {
				t.Errorf("%+v: an object fetched after it got %+v", c.selector, got)
			}
		}
	}
}

func TestOnlyResponsesArePurged(t *testing.T) {
	l := open(t, Options{})
	apply(t, l, hard(Selector{Kind: All}))
	for _, kind := range []object.Kind{object.Variants, object.Chunk, object.Encoded} {
		if got := l.Check(stamped(object.Meta{Kind: kind}, 0)); got != (Verdict{}) {
			t.Errorf("kind %d got %+v", kind, got)
		}
	}
}

func TestASoftPurgeDoesNotHideAHardOne(t *testing.T) {
	l := open(t, Options{})
	apply(t, l, hard(tag("a")))
	between := l.Position()
	apply(t, l, soft(tag("a")))
	if !l.Check(stamped(page("/", "a"), 0)).Gone {
		t.Error("an object from before both is not gone")
	}
	if got := l.Check(stamped(page("/", "a"), between)); got.Gone || got.StaleSince == 0 {
		t.Errorf("an object from between them got %+v", got)
	}
}

func manyTags(format string, n int) (selectors []Selector, joined string) {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprintf(format, i)
		selectors = append(selectors, tag(names[i]))
	}
	return selectors, strings.Join(names, " ")
}

func TestAPurgeOfManyTagsIsOneRecord(t *testing.T) {
	l := open(t, Options{Size: 10})
	selectors, _ := manyTags("product-%040d", 2000)
	apply(t, l, hard(selectors...))
	if stats := l.Stats(); stats.Position != 1 || stats.Records != 1 || stats.Purges != 1 {
		t.Errorf("stats: %+v", stats)
	}
	for _, s := range selectors {
		if !l.Check(stamped(page("/", "other "+s.Value), 0)).Gone {
			t.Fatalf("%s is not gone", s.Value)
		}
	}
	if l.Check(stamped(page("/", "other"), 0)).Gone {
		t.Error("a neighbour is gone")
	}
}

func TestValidateNamesTheCause(t *testing.T) {
	repeat := func(s Selector, n int) (list []Selector) {
		for range n {
			list = append(list, s)
		}
		return list
	}
	for want, p := range map[string]Purge{
		"names nothing":       {},
		"kind 9":              hard(Selector{Kind: 9}),
		"no path":             hard(url("")),
		"tag is empty":        hard(tag("")),
		"host is empty":       hard(Selector{Kind: Host}),
		"no condition":        hard(Selector{Kind: Pattern}),
		"9 conditions":        hard(Selector{Kind: Pattern, Conditions: make([]Condition, 9)}),
		"no header's name":    hard(matching(":path", "a")),
		"is not RE2":          hard(matching(PartTarget, "a(?=b)")),
		"4097 bytes":          hard(matching(PartTarget, strings.Repeat("a", 4097))),
		"too complex":         hard(matching(PartTarget, "(?:abcdefghij){1000}")),
		"more than 64":        hard(repeat(matching(PartTarget, "a"), 65)...),
		"100001 selectors":    hard(repeat(tag("a"), 100_001)...),
		"the limit is 209715": hard(repeat(tag(strings.Repeat("a", 1000)), 2100)...),
	} {
		if _, err := Encode(p); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestPatternsAreForgottenTowardPurgingMore(t *testing.T) {
	fs := faultfs.New(1)
	l := open(t, Options{FS: fs})
	add(t, l, purger, hard(Selector{Kind: Host, Host: "example.com"}))
	before := l.Position()
	scoped := matching(PartTarget, "^/first$")
	scoped.Host = "example.com"
	add(t, l, purger, hard(scoped))
	for range 3 {
		for i := range maxLivePatterns - 1 {
			add(t, l, purger, hard(matching(PartTarget, fmt.Sprintf("^/%d$", i))))
		}
	}
	if l.Check(stamped(page("/other", ""), before)).Gone {
		t.Fatal("repeats of a pattern pushed another out")
	}
	add(t, l, purger, hard(matching(PartTarget, "^/last$")))
	l.needsSnapshot = true
	l.Close()

	l = open(t, Options{FS: fs})
	if got := l.Stats().Patterns; got != maxLivePatterns {
		t.Errorf("%d patterns are live", got)
	}
	elsewhere := object.Meta{Host: "example.org", Target: "/first"}
	if !l.Check(stamped(page("/first", ""), before)).Gone || l.Check(stamped(elsewhere, before)).Gone {
		t.Error("the forgotten pattern did not widen to just its host")
	}
	add(t, l, purger, hard(matching(PartTarget, "^/one more$")))
	if !l.Check(stamped(elsewhere, before)).Gone {
		t.Error("a forgotten pattern with no host did not widen to everything")
	}
}

func TestFoldingKeepsOldObjectsAlive(t *testing.T) {
	l := open(t, Options{Size: 100})
	const purges = 5000
	for i := range purges {
		add(t, l, purger, hard(tag(fmt.Sprint("purged-", i))))
	}
	lost := 0
	for i := range purges {
		if !l.Check(stamped(page("/", fmt.Sprint("purged-", i)), 0)).Gone {
			t.Fatalf("purge %d is lifted", i)
		}
		if l.Check(stamped(page("/", fmt.Sprint("kept-", i)), 0)).Gone {
			lost++
		}
	}
	if lost > purges/50 || l.Stats().Records != 100 {
		t.Errorf("%d of %d unrelated objects are gone, and %d records remembered", lost, purges, l.Stats().Records)
	}
}

func TestAFloodOfInvalidationsHurtsNothingElse(t *testing.T) {
	l := open(t, Options{Size: 800})
	dropped := make(chan string, 1)
	l.OnForget(func(s Selector) {
		if s.Value == "/posted" {
			dropped <- s.Value
		}
	})
	add(t, l, purger, hard(tag("purged")))
	add(t, l, invalidator, hard(url("/posted")))
	if !l.Check(stamped(page("/posted", ""), 0)).Gone {
		t.Error("the invalidation has no effect")
	}
	flood := scale(20_000, 2_000_000)
	for i := range flood {
		add(t, l, invalidator, hard(url(fmt.Sprint("/form?", i))))
	}
	<-dropped
	for i := range 2000 {
		if l.Check(stamped(page(fmt.Sprint("/page/", i), "a b"), 0)).Gone {
			t.Fatal("an object from before the flood is gone")
		}
	}
	if floor, records := l.Since(Vector{{invalidator, uint64(flood + 1)}}, 1<<20); len(floor.Vector) > 0 || len(records) != 1 {
		t.Errorf("a peer that lacks the purge would get %v and %d records", floor, len(records))
	}
	if got := l.Stats().Records; got != 1+800/invalidationShare {
		t.Errorf("%d records are remembered", got)
	}
}

func TestInvalidatedTagsLapseOnlyInAFlood(t *testing.T) {
	now := time.Now().UnixNano()
	l := open(t, Options{Size: 8, Now: func() int64 { return now }})
	const steady = groupFoldBurst + 500
	for i := range steady {
		now += int64(time.Second)
		add(t, l, invalidator, hard(tag(fmt.Sprint("steady-", i))))
	}
	before := l.Position()
	for i := range scale(50_000, 1_000_000) {
		add(t, l, invalidator, hard(tag(fmt.Sprint("flood-", i))))
	}
	lost := 0
	for i := range steady {
		if !hasPurged(l, fmt.Sprint("steady-", i)) {
			t.Fatalf("tag %d has lapsed", i)
		}
		if l.Check(stamped(page("/", fmt.Sprint("other-", i)), before)).Gone {
			lost++
		}
	}
	if lost > steady/100 {
		t.Errorf("the flood cost %d of %d unrelated objects", lost, steady)
	}
}

func TestCheckAllocatesNothing(t *testing.T) {
	l := open(t, Options{})
	selectors := []Selector{url("/a"), tag("A"), {Kind: Prefix, Value: "/b"}, {Kind: Host, Host: "example.org"}}
	apply(t, l, hard(selectors...))
	apply(t, l, soft(append(selectors, tag("x"))...))
	m := page("/c/"+strings.Repeat("long", 100), "x y")
	m.FoldedTags = "z"
	o := stamped(m, 0) // the soft match keeps the stamp back
	if allocations := testing.AllocsPerRun(100, func() { l.Check(o) }); allocations != 0 || o.Stamp() != 0 {
		t.Errorf("%v allocations, stamp %d", allocations, o.Stamp())
	}
}

// Readers take no lock, so this runs them while tables grow, shrink and fold.
func TestAPurgeIsSeenByEveryLaterCheck(t *testing.T) {
	l := open(t, Options{Size: 200})
	const purges = 4000
	var done atomic.Int64
	var readers sync.WaitGroup
	for step := range int64(2) {
		readers.Go(func() {
			for n := int64(0); done.Load() < purges; n++ {
				if last := done.Load(); last > 0 {
					i := max(1, last-step*(n%400))
					if !l.Check(stamped(page("/", fmt.Sprint(i)), uint64(i-1))).Gone {
						t.Errorf("purge %d was missed", i)
						return
					}
				}
			}
		})
	}
	for i := int64(1); i <= purges; i++ {
		add(t, l, purger, hard(tag(fmt.Sprint(i))))
		done.Store(i)
	}
	readers.Wait()
}
