package policy

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/match"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/reason"
)

// rule is one compiled [[rule]] table.
type rule struct {
	name  string
	hosts match.Hosts
	// sampleHosts has one host for each pattern.
	sampleHosts []string
	// paths is empty if the rule covers every path. foldedPaths are the same
	// patterns for a folded path.
	paths, foldedPaths match.Globs
	// guard stands in for the rule on a path that an origin may read as one of
	// the rule's own. It has only what makes the cache more careful.
	guard   *rule
	isGuard bool

	ttl, staleWhileRevalidate, staleIfError limit
	errorTTL                                time.Duration

	bypass        bool
	bypassCookies match.Globs
	bypassHeaders []string

	dropQuery, keepQuery match.Globs
	sortQuery            bool
	keyCookies           match.Globs
	keyHeaders           []string

	stripCookies      match.Globs
	setCookie         cookieMode
	tags              []string
	request, response edits
	priority          *object.Priority
}

// limit is what rules say of one length of time. Either part may be unset.
type limit struct{ set, most time.Duration }

var priorities = map[string]object.Priority{"low": object.Low, "normal": object.Normal, "high": object.High}

func newRule(t config.Rule) (*rule, error) {
	if err := checkRule(t); err != nil {
		return nil, err
	}
	r := &rule{
		name:                 t.Name,
		sampleHosts:          mapped(t.Hosts, func(h string) string { return strings.ToLower(strings.Replace(h, "*", "-", 1)) }),
		ttl:                  limit{duration(t.TTL), duration(t.MaxTTL)},
		staleWhileRevalidate: limit{duration(t.StaleWhileRevalidate), duration(t.MaxStaleWhileRevalidate)},
		staleIfError:         limit{duration(t.StaleIfError), duration(t.MaxStaleIfError)},
		errorTTL:             duration(t.ErrorTTL),
		bypass:               t.Bypass,
		bypassCookies:        match.NewGlobs(t.BypassCookies),
		bypassHeaders:        mapped(t.BypassHeaders, strings.ToLower),
		dropQuery:            match.NewGlobs(t.DropQuery),
		keepQuery:            match.NewGlobs(t.KeepQuery),
		sortQuery:            t.SortQuery,
		keyCookies:           match.NewGlobs(t.KeyCookies),
		keyHeaders:           mapped(t.KeyHeaders, strings.ToLower),
		stripCookies:         match.NewGlobs(t.StripCookies),
		setCookie:            cookieModes[t.SetCookie],
		tags:                 slices.Clone(t.Tags),
	}
	if priority, given := priorities[t.Priority]; given {
		r.priority = &priority
	}
	var err error
	if r.hosts, err = match.NewHosts(t.Hosts); err != nil {
		return nil, err
	}
	if _, err = match.NewPaths(t.Paths); err != nil {
		return nil, err
	}
	if !slices.Contains(t.Paths, "/*") && !slices.Contains(t.Paths, "*") {
		r.paths = match.NewGlobs(t.Paths)
		r.foldedPaths = match.NewGlobs(mapped(t.Paths, func(pattern string) string {
			folded, _ := foldPath(nil, pattern)
			return string(folded)
		}))
	}
	if r.request, err = newRequestEdits(t.SetRequestHeaders, t.RemoveRequestHeaders); err != nil {
		return nil, err
	}
	if r.response, err = newResponseEdits(t.SetResponseHeaders, t.RemoveResponseHeaders); err != nil {
		return nil, err
	}
	r.guard = r.newGuard()
	return r, nil
}

func checkRule(t config.Rule) error {
	for _, d := range []*config.Duration{
		t.TTL, t.MaxTTL, t.StaleWhileRevalidate, t.MaxStaleWhileRevalidate, t.StaleIfError, t.MaxStaleIfError, t.ErrorTTL,
	} {
		if d != nil && *d < 0 {
			return fmt.Errorf("a length of time cannot be negative, as %v is", d.Std())
		}
	}
	if _, known := cookieModes[t.SetCookie]; !known && t.SetCookie != "" {
		return fmt.Errorf("set_cookie is %q, not bypass, strip or store", t.SetCookie)
	}
	if _, known := priorities[t.Priority]; !known && t.Priority != "" {
		return fmt.Errorf("priority is %q, not low, normal or high", t.Priority)
	}
	if t.KeepQuery != nil && len(t.KeepQuery) == 0 {
		return errors.New(`keep_query is empty; to drop every parameter, write drop_query = ["*"]`)
	}
	for _, name := range slices.Concat(t.BypassHeaders, t.KeyHeaders) {
		if err := checkFieldName(name); err != nil {
			return err
		}
		if hasName(addressFields, name) {
			return fmt.Errorf("the %s header is written by Terrace, and a rule cannot read it", name)
		}
	}
	for _, name := range slices.Concat(t.BypassCookies, t.KeyCookies, t.StripCookies) {
		if name == "" || strings.ContainsAny(name, "=;, \t") {
			return fmt.Errorf("%q is not the name of a cookie", name)
		}
	}
	for _, name := range slices.Concat(t.DropQuery, t.KeepQuery) {
		if name == "" || strings.ContainsAny(name, "=& ") {
			return fmt.Errorf("%q is not the name of a query parameter", name)
		}
	}
	for _, tag := range t.Tags {
		if tag == "" || strings.ContainsAny(tag, ", \t") || !header.ValidValue(tag) {
			return fmt.Errorf("tag %q is empty, or has a space, comma or control character", tag)
		}
	}
	return nil
}

func duration(d *config.Duration) time.Duration {
	if d == nil {
		return unset
	}
	return min(d.Std(), longest)
}

// newGuard turns the times that the rule sets into caps: a short ttl that
// overrides an earlier rule's long one must not be dodged either.
func (r *rule) newGuard() *rule {
	capped := func(l limit) limit { return limit{unset, shorter(l.set, l.most)} }
	guard := &rule{
		name: r.name + " (restrictions only)", isGuard: true,
		ttl: capped(r.ttl), staleWhileRevalidate: capped(r.staleWhileRevalidate), staleIfError: capped(r.staleIfError),
		errorTTL: unset,
		bypass:   r.bypass, bypassCookies: r.bypassCookies, bypassHeaders: r.bypassHeaders,
		keyCookies: r.keyCookies, keyHeaders: r.keyHeaders, tags: r.tags,
	}
	if r.setCookie == cookieBypass {
		guard.setCookie = cookieBypass
	}
	return guard
}

func (r *rule) bypasses(p *Plan) reason.Reason {
	if r.bypass {
		return reason.Rule
	}
	if len(r.bypassCookies) > 0 && p.fields.has(fieldCookie) && hasCookie(p.Header, r.bypassCookies) {
		return reason.RuleCookie
	}
	for _, name := range r.bypassHeaders {
		for i := range p.Header {
			if spelledLike(p.Header[i].Name, name) {
				return reason.RuleHeader
			}
		}
	}
	return reason.None
}

func (r *rule) rewritesQuery() bool {
	return len(r.dropQuery) > 0 || len(r.keepQuery) > 0 || r.sortQuery
}

// limit combines what the plan's rules say of one length of time. A later value
// overrides an earlier one, but a guard can only lower the cap.
func (p *Plan) limit(of func(*rule) limit) limit {
	combined, guarded := limit{unset, unset}, unset
	for _, r := range p.rules {
		if l := of(r); r.isGuard {
			guarded = shorter(guarded, l.most)
		} else {
			combined = limit{firstSet(l.set, combined.set), firstSet(l.most, combined.most)}
		}
	}
	combined.most = shorter(combined.most, guarded)
	return combined
}

// apply returns the origin's length of time, which may be unset, as the rules leave it.
func (l limit) apply(origin time.Duration) time.Duration {
	d := firstSet(l.set, origin)
	if d == unset {
		return unset
	}
	return shorter(d, l.most)
}

func ttlOf(r *rule) limit                  { return r.ttl }
func errorTTLOf(r *rule) limit             { return limit{r.errorTTL, unset} }
func staleWhileRevalidateOf(r *rule) limit { return r.staleWhileRevalidate }
func staleIfErrorOf(r *rule) limit         { return r.staleIfError }

func (p *Plan) cookieMode() cookieMode {
	for _, r := range slices.Backward(p.rules) {
		if r.setCookie != cookieUnset {
			return r.setCookie
		}
	}
	return p.policy.setCookie
}

func (p *Plan) priority() object.Priority {
	for _, r := range slices.Backward(p.rules) {
		if r.priority != nil {
			return *r.priority
		}
	}
	return object.Normal
}

func (p *Plan) ruleTags() (tags []string) {
	for _, r := range p.rules {
		tags = append(tags, r.tags...)
	}
	return tags
}
