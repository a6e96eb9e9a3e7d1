package peers

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/status"
)

const (
	// maxRuns bounds the roster. Past it the run that ended first makes room.
	maxRuns = 4096
	// heardBeats is how long a message proves its sender alive, whatever memberlist thinks.
	heardBeats = 3
	// searchFor is how long a forgotten member is still greeted, in case it was only cut off.
	searchFor = 24 * time.Hour
	// warnInterval spaces out the warnings about a fault that lasts.
	warnInterval = time.Minute
)

type state uint8

const (
	alive state = iota
	dead
	forgotten
	left
)

// run is what is known of one run of a node.
type run struct {
	identity
	// listed is memberlist's opinion that it is alive. left is final.
	listed, left bool
	// met is when it was first known of, heard when it last spoke to this
	// node, and seen the last time that anyone took it to be there.
	met, heard, seen time.Time
}

// member is the runs that share a name, oldest first. There are several only
// just after a restart, or if two nodes were given one name.
type member struct {
	runs []*run
	// logged is the state last written to the log, and warned when a clash last was.
	logged state
	warned time.Time
}

// roster is the membership as this node sees it. memberlist calls it under its
// own lock, so it never calls memberlist.
type roster struct {
	self              identity
	beat, forgetAfter time.Duration
	log               *zap.Logger

	mu     sync.RWMutex
	byName map[string]*member
	size   int
}

func newRoster(self identity, beat, forgetAfter time.Duration, log *zap.Logger) *roster {
	r := &roster{self: self, beat: beat, forgetAfter: forgetAfter, log: log, byName: make(map[string]*member)}
	r.add(self, time.Now()).listed = true
	r.byName[self.name].logged = alive
	return r
}

func (r *roster) state(n *run, now time.Time) state {
	switch {
	case n.left:
		return left
	case n.listed || now.Sub(n.heard) < heardBeats*r.beat:
		return alive
	case now.Sub(n.seen) < r.forgetAfter:
		return dead
	}
	return forgotten
}

// current returns the run that stands for a member: the newest that is alive, or else the newest.
func (r *roster) current(m *member, now time.Time) (*run, state) {
	for _, n := range slices.Backward(m.runs) {
		if r.state(n, now) == alive {
			return n, alive
		}
	}
	newest := m.runs[len(m.runs)-1]
	return newest, r.state(newest, now)
}

func (r *roster) find(id identity) *run {
	if m := r.byName[id.name]; m != nil {
		for _, n := range m.runs {
			if n.run == id.run {
				return n
			}
		}
	}
	return nil
}

// add returns the entry of a run, new if need be. In a roster full of live runs a new entry is not kept.
func (r *roster) add(id identity, now time.Time) *run {
	if n := r.find(id); n != nil {
		return n
	}
	n := &run{identity: id, met: now}
	if r.size >= maxRuns && !r.evict(now) {
		return n
	}
	m := r.byName[id.name]
	if m == nil {
		m = &member{logged: forgotten}
		r.byName[id.name] = m
	}
	m.runs = append(m.runs, n)
	slices.SortFunc(m.runs, func(a, b *run) int { return cmp.Compare(a.run, b.run) })
	r.size++
	return n
}

func (r *roster) evict(now time.Time) bool {
	var oldest *run
	for _, m := range r.byName {
		for _, n := range m.runs {
			if r.state(n, now) != alive && (oldest == nil || n.seen.Before(oldest.seen)) {
				oldest = n
			}
		}
	}
	if oldest != nil {
		r.remove(oldest)
	}
	return oldest != nil
}

func (r *roster) remove(n *run) {
	m := r.byName[n.name]
	m.runs = slices.DeleteFunc(m.runs, func(other *run) bool { return other == n })
	if r.size--; len(m.runs) == 0 {
		delete(r.byName, n.name)
	}
}

// setListed takes memberlist's verdict on a run.
func (r *roster) setListed(id identity, listed bool, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if id.name != r.self.name || id.run != r.self.run {
		n := r.add(id, now)
		n.listed, n.seen = listed, now
	}
}

// hear notes that a run spoke, and reports whether that shows a new or returning one that memberlist lacks.
func (r *roster) hear(id identity, now time.Time) (unlisted bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	n := r.add(id, now)
	before := r.state(n, now)
	n.heard, n.seen = now, now
	return before == dead || before == forgotten
}

// absences returns the runs that have ended, for peers that were not there to see it.
func (r *roster) absences(now time.Time) []absence {
	r.mu.RLock()
	defer r.mu.RUnlock()
	var list []absence
	for _, m := range r.byName {
		for _, n := range m.runs {
			if s, age := r.state(n, now), now.Sub(n.seen); s != alive && age < r.forgetAfter {
				list = append(list, absence{identity: n.identity, left: s == left, age: age})
			}
		}
	}
	return list
}

// learn takes a peer's absences. Of a run that it knows, this node judges for itself whether it is dead.
func (r *roster) learn(absences []absence, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, a := range absences {
		n := r.find(a.identity)
		if n == nil {
			n = r.add(a.identity, now)
			n.seen = now.Add(-a.age)
		}
		n.left = n.left || a.left && n.identity != r.self
	}
}

func (r *roster) members(now time.Time) []status.Member {
	r.mu.RLock()
	list := make([]status.Member, 0, len(r.byName))
	for name, m := range r.byName {
		switch n, s := r.current(m, now); s {
		case alive:
			list = append(list, status.Member{Name: name, State: status.Alive, Address: n.addr.String()})
		case dead:
			list = append(list, status.Member{Name: name, State: status.Dead, Address: n.addr.String()})
		}
	}
	r.mu.RUnlock()
	slices.SortFunc(list, func(a, b status.Member) int { return cmp.Compare(a.Name, b.Name) })
	return list
}

// route appends where a member may be: at each run that seems alive, or else where it last was.
func (r *roster) route(dst []netip.AddrPort, name string, now time.Time) []netip.AddrPort {
	r.mu.RLock()
	defer r.mu.RUnlock()
	m := r.byName[name]
	if m == nil {
		return dst
	}
	if n, s := r.current(m, now); s == dead {
		return append(dst, n.addr)
	}
	for _, n := range m.runs {
		if r.state(n, now) == alive && n.addr != r.self.addr && !slices.Contains(dst, n.addr) {
			dst = append(dst, n.addr)
		}
	}
	return dst
}

// addresses returns those of the other runs that match.
func (r *roster) addresses(now time.Time, match func(*run, state) bool) []netip.AddrPort {
	r.mu.RLock()
	defer r.mu.RUnlock()
	var addrs []netip.AddrPort
	for _, m := range r.byName {
		for _, n := range m.runs {
			if n.addr != r.self.addr && match(n, r.state(n, now)) {
				addrs = append(addrs, n.addr)
			}
		}
	}
	return addrs
}

// names returns how many members are known, in any state.
func (r *roster) names() int {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return len(r.byName)
}

// tidy drops the runs that no longer matter, and logs what has changed.
func (r *roster) tidy(now time.Time) {
	var lines []func()
	r.mu.Lock()
	r.find(r.self).heard = now
	for _, m := range r.byName {
		lines = append(lines, r.review(m, now)...)
		newest := m.runs[len(m.runs)-1]
		for _, n := range slices.Clone(m.runs) {
			s, age := r.state(n, now), now.Sub(n.seen)
			replaced := n != newest && (s == dead || s == forgotten)
			// One that left is kept while peers may still report it as dead.
			if replaced || s == left && !n.listed && age > r.forgetAfter+time.Minute || s == forgotten && age > searchFor {
				r.remove(n)
			}
		}
	}
	r.mu.Unlock()
	// The log may be slow, and Send needs the lock.
	for _, write := range lines {
		write()
	}
}

// review returns the log lines that a member is due.
func (r *roster) review(m *member, now time.Time) (lines []func()) {
	n, s := r.current(m, now)
	name := zap.String("member", n.name)
	if s != m.logged && (s < forgotten || m.logged < forgotten) {
		level := zap.InfoLevel
		if s == dead {
			level = zap.WarnLevel
		}
		text := [...]string{alive: "member is alive", dead: "member is dead", forgotten: "member is forgotten", left: "member left"}[s]
		lines = append(lines, func() { r.log.Log(level, text, name, zap.Stringer("address", n.addr)) })
	}
	m.logged = s

	// Just after a restart the old run still seems alive, but it does not speak.
	for _, other := range m.runs {
		clash := other != n && r.state(other, now) == alive && r.spokeAfter(other, n) && r.spokeAfter(n, other)
		if clash && now.Sub(m.warned) > warnInterval {
			m.warned = now
			lines = append(lines, func() {
				r.log.Error("two live nodes have the same name, so one can confirm a purge that the other lacks: give each its own cluster.name",
					name, zap.Stringer("address", n.addr), zap.Stringer("other_address", other.addr))
			})
		}
	}
	return lines
}

func (r *roster) spokeAfter(a, b *run) bool { return a.heard.Sub(b.met) > r.beat }
