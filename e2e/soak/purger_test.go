package soak

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/terrace-cache/terrace/e2e/harness"
)

const purgePause = 400 * time.Millisecond

// order is a purge, as the admin API and, if it can, the proxy's port take it.
type order struct {
	api     harness.Purge
	direct  *harness.Request
	matches func(*page) bool
}

// newOrder returns a purge of a kind that matches aim.
func newOrder(kind string, aim *page) order {
	direct := func(target string, header ...string) *harness.Request {
		return &harness.Request{Method: "PURGE", Target: target, Header: append(header, "Host: "+aim.host)}
	}
	switch kind {
	case "url":
		return order{harness.Purge{URLs: []string{aim.url()}}, direct(aim.path), func(p *page) bool { return p == aim }}
	case "tag":
		return order{harness.Purge{Tags: []string{aim.tag, "unused"}}, direct("/", "Surrogate-Key: unused "+aim.tag),
			func(p *page) bool { return p.tag == aim.tag }}
	case "prefix":
		return order{harness.Purge{Prefixes: []string{"http://" + aim.host + aim.folder()}}, direct(aim.folder() + "*"),
			func(p *page) bool { return p.host == aim.host && p.folder() == aim.folder() }}
	case "pattern":
		// No index can hold this one.
		return order{harness.Purge{Patterns: []string{fmt.Sprintf(`^%sp\d*%d$`, aim.folder(), aim.id%10)}}, nil, func(p *page) bool { return p == aim }}
	case "host":
		return order{harness.Purge{Hosts: []string{aim.host}}, nil, func(p *page) bool { return p.host == aim.host }}
	default:
		return order{harness.Purge{All: true}, nil, func(*page) bool { return true }}
	}
}

// chooseKind keeps broad purges rare, since they leave the tiers nothing to hit.
func chooseKind(r *rand.Rand) string {
	switch {
	case chance(r, 0.2):
		return "all"
	case chance(r, 3):
		return "host"
	default:
		return pick(r, "url", "url", "url", "url", "tag", "tag", "prefix", "pattern")
	}
}

func (l *load) purgeOften(ctx context.Context, node int) {
	r, pages := newRand(l.seed, fmt.Sprint("purger ", node)), l.checker.site.pages
	var opening []string
	if node == 0 {
		opening = []string{"url", "tag", "all", "prefix", "pattern", "host"}
	}
	for {
		kind := chooseKind(r)
		if len(opening) > 0 {
			kind = opening[0]
		}
		aim := pages[r.IntN(purgedPages)]
		for kind == "host" && aim.host != otherHost {
			aim = pages[r.IntN(purgedPages)]
		}
		// The crowd gathers, so that the purge meets copies in every tier and fetches in flight.
		l.aims[node].Store(aim)
		if !sleep(ctx, around(r, purgePause)) {
			return
		}
		if l.purge(r, node, kind, aim) && len(opening) > 0 {
			opening = opening[1:]
		}
	}
}

// purge reports whether the node answered.
func (l *load) purge(r *rand.Rand, node int, kind string, aim *page) bool {
	c, o := l.checker, newOrder(kind, aim)
	pages := slices.DeleteFunc(slices.Clone(c.site.pages), func(p *page) bool { return !o.matches(p) })
	// An unchanged page tempts a cache to validate what it should have dropped.
	if chance(r, 70) {
		for _, p := range pages {
			p.version.Add(1)
		}
	}
	o.api.Soft = chance(r, 20)
	body, _ := json.Marshal(o.api) // Strings and bools cannot fail.
	via, out := l.targets[node].admin, harness.Request{Method: http.MethodPost, Target: "/v1/purge", Body: strings.NewReader(string(body))}
	if o.direct != nil && chance(r, 50) {
		via, out = l.targets[node].plain, *o.direct
		if o.api.Soft {
			out.Header = append(out.Header, "Fastly-Soft-Purge: 1")
		}
	}

	p := c.beginPurge(out.Method+" "+string(body), o.api.Soft, node, aim, pages)
	response := via.Try(out)
	if response.Err != nil {
		return false // It may have been applied or not, so it binds nobody.
	}
	var receipt harness.Receipt
	err := json.Unmarshal([]byte(response.Body), &receipt)
	if err != nil || receipt.Nodes == 0 || response.Status != http.StatusOK && receipt.Status != "not-durable" {
		c.report(wrongHead, "%s to %s: %s", p.description, c.nodes[node].name, response)
		return false
	}
	c.endPurge(p, receipt)
	c.tally.add("purge: " + kind)
	if o.api.Soft {
		c.tally.add("purge: soft")
	}
	if len(receipt.Pending) > 0 {
		c.tally.add("purge: left a node pending")
	}
	if receipt.Status == "not-durable" {
		c.tally.add("purge: not durable")
	}
	return true
}
