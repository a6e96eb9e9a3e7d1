package replica

import (
	"fmt"
	"slices"

	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/object"
)

// The simulated site has a few pages, each with a tag that it shares with others.
const (
	pages  = 24
	groups = 6
)

func pageTarget(page int) string { return fmt.Sprintf("/%d/%d", page%groups, page) }

// promises holds, for each page, the moment of its last purge that must be honoured.
type promises [pages]int64

func (p *promises) include(other promises) {
	for page := range p {
		p[page] = max(p[page], other[page])
	}
}

// oracle knows what was purged when, without a ledger.
type oracle struct {
	purged map[ledger.Writer][]*simPurge
	// answered covers every purge that any node has confirmed.
	answered promises
	served   map[string]int // by tier
}

type simPurge struct {
	*purge
	pages promises
	acked []string
}

// response is a page, and the moment at which its fetch began.
type response struct {
	began   int64
	fetched int64
	stamp   uint64
}

type item struct {
	response
	exported []byte
}

type diskKey struct {
	ledger [16]byte
	page   int
}

// cache stands for a node's tiers and its clients.
type cache struct {
	memory map[int]response
	disk   map[diskKey]response

	promised  promises
	waiting   []*simPurge
	published map[*simServer]uint64
	ledgerID  [16]byte
	// After either of these a ledger may come back under a new ID.
	damaged, wasFull bool
}

func (n *node) openCache() {
	if n.ledgerID != [16]byte{} && n.ledger.ID() != n.ledgerID && !n.damaged && !n.wasFull {
		n.failf("%s could not read its own ledger", n.name)
	}
	// A node whose ledger is lost is a new node. It owes only what the heads name.
	if n.damaged && n.ledger.ID() != n.ledgerID {
		n.promised = promises{}
	}
	n.memory, n.waiting, n.published = map[int]response{}, nil, map[*simServer]uint64{}
	if n.ledgerID = n.ledger.ID(); n.disk == nil {
		n.disk = map[diskKey]response{}
	}
	if n.purged == nil {
		n.purged, n.served = map[ledger.Writer][]*simPurge{}, map[string]int{}
	}
}

func pageSelector(page int) ledger.Selector {
	return ledger.Selector{Kind: ledger.URL, Host: "example.com", Value: pageTarget(page)}
}

func (n *node) purgePage(page int) *simPurge {
	return n.purge(pageSelector(page), func(p int) bool { return p == page })
}

func (n *node) purgeSomething() {
	page := n.random.IntN(pages)
	inGroup := func(p int) bool { return p%groups == page%groups }
	switch roll := n.random.IntN(40); {
	case roll == 0:
		n.purge(ledger.Selector{Kind: ledger.All}, func(int) bool { return true })
	case roll < 3:
		condition := ledger.Condition{Part: ledger.PartTarget, Regexp: fmt.Sprintf("^/%d/", page%groups)}
		n.purge(ledger.Selector{Kind: ledger.Pattern, Conditions: []ledger.Condition{condition}}, inGroup)
	case roll < 6:
		n.purge(ledger.Selector{Kind: ledger.Prefix, Value: fmt.Sprintf("/%d/", page%groups)}, inGroup)
	case roll < 10:
		n.purge(ledger.Selector{Kind: ledger.Tag, Value: fmt.Sprint("g", page%groups)}, inGroup)
	case roll < 25:
		n.purgePage(page)
	default:
		n.purge(ledger.Selector{Kind: ledger.Tag, Value: fmt.Sprint("unused-", n.moment)}, func(int) bool { return false })
	}
}

func encode(s ledger.Selector) []byte {
	body, err := ledger.Encode(ledger.Purge{Selectors: []ledger.Selector{s}})
	if err != nil {
		panic(err)
	}
	return body
}

func (n *node) purge(s ledger.Selector, matches func(page int) bool) *simPurge {
	p := &simPurge{}
	for page := range pages {
		if matches(page) {
			p.pages[page] = n.nextMoment()
		}
	}
	n.step(func(m *machine) {
		var err error
		if p.purge, err = m.beginPurge(encode(s)); err != nil {
			panic(err)
		}
		n.purged[p.Writer] = append(n.purged[p.Writer], p)
		n.waiting = append(n.waiting, p)
	})
	return p
}

func (n *node) invalidate(page int) {
	n.step(func(m *machine) { m.invalidate(encode(pageSelector(page))) })
}

// confirm holds the node to a purge from the moment that its ack leaves.
func (n *node) confirm(d ledger.Dot) {
	for _, p := range n.purged[d.Writer] {
		if p.Seq <= d.Seq && !slices.Contains(p.acked, n.name) {
			p.acked = append(p.acked, n.name)
			n.promised.include(p.pages)
		}
	}
}

func (p *simPurge) isAnswered() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

func (n *node) collectReceipts() {
	n.waiting = slices.DeleteFunc(n.waiting, func(p *simPurge) bool {
		if !p.isAnswered() {
			return false
		}
		if p.receipt.Confirmed > len(p.acked)+1 {
			n.failf("the receipt %+v counts more nodes than %v", p.receipt, p.acked)
		}
		if p.err == nil {
			n.promised.include(p.pages)
			n.answered.include(p.pages)
		}
		for _, s := range n.servers {
			if n.published[s] >= p.position {
				s.promised.include(p.pages)
			}
		}
		return true
	})
}

// check returns r with its stamp advanced, and whether it is still good.
func (n *node) check(page int, r response) (response, bool) {
	o := &object.Object{Meta: object.Meta{Host: "example.com", Target: pageTarget(page), Tags: fmt.Sprint("g", page%groups)}}
	o.Advance(r.stamp)
	gone := n.ledger.Check(o).Gone
	r.stamp = o.Stamp()
	return r, !gone
}

// request takes a page through the tiers as the proxy does, and holds the answer to promise 1.
func (n *node) request(page int) {
	owed := n.promised[page]
	serve := func(tier string, r response, owed int64) bool {
		r, good := n.check(page, r)
		if !good {
			return false
		}
		if r.began < owed {
			n.failf("%s served page %d from %s after its purge", n.name, page, tier)
		}
		n.served[tier]++
		n.memory[page] = r
		return true
	}
	if r, found := n.memory[page]; found && serve("memory", r, owed) {
		return
	}
	if !n.machine.ready() {
		n.fetch(page)
		return
	}
	if r, found := n.disk[diskKey{n.ledgerID, page}]; found && serve("disk", r, owed) {
		return
	}
	if len(n.servers) == 0 || n.serverOf(page).down {
		n.fetch(page)
		return
	}
	s := n.serverOf(page)
	head, it, owed := s.head, s.items[page], max(owed, s.promised[page])
	if n.tamper != nil {
		head = n.tamper(head)
	}
	n.later(n.upTo(n.maxDelay), func(m *machine) {
		var ok bool
		if it.stamp, ok = m.heads.importStamp(s.address, head, it.exported); !ok || !serve("memcached", it.response, owed) {
			n.fetch(page)
		}
	})
}

func (w *world) serverOf(page int) *simServer { return w.servers[page%len(w.servers)] }

// fetch stores a page in every tier, each in its own time, whatever was purged meanwhile.
func (n *node) fetch(page int) {
	n.served["origin"]++
	r := response{stamp: n.ledger.Position(), fetched: n.wall(), began: n.nextMoment()}
	n.later(n.upTo(20*n.maxDelay), func(*machine) {
		r, _ = n.check(page, r)
		n.memory[page], n.disk[diskKey{n.ledgerID, page}] = r, r
		if len(n.servers) == 0 {
			return
		}
		n.later(n.upTo(n.maxDelay), func(m *machine) {
			s := n.serverOf(page)
			if exported, ok := m.heads.exportStamp(s.address, r.stamp, r.fetched); ok {
				n.after(n.upTo(n.maxDelay), func() {
					if !s.down {
						s.items[page] = item{r, exported}
					}
				})
			}
		})
	})
}

func (n *node) evict(page int) {
	delete(n.memory, page)
	delete(n.disk, diskKey{n.ledgerID, page})
}

// get requests a page in a quiet world, and returns the tier that answered.
func (n *node) get(page int) string {
	clear(n.served)
	n.request(page)
	n.run(30 * n.maxDelay)
	for tier := range n.served {
		return tier
	}
	return ""
}
