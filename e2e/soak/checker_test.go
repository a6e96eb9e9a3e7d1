package soak

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// offence is a kind of broken promise.
type offence string

const (
	wrongRequest  offence = "wrong request"
	wrongHead     offence = "wrong head"
	wrongBody     offence = "wrong body"
	partialBody   offence = "partial body"
	sharedPrivate offence = "private response shared"
	servedPurged  offence = "served after its purge"
)

// Reachable is counted in rounds, each a pause and an answer from every node,
// so that the 5 s that a pending node has are longer on a machine that is short of CPU.
const (
	roundPause    = 100 * time.Millisecond
	catchUpRounds = int(5 * time.Second / roundPause)
)

// condition is what the faults have done to a node.
type condition int

const (
	well condition = iota
	cutOff
	frozen
	changing // stopping or starting
	down
)

// ground is why a node has to honour a purge.
type ground string

const (
	confirmed ground = "confirmed"
	missed    ground = "missed while down"
	overdue   ground = "pending for 5 s"
	posted    ground = "made by a POST"
)

// bar keeps a node from serving what was fetched of a page up to a time.
type bar struct {
	// fetch is the origin's clock, and version the page's, before the purge was sent.
	fetch, version int64
	purge          string
	ground         ground
}

func (b *bar) raise(to bar) {
	if to.fetch > b.fetch {
		*b = to
	}
}

// bars are those of one page on one node. The one from a POST lasts only until the node stops.
type bars struct{ hard, soft, post bar }

// purge is a purge from just before it is sent.
type purge struct {
	description string
	soft        bool
	taker       int
	// aim is the one of the pages that clients have been crowding on.
	aim      *page
	pages    []*page
	versions map[int]int64
	fetch    int64
	// changes has each node's count of them at that time.
	changes []int
}

// debt is a purge that a node has yet to get from one of those that hold it.
type debt struct {
	*purge
	// rounds counts, by holder, for how many in a row both have been reachable.
	rounds map[int]int
}

type nodeRecord struct {
	name      string
	condition condition
	// changes counts those of condition, and life those that involve a stop.
	changes, life int
	bars          [pageCount]bars
	debts         []debt
	// suspects has pages that were just barred, for clients to ask for.
	suspects chan *page
}

// checker knows what each node may serve, and collects what it should not have.
type checker struct {
	site  *site
	tally tally

	mu    sync.Mutex
	nodes []*nodeRecord
	// originChanges is odd while the origin is down.
	originChanges int
	offences      map[offence][]string
	// unexplained has the first few failures that no fault accounts for.
	unexplained []string
}

func newChecker(s *site, names ...string) *checker {
	c := &checker{site: s, offences: map[offence][]string{}}
	for _, name := range names {
		c.nodes = append(c.nodes, &nodeRecord{name: name, suspects: make(chan *page, 64)})
	}
	return c
}

const maxExamples = 10

func (c *checker) report(kind offence, format string, args ...any) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.offences[kind]) < maxExamples {
		c.offences[kind] = append(c.offences[kind], time.Now().Format(timeFormat)+" "+fmt.Sprintf(format, args...))
	}
}

// found returns the kinds of offence so far, and examples of them.
func (c *checker) found() (kinds []offence, examples []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for kind, texts := range c.offences {
		kinds = append(kinds, kind)
		for _, text := range texts {
			examples = append(examples, string(kind)+": "+text)
		}
	}
	slices.Sort(kinds)
	slices.Sort(examples)
	return kinds, examples
}

// set notes a node's condition: before it gets worse, and after it has got better. Down is the reverse.
func (c *checker) set(node int, to condition) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.nodes[node]
	if to >= changing || n.condition >= changing {
		n.life++
		for i := range n.bars {
			n.bars[i].post = bar{}
		}
	}
	n.condition = to
	n.changes++
}

func (c *checker) condition(node int) condition {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.nodes[node].condition
}

// toggleOrigin is called before the origin stops, and after it has started.
func (c *checker) toggleOrigin() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.originChanges++
}

// ticket is how things stood just before a request was sent.
type ticket struct {
	bars
	condition                    condition
	changes, life, originChanges int
}

func (c *checker) ticket(node int, p *page) ticket {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.nodes[node]
	return ticket{n.bars[p.id], n.condition, n.changes, n.life, c.originChanges}
}

// beginPurge is called just before a purge of pages is sent to taker.
func (c *checker) beginPurge(description string, soft bool, taker int, aim *page, pages []*page) *purge {
	p := &purge{description: description, soft: soft, taker: taker, aim: aim, pages: pages, versions: map[int]int64{}}
	for _, matched := range pages {
		p.versions[matched.id] = matched.version.Load()
	}
	p.fetch = c.site.clock.Load()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes {
		p.changes = append(p.changes, n.changes)
	}
	return p
}

// endPurge holds the nodes to a purge's receipt.
func (c *checker) endPurge(p *purge, receipt harness.Receipt) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p.description += fmt.Sprintf(" to %s, answered at %s with %+v", c.nodes[p.taker].name, time.Now().Format(timeFormat), receipt)
	var holders []int
	for i, n := range c.nodes {
		// A receipt names only the pending nodes, so one that does not count them all vouches only for its sender.
		if !slices.Contains(receipt.Pending, n.name) && (receipt.Nodes == len(c.nodes) || i == p.taker) {
			holders = append(holders, i)
		}
	}
	for i, n := range c.nodes {
		switch {
		case slices.Contains(holders, i):
			n.impose(p, confirmed)
		case n.condition == down && n.changes == p.changes[i] && receipt.Confirmed == len(c.nodes)-1:
			// Whichever peer it catches up from has it.
			n.impose(p, missed)
		case len(holders) > 0:
			d := debt{p, map[int]int{}}
			for _, holder := range holders {
				d.rounds[holder] = 0
			}
			n.debts = append(n.debts, d)
		}
	}
}

func (n *nodeRecord) impose(p *purge, why ground) {
	for id, version := range p.versions {
		b := &n.bars[id].hard
		if p.soft {
			b = &n.bars[id].soft
		}
		b.raise(bar{p.fetch, version, p.description, why})
	}
	suspects := []*page{p.aim}
	if why == missed {
		// The node was not there when the crowd came, so it is as likely to hold any of them.
		suspects = p.pages
	}
	for _, suspect := range suspects {
		select {
		case n.suspects <- suspect:
		default:
		}
	}
}

// endRound counts a round in which the nodes marked in answered did.
func (c *checker) endRound(answered []bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, n := range c.nodes {
		n.debts = slices.DeleteFunc(n.debts, func(d debt) bool {
			for holder := range d.rounds {
				switch {
				case n.condition != well || c.nodes[holder].condition != well:
					d.rounds[holder] = 0
				case answered[i] && answered[holder]:
					// The first round may have begun before the purge, or during the fault.
					if d.rounds[holder]++; d.rounds[holder] > catchUpRounds {
						n.impose(d.purge, overdue)
						return true
					}
				}
			}
			return false
		})
	}
}

// notePost bars what a successful POST, whose response is labelled l, has invalidated.
func (c *checker) notePost(node int, t ticket, l label) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := c.nodes[node]; n.life == t.life && n.condition < changing {
		n.bars[l.page].post.raise(bar{l.fetch, l.version, "POST by " + l.user, posted})
	}
}
