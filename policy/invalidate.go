package policy

import (
	"net/url"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/tags"
)

var safeMethods = []string{"GET", "HEAD", "OPTIONS", "TRACE", "QUERY", "PROPFIND", "REPORT", "SEARCH"}

// Invalidations returns what an unsafe request has changed, to judge by its
// answer (RFC 9111 §4.4, RFC 9875 §3). It never reaches to another host.
func (p *Plan) Invalidations(r Response) []ledger.Selector {
	if slices.Contains(safeMethods, p.Method) || r.Status < 200 || r.Status >= 400 || !keyable(p.Target) {
		return nil
	}
	own := p.Selector()
	selectors := []ledger.Selector{own}
	for _, name := range [...]string{"Location", "Content-Location"} {
		if target, ours := p.resolve(r.Header.Get(name)); ours {
			selectors = appendNew(selectors, ledger.Selector{Kind: ledger.URL, Host: own.Host, Value: p.policy.rekey(p.Host, target)})
		}
	}
	for _, group := range tags.InvalidatedGroups(r.Header) {
		selectors = append(selectors, ledger.Selector{Kind: ledger.Tag, Host: own.Host, Value: strings.Clone(group)})
	}
	return selectors
}

// resolve returns the target that a reference names, if it is on the request's host.
func (p *Plan) resolve(reference string) (target string, ours bool) {
	reference, _, _ = strings.Cut(reference, "#")
	if reference == "" {
		return "", false
	}
	// Keys have raw targets, which net/url would escape anew.
	if keyable(reference) && !strings.HasPrefix(reference, "//") && !hasDotSegment(reference) {
		return reference, true
	}
	base, err := url.Parse(p.Scheme + "://" + p.Host + p.Target)
	if err != nil {
		base = &url.URL{Scheme: p.Scheme, Host: p.Host, Path: "/"}
	}
	u, err := base.Parse(reference)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" {
		return "", false
	}
	return u.RequestURI(), header.CanonicalHost(u.Host, "") == header.CanonicalHost(p.Host, "")
}

// Selector returns the URL selector that matches what this request would store.
func (p *Plan) Selector() ledger.Selector {
	host := strings.Clone(header.CanonicalHost(p.Host, ""))
	return ledger.Selector{Kind: ledger.URL, Host: host, Value: string(p.Key[p.targetStart:p.targetEnd])}
}

// Keys returns the primary keys of a URL selector in both schemes, as requests
// without keyed headers or cookies have them. Other selectors have none.
func (p *Policy) Keys(s ledger.Selector) []string {
	if s.Kind != ledger.URL || s.Host == "" {
		return nil
	}
	rest := "://" + s.Host + p.rekey(s.Host, s.Value)
	return []string{"http" + rest, "https" + rest}
}

// Widen returns s and the selectors that find what rules have re-keyed it to. A
// prefix that reaches into a query which rules rewrite covers all of that path's queries.
func (p *Policy) Widen(s ledger.Selector) []ledger.Selector {
	selectors := []ledger.Selector{s}
	path, _, hasQuery := strings.Cut(s.Value, "?")
	if !hasQuery || s.Kind != ledger.URL && s.Kind != ledger.Prefix {
		return selectors
	}
	hosts := []string{s.Host}
	if s.Host == "" {
		for _, r := range p.rules {
			hosts = append(hosts, r.sampleHosts...)
		}
	}
	var plan Plan
	for _, host := range hosts {
		p.Plan(&plan, Request{Host: host, Target: s.Value})
		if !slices.ContainsFunc(plan.rules, (*rule).rewritesQuery) {
			continue
		}
		selectors = appendNew(selectors, ledger.Selector{Kind: ledger.URL, Host: s.Host, Value: plan.keyedTarget()})
		if s.Kind == ledger.Prefix {
			// The whole query may have been dropped.
			selectors = appendNew(selectors, ledger.Selector{Kind: ledger.URL, Host: s.Host, Value: path})
			selectors = appendNew(selectors, ledger.Selector{Kind: ledger.Prefix, Host: s.Host, Value: path + "?"})
		}
	}
	return selectors
}

// rekey returns a copy of a target as a key has it.
func (p *Policy) rekey(host, target string) string {
	var plan Plan
	p.Plan(&plan, Request{Host: host, Target: target})
	return string(plan.Key[plan.targetStart:plan.targetEnd])
}

func appendNew(selectors []ledger.Selector, s ledger.Selector) []ledger.Selector {
	if slices.ContainsFunc(selectors, func(o ledger.Selector) bool { return o.Kind == s.Kind && o.Value == s.Value }) {
		return selectors
	}
	return append(selectors, s)
}
