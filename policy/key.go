package policy

import (
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
)

// A key is a URL, and then parts that each begin with a space, which no stored
// target has:
//
//	https://example.com/a?b=1                               primary
//	https://example.com/a?b=1 #DIGEST                       with keyed headers and cookies
//	https://example.com/a?b=1 vary accept-language="de" dnt a variant; DNT is absent
//	https://example.com/a?b=1 vary #DIGEST                  a variant by long or secret values
//
// Values are quoted and escaped, so no value can pose as two. A digest is the
// SHA-256 of such fields.

// maxPlainVariant is the most bytes that a variant's fields take undigested.
const maxPlainVariant = 128

func (p *Plan) buildKey() {
	key := append(append(append(p.Key, p.Scheme...), "://"...), p.Host...)
	p.targetStart = len(key)
	key = p.appendTarget(key)
	p.targetEnd = len(key)

	if p.fields.has(fieldForwarded) {
		for _, name := range forwardedFields {
			if !p.repeatsURL(name) {
				key = p.appendField(key, name)
			}
		}
	}
	keysCookies := false
	for _, r := range p.rules {
		keysCookies = keysCookies || len(r.keyCookies) > 0
		for _, name := range r.keyHeaders {
			if p.Header.Has(name) {
				key = p.appendField(key, name)
			}
		}
	}
	if keysCookies {
		for name, pair := range p.forwardedCookies {
			if p.keysCookie(name) {
				key = append(appendEscaped(append(key, ` "`...), pair), '"')
			}
		}
	}
	if len(key) > p.targetEnd {
		key = digest(key, p.targetEnd)
	}
	p.Key = key
}

// repeatsURL reports whether a forwarding field is absent, or says what the key's URL says.
func (p *Plan) repeatsURL(name string) bool {
	for value := range p.Header.Values(name) {
		switch {
		case name == "x-forwarded-host" && value == p.Host:
		case name == "x-forwarded-port" && value == p.port():
		default:
			return false
		}
	}
	return true
}

func (p *Plan) port() string {
	if colon := strings.LastIndexByte(p.Host, ':'); colon >= 0 && !strings.HasSuffix(p.Host, "]") {
		return p.Host[colon+1:]
	}
	if p.Scheme == "https" {
		return "443"
	}
	return "80"
}

// appendTarget appends the target with its query as the rules leave it.
func (p *Plan) appendTarget(dst []byte) []byte {
	if !slices.ContainsFunc(p.rules, (*rule).rewritesQuery) {
		return append(dst, p.Target...)
	}
	path, query, _ := strings.Cut(p.Target, "?")
	for param := range strings.SplitSeq(query, "&") {
		if param != "" && p.keepsParam(paramName(param)) {
			p.params = append(p.params, param)
		}
	}
	if slices.ContainsFunc(p.rules, func(r *rule) bool { return r.sortQuery }) {
		// The order of one name's values has a meaning.
		slices.SortStableFunc(p.params, func(a, b string) int { return strings.Compare(paramName(a), paramName(b)) })
	}
	dst = append(dst, path...)
	separator := byte('?')
	for _, param := range p.params {
		dst = append(append(dst, separator), param...)
		separator = '&'
	}
	return dst
}

func paramName(param string) string {
	name, _, _ := strings.Cut(param, "=")
	return name
}

func (p *Plan) keepsParam(name string) bool {
	listed, restricted := false, false
	for _, r := range p.rules {
		if r.dropQuery.Match(name) {
			return false
		}
		restricted = restricted || len(r.keepQuery) > 0
		listed = listed || r.keepQuery.Match(name)
	}
	return listed || !restricted
}

// keyedTarget returns the target that the key has, and that a fill asks for.
func (p *Plan) keyedTarget() string {
	if target := p.Key[p.targetStart:p.targetEnd]; string(target) != p.Target {
		return string(target)
	}
	return p.Target
}

// AppendVariantKey appends the key of the variant that this request selects,
// given the Vary of a stored object. It is at most 133 bytes longer than Key.
func (p *Plan) AppendVariantKey(dst []byte, vary string) []byte {
	dst = append(append(dst, p.Key...), " vary"...)
	start, secret := len(dst), false
	for name := range strings.SplitSeq(vary, ",") {
		dst = p.appendField(dst, name)
		secret = secret || name == "cookie" || name == "authorization"
	}
	if secret || len(dst)-start > maxPlainVariant {
		return digest(dst, start)
	}
	return dst
}

// appendField appends a request field as a fill carries it, normalised as RFC
// 9111 §4.1 allows. The name is in lower case.
func (p *Plan) appendField(dst []byte, name string) []byte {
	dst = append(append(dst, ' '), name...)
	if p.editsRequest(name) {
		return dst
	}
	start := len(dst)
	add := func(value string) {
		if len(dst) == start {
			dst = append(dst, '=')
		} else {
			dst = append(dst, ',')
		}
		dst = append(appendEscaped(append(dst, '"'), value), '"')
	}
	switch name {
	case "accept-encoding":
		add(codingNames[p.originCoding()])
	case "cookie":
		for _, pair := range p.forwardedCookies {
			add(pair)
		}
	case "authorization", "user-agent", "referer", "origin":
		// These are no lists, so the space around a comma may have a meaning.
		for line := range p.Header.Values(name) {
			add(line)
		}
	default:
		for line := range p.Header.Values(name) {
			empty := true
			for member := range header.Members(line) {
				add(member)
				empty = false
			}
			if empty {
				add(line)
			}
		}
	}
	if name == "accept-language" {
		for i := start; i < len(dst); i++ {
			dst[i] = lower(dst[i])
		}
	}
	return p.appendAliases(dst, name)
}

// appendAliases appends the fields that CGI would read as the named one.
func (p *Plan) appendAliases(dst []byte, name string) []byte {
	for _, f := range p.Header {
		if len(f.Name) == len(name) && strings.IndexByte(f.Name, '_') >= 0 && spelledLike(f.Name, name) && !f.Is(name) {
			dst = append(appendEscaped(append(dst, `;"`...), f.Value), '"')
		}
	}
	return dst
}

func appendEscaped(dst []byte, value string) []byte {
	for i := range len(value) {
		if value[i] == '"' || value[i] == '\\' {
			dst = append(dst, '\\')
		}
		dst = append(dst, value[i])
	}
	return dst
}

// digest replaces what follows start by its digest.
func digest(key []byte, start int) []byte {
	sum := sha256.Sum256(key[start:])
	return base64.RawURLEncoding.AppendEncode(append(key[:start], " #"...), sum[:])
}
