package policy

import "strings"

// fieldSet says which kinds of field a request has, so that one pass over its
// header spares every later search for a field that is not there.
type fieldSet uint16

const (
	fieldAcceptEncoding fieldSet = 1 << iota
	fieldAuthorization
	fieldCookie
	fieldCacheControl
	fieldPragma
	fieldRefresh
	fieldRange
	fieldConditional
	fieldPrecondition
	fieldUpgrade
	fieldMethodOverride
	// fieldForwarded says where a front proxy was reached. It joins the key.
	fieldForwarded
	// fieldPoison changes the answer of some origins, which do not say so in
	// Vary. It is left out of fills, unless a rule adds it to the key.
	fieldPoison
)

func (s fieldSet) has(kinds fieldSet) bool { return s&kinds != 0 }

// addressFields carry the client's address. The proxy writes them after the plan is made.
var addressFields = []string{"X-Forwarded-For", "Forwarded"}

var forwardedFields = []string{"x-forwarded-host", "x-forwarded-port", "x-forwarded-prefix"}

type knownField struct {
	name string
	kind fieldSet
}

// knownFields is indexed by the length of the name.
var knownFields = func() (table [32][]knownField) {
	for kind, names := range map[fieldSet][]string{
		fieldAcceptEncoding: {"accept-encoding"},
		fieldAuthorization:  {"authorization"},
		fieldCookie:         {"cookie"},
		fieldCacheControl:   {"cache-control"},
		fieldPragma:         {"pragma"},
		fieldRefresh:        {"x-refresh"},
		fieldRange:          {"range"},
		fieldConditional:    {"if-none-match", "if-modified-since", "if-range"},
		fieldPrecondition:   {"if-match", "if-unmodified-since"},
		fieldUpgrade:        {"upgrade"},
		fieldMethodOverride: {"x-http-method-override", "x-http-method", "x-method-override"},
		fieldForwarded:      forwardedFields,
		fieldPoison: {
			"x-original-url", "x-original-uri", "x-rewrite-url", "x-forwarded-uri", "x-forwarded-path",
			"x-host", "x-original-host", "x-http-host-override", "x-forwarded-server", "forwarded",
			"x-forwarded-scheme", "x-forwarded-protocol", "x-forwarded-ssl", "x-url-scheme", "front-end-https",
			"x-middleware-prefetch", "x-middleware-subrequest", "x-matched-path", "x-now-route-matches",
			"x-amz-website-redirect-location", "surrogate-capability", "request-range",
		},
	} {
		for _, name := range names {
			table[len(name)] = append(table[len(name)], knownField{name, kind})
		}
	}
	return table
}()

// classify returns the kind of a request field, or zero. CGI and its heirs read
// "_" as "-", so a known field in that disguise is poison.
func classify(name string) fieldSet {
	if len(name) >= len(knownFields) {
		return 0
	}
	for _, known := range knownFields[len(name)] {
		if spelledLike(name, known.name) {
			if strings.IndexByte(name, '_') >= 0 {
				return fieldPoison
			}
			return known.kind
		}
	}
	return 0
}

// spelledLike compares a name with one in lower case, as CGI would.
func spelledLike(name, lowered string) bool {
	if len(name) != len(lowered) {
		return false
	}
	for i := range len(name) {
		if c := lower(name[i]); c != lowered[i] && (c != '_' || lowered[i] != '-') {
			return false
		}
	}
	return true
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}
