// Package reason names why a response was not stored or not served. Each reason
// has one spelling, used in Cache-Status, the log, the metrics and explanations.
package reason

// Reason is the cause of one decision. The zero value means that nothing stood in the way.
type Reason uint8

// The reasons. Their numbers are never stored; their names are promised to users.
const (
	None Reason = iota

	Method
	Upgrade
	RequestBody
	RequestNoStore
	Precondition
	MethodOverride
	Rule
	RuleCookie
	RuleHeader
	OnlyIfCached

	NoStore
	Private
	Authorization
	SetCookie
	Cookie
	Status
	NoFreshness
	VaryStar
	Stream
	TooManyTags
	TooLarge
	MemoryPressure
	Purged

	OriginDown
	OriginTimeout
	OriginInvalid
	OriginError
	OriginBusy
	NoSite
	Loop
	BadRequest
	ClientGone
	PurgeRequest

	// Count sizes tables that are indexed by Reason.
	Count
)

var descriptions = [Count]struct{ name, help string }{
	None: {"", ""},

	Method:         {"method", "Only responses to GET are stored."},
	Upgrade:        {"upgrade", "The request asked to switch protocols."},
	RequestBody:    {"request-body", "The GET or HEAD had a body, which is no part of the key."},
	RequestNoStore: {"request-no-store", "The request said no-store."},
	Precondition:   {"precondition", "The request had If-Match or If-Unmodified-Since, which only the origin can judge."},
	MethodOverride: {"method-override", "The request had a header that asks the origin to read it as another method."},
	Rule:           {"rule", "A rule bypasses the cache for this URL."},
	RuleCookie:     {"rule-cookie", "A rule bypasses the cache for one of the request's cookies."},
	RuleHeader:     {"rule-header", "A rule bypasses the cache for one of the request's headers."},
	OnlyIfCached:   {"only-if-cached", "The request said only-if-cached, and nothing usable was stored."},

	NoStore:        {"no-store", "The origin said no-store."},
	Private:        {"private", "The origin said private."},
	Authorization:  {"authorization", "The request had Authorization, and the origin did not say public, s-maxage or must-revalidate."},
	SetCookie:      {"set-cookie", "The response sets a cookie. See cache.set_cookie."},
	Cookie:         {"cookie", "The request had a cookie, and the origin gave no explicit freshness."},
	Status:         {"status", "Responses with this status are not stored, or only with explicit freshness."},
	NoFreshness:    {"no-freshness", "The response has neither a lifetime nor a validator. See cache.default_ttl."},
	VaryStar:       {"vary-star", "The response has Vary: *, so no later request can match it."},
	Stream:         {"stream", "The response is an event stream."},
	TooManyTags:    {"too-many-tags", "The response has more than 256 KiB of tags."},
	TooLarge:       {"too-large", "The body is larger than any tier can hold."},
	MemoryPressure: {"memory-pressure", "Fetches in flight had used up their share of memory."},
	Purged:         {"purged", "A purge matched the response while it was being fetched."},

	OriginDown:    {"origin-down", "No origin could be reached, or it closed the connection."},
	OriginTimeout: {"origin-timeout", "The origin did not answer in time."},
	OriginInvalid: {"origin-invalid", "The origin's answer was not valid HTTP, or its header was too large."},
	OriginError:   {"origin-error", "The origin answered with a server error."},
	OriginBusy:    {"origin-busy", "The origin already had as many fetches in flight as it may."},
	NoSite:        {"no-site", "No site matches the request's host and path."},
	Loop:          {"loop", "The request had already passed through this node."},
	BadRequest:    {"bad-request", "The request was malformed or over a limit."},
	ClientGone:    {"client-gone", "The client left before the answer was ready."},
	PurgeRequest:  {"purge", "The request was a purge, which Terrace answers itself."},
}

// String returns the reason's one spelling.
func (r Reason) String() string { return descriptions[r].name }

// Help explains the reason to an operator, in a sentence.
func (r Reason) Help() string { return descriptions[r].help }
