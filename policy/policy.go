// Package policy decides what a shared cache may do: RFC 9111 and its
// extensions (RFC 5861, 8246, 9213, 9875, Surrogate-Control), the safe defaults,
// and the operator's rules.
//
// Every decision is a pure function: the package does no I/O, starts no
// goroutine and never reads the clock. Times are Unix nanoseconds.
//
// A request is first turned into a [Plan], which has its key. From there:
//
//	bypass  Pass ─▶ origin ─▶ AppendPassHead, Invalidations
//	hit     Judge ─▶ Answer, Coding
//	miss    Fill ─▶ origin ─▶ Admit, or Freshen after a 304 ─▶ as for a hit
//
// One invariant keeps a client from poisoning an entry: what the key leaves out
// of a target, Fill leaves out too, and so with every header that is known to
// change an origin's answer.
//
// A hit allocates nothing once its Plan's buffers have grown, unless the request
// has a malformed date or a directive with a number other than max-age=0.
package policy

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/match"
)

// Policy is one configuration's decisions. It is immutable.
type Policy struct {
	rules      []*rule
	defaultTTL time.Duration
	setCookie  cookieMode
	obey       audience

	codings          []coding
	types            match.Globs
	minSize, maxSize int64
	compressPrivate  bool
}

// audience is whose request directives can force a fetch.
type audience uint8

const (
	trustedClients audience = iota
	allClients
	noClients
)

// cookieMode is what becomes of a response that sets a cookie.
type cookieMode uint8

const (
	cookieUnset cookieMode = iota
	cookieBypass
	cookieStrip
	cookieStore
)

var (
	audiences   = map[string]audience{"trusted": trustedClients, "all": allClients, "none": noClients}
	cookieModes = map[string]cookieMode{"bypass": cookieBypass, "strip": cookieStrip, "store": cookieStore}
)

// New compiles the [cache], [compression] and [[rule]] tables.
func New(cfg *config.Config) (*Policy, error) {
	p := &Policy{
		defaultTTL:      min(cfg.Cache.DefaultTTL.Std(), longest),
		minSize:         int64(cfg.Compression.MinSize),
		maxSize:         int64(cfg.Compression.MaxSize),
		compressPrivate: cfg.Compression.Private,
	}
	var known bool
	if p.setCookie, known = cookieModes[cfg.Cache.SetCookie]; !known {
		return nil, fmt.Errorf("cache.set_cookie is %q, not bypass, strip or store", cfg.Cache.SetCookie)
	}
	if p.obey, known = audiences[cfg.Cache.ClientDirectives]; !known {
		return nil, fmt.Errorf("cache.client_directives is %q, not trusted, all or none", cfg.Cache.ClientDirectives)
	}
	for _, name := range cfg.Compression.Encodings {
		c := slices.Index(codingNames[:identity], name)
		if c < 0 {
			return nil, fmt.Errorf("compression.encodings has %q, not br, zstd or gzip", name)
		}
		p.codings = append(p.codings, coding(c))
	}
	p.types = match.NewGlobs(mapped(cfg.Compression.Types, strings.ToLower))

	for i, table := range cfg.Rules {
		label := fmt.Sprintf("rule %q", table.Name)
		if table.Name == "" {
			label = fmt.Sprintf("rule %d", i+1)
			table.Name = label
		}
		r, err := newRule(table)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", label, err)
		}
		p.rules = append(p.rules, r)
	}
	return p, nil
}

// Request is what a client asked for.
type Request struct {
	// Host is canonical. Target is the path and query as they were sent.
	Method, Scheme, Host, Target string
	// Header has no hop-by-hop fields. It is not modified.
	Header  header.List
	HasBody bool
	// Trusted means that the client may purge. It matters only if [WantsRefresh].
	Trusted bool
}

// Response is the head of an origin's answer.
type Response struct {
	Status int
	// Header has neither hop-by-hop fields nor Content-Length. It is not modified.
	Header header.List
	// Length is the body's, or negative if it was not declared.
	Length int64
	// Sent is when the request left, and Received when the head arrived.
	Sent, Received int64
}

func mapped(texts []string, change func(string) string) []string {
	changed := make([]string, len(texts))
	for i, text := range texts {
		changed[i] = change(text)
	}
	return changed
}

func hasName(names []string, name string) bool {
	return slices.ContainsFunc(names, func(n string) bool { return header.SameName(n, name) })
}
