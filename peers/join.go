package peers

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
)

const (
	// maxJoins bounds the joins in progress, and maxGreetings the packets of one round.
	maxJoins     = 16
	maxGreetings = 64
)

// seeds is the join list, with the last good answer for each entry.
type seeds struct {
	mu      sync.Mutex
	entries []*seed
}

type seed struct {
	name  string
	addrs []netip.AddrPort
	// resolving is set during a lookup, and failing after one that failed.
	resolving, failing bool
}

func (s *seeds) set(names []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.entries
	s.entries = make([]*seed, len(names))
	for i, name := range names {
		s.entries[i] = &seed{name: name}
		if at := slices.IndexFunc(old, func(e *seed) bool { return e.name == name }); at >= 0 {
			s.entries[i] = old[at]
		}
	}
}

func (s *seeds) addresses() (addrs []netip.AddrPort) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, entry := range s.entries {
		addrs = append(addrs, entry.addrs...)
	}
	return addrs
}

// keepResolving looks each seed up again and again, side by side, so that a slow name holds up no other.
func (c *Cluster) keepResolving() {
	for ticks := time.Tick(c.env.beat); ; {
		c.seeds.mu.Lock()
		for _, entry := range c.seeds.entries {
			if !entry.resolving {
				entry.resolving = true
				c.workers.Go(func() { c.resolveSeed(entry) })
			}
		}
		c.seeds.mu.Unlock()
		select {
		case <-ticks:
		case <-c.ctx.Done():
			return
		}
	}
}

func (c *Cluster) resolveSeed(entry *seed) {
	addrs, err := c.env.resolve(c.ctx, entry.name, c.transport.addr.Port())
	slices.SortFunc(addrs, netip.AddrPort.Compare)
	c.seeds.mu.Lock()
	wasFailing, changed := entry.failing, err == nil && !slices.Equal(addrs, entry.addrs)
	entry.resolving, entry.failing = false, err != nil
	if changed {
		entry.addrs = addrs
	}
	c.seeds.mu.Unlock()
	if changed {
		c.joinSoon()
	} else if err != nil && !wasFailing && c.ctx.Err() == nil {
		c.log.Warn("a name in cluster.join does not resolve; still trying", zap.String("name", entry.name), zap.Error(err))
	}
}

func (c *Cluster) joinSoon() {
	select {
	case c.rejoin <- struct{}{}:
	default:
	}
}

type joinResult struct {
	addr netip.AddrPort
	err  error
}

// keepJoining does what memberlist never does by itself: each beat it reaches
// out to the seeds and to the members that it has lost.
func (c *Cluster) keepJoining() {
	joining := make(map[netip.AddrPort]bool)
	results := make(chan joinResult, maxJoins)
	var warned time.Time
	for ticks := time.Tick(c.env.beat); ; {
		select {
		case <-c.ctx.Done():
			return
		case result := <-results:
			delete(joining, result.addr)
			// A member that is down has its own log line. A node that is alone needs the cause.
			if result.err != nil && c.ctx.Err() == nil && c.list.NumMembers() == 1 && time.Since(warned) > warnInterval {
				warned = time.Now()
				c.log.Warn("cannot join the cluster; still trying", zap.Stringer("address", result.addr), zap.Error(result.err))
			}
			continue
		case <-ticks:
		case <-c.rejoin:
		}
		now := time.Now()
		c.roster.tidy(now)
		seeds := slices.DeleteFunc(c.seeds.addresses(), func(a netip.AddrPort) bool { return a == c.self.addr || a == c.transport.addr })
		c.greet(seeds, now)
		for _, addr := range c.missing(seeds, now) {
			if len(joining) < maxJoins && !joining[addr] {
				joining[addr] = true
				c.workers.Go(func() {
					_, err := c.list.Join([]string{addr.String()})
					results <- joinResult{addr, firstCause(err)}
				})
			}
		}
	}
}

// greet sends a packet to each seed and lost member. Whoever does not know this
// node, such as a seed that restarted unnoticed, answers by joining it.
func (c *Cluster) greet(seeds []netip.AddrPort, now time.Time) {
	lost := c.roster.addresses(now, func(n *run, s state) bool { return !n.listed && s < forgotten })
	longLost := c.roster.addresses(now, func(_ *run, s state) bool { return s == forgotten })
	greeting := c.self.appendHeader(nil, messagesKind, anyone)
	for _, addrs := range [...][]netip.AddrPort{slices.Concat(seeds, lost), longLost} {
		for _, addr := range shuffled(addrs)[:min(len(addrs), maxGreetings)] {
			_ = c.sendPacket(addr, greeting)
		}
	}
}

// missing returns the addresses worth a join: first those that are known to answer.
func (c *Cluster) missing(seeds []netip.AddrPort, now time.Time) []netip.AddrPort {
	heard := c.roster.addresses(now, func(n *run, s state) bool { return s == alive && !n.listed })
	silent := c.roster.addresses(now, func(_ *run, s state) bool { return s == dead })
	listed := c.roster.addresses(now, func(n *run, s state) bool { return s == alive && n.listed })
	for _, addr := range seeds {
		if !slices.Contains(listed, addr) {
			silent = append(silent, addr)
		}
	}
	// Addresses that never answer must not take every place.
	return append(shuffled(heard), shuffled(silent)[:min(len(silent), maxJoins/4)]...)
}

func shuffled(addrs []netip.AddrPort) []netip.AddrPort {
	rand.Shuffle(len(addrs), func(i, j int) { addrs[i], addrs[j] = addrs[j], addrs[i] })
	return addrs
}

// firstCause takes Join's error out of its list, which prints as several lines.
func firstCause(err error) error {
	if list, ok := err.(interface{ WrappedErrors() []error }); ok && len(list.WrappedErrors()) > 0 {
		return list.WrappedErrors()[0]
	}
	return err
}
