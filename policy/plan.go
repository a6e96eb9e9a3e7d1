package policy

import (
	"net/http"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/reason"
)

// Plan is a request with all that can be decided before a lookup. It is
// read-only once made, and refers to the request's strings.
type Plan struct {
	Request
	// Key is the primary key.
	Key []byte
	// Bypass, unless None, is why the cache must stay out of the exchange.
	Bypass reason.Reason
	// Refresh is a no-cache or X-Refresh that is honoured.
	Refresh      bool
	OnlyIfCached bool
	// Credentials means that the client's Cookie or Authorization go to the origin.
	Credentials bool

	policy *Policy
	rules  []*rule
	fields fieldSet
	wishes requestDirectives
	// obeyed means that this client's directives can force a fetch.
	obeyed bool
	// authorized and unkeyedCookie say which of the client's credentials a fill carries.
	authorized, unkeyedCookie bool
	// targetStart and targetEnd find the target in Key.
	targetStart, targetEnd int

	folded []byte
	params []string
}

// WantsRefresh reports whether the request has fields whose effect depends on
// [Request.Trusted].
func WantsRefresh(h header.List) bool {
	for i := range h {
		if h[i].Is("Cache-Control") || h[i].Is("Pragma") || h[i].Is("X-Refresh") {
			return true
		}
	}
	return false
}

// Plan makes the plan for r, reusing the buffers of an earlier one.
func (p *Policy) Plan(plan *Plan, r Request) {
	*plan = Plan{
		Request: r, Key: plan.Key[:0], policy: p, wishes: noWishes,
		rules: plan.rules[:0], folded: plan.folded[:0], params: plan.params[:0],
	}
	for i := range r.Header {
		plan.fields |= classify(r.Header[i].Name)
	}
	plan.matchRules()
	if plan.fields.has(fieldCacheControl | fieldPragma | fieldRefresh) {
		plan.readWishes()
	}
	if plan.fields.has(fieldAuthorization | fieldCookie) {
		plan.readCredentials()
	}
	plan.buildKey()
	plan.Bypass = plan.bypass()
}

// Rules returns the names of the rules that apply, in order.
func (p *Plan) Rules() []string {
	var names []string
	for _, r := range p.rules {
		names = append(names, r.name)
	}
	return names
}

func (p *Plan) readWishes() {
	wishes := parseRequestDirectives(p.Header)
	if !p.fields.has(fieldCacheControl) && p.Header.HasToken("Pragma", "no-cache") {
		wishes.noCache = true
	}
	p.obeyed = p.policy.obey == allClients || p.policy.obey == trustedClients && p.Trusted
	if !p.obeyed {
		wishes.maxAge, wishes.minFresh = unset, unset
	}
	if p.policy.obey == noClients {
		wishes.maxStale, wishes.staleIfError = unset, unset
	}
	p.wishes = wishes
	p.Refresh = p.obeyed && (wishes.noCache || p.fields.has(fieldRefresh))
	p.OnlyIfCached = wishes.onlyIfCached
}

func (p *Plan) readCredentials() {
	p.authorized = p.fields.has(fieldAuthorization) && !p.editsRequest("Authorization")
	p.Credentials = p.authorized
	for name := range p.forwardedCookies {
		p.Credentials = true
		if !p.keysCookie(name) {
			p.unkeyedCookie = true
			return
		}
	}
}

func (p *Plan) bypass() reason.Reason {
	switch {
	case p.Method != http.MethodGet && p.Method != http.MethodHead:
		return reason.Method
	case p.fields.has(fieldUpgrade):
		return reason.Upgrade
	case p.HasBody:
		return reason.RequestBody
	case !keyable(p.Target):
		return reason.BadRequest
	case p.fields.has(fieldMethodOverride):
		return reason.MethodOverride
	case p.fields.has(fieldPrecondition):
		return reason.Precondition
	case p.wishes.noStore && p.obeyed:
		return reason.RequestNoStore
	}
	for _, r := range p.rules {
		if why := r.bypasses(p); why != reason.None {
			return why
		}
	}
	return reason.None
}

// keyable reports whether a target can reach neither into the host before it
// in a key, nor into the fields after it.
func keyable(target string) bool {
	return strings.HasPrefix(target, "/") && strings.IndexByte(target, ' ') < 0
}
