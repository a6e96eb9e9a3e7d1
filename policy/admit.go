package policy

import (
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/internal/tags"
)

// Admit decides whether the answer to a Fill may be stored (RFC 9111 §3). If so
// the reason is None, and the Meta lacks only ID, Size and Trailer. It shares no
// memory with the request or the response.
func (p *Plan) Admit(r Response) (object.Meta, reason.Reason) {
	a := p.assess(r)
	if why := a.refusal(); why != reason.None {
		return object.Meta{}, why
	}
	return a.describe(a.variesByCoding())
}

// variesByCoding reports whether Accept-Encoding selects among stored responses.
// It does for a coded one whatever Vary says.
func (a *assessment) variesByCoding() bool {
	switch {
	case coded(a.Header):
		return true
	case !a.Header.HasToken("Vary", "Accept-Encoding") || a.plan.editsRequest("Accept-Encoding"):
		return false
	}
	// An uncoded answer suits every client, and one to an offer of gzip is the best
	// that there is. But a URL's variants must all vary alike, and others may be coded.
	return a.plan.originCoding() != gzip || varyOf(a.Header, false) != ""
}

// assessment is a response with all that was read from its header.
type assessment struct {
	Response
	plan       *Plan
	directives directives
	times      freshness
}

func (p *Plan) assess(r Response) assessment {
	a := assessment{Response: r, plan: p, directives: readDirectives(r.Header)}
	a.times = p.freshness(r, &a.directives)
	return a
}

func (a *assessment) refusal() reason.Reason {
	p, d, f := a.plan, &a.directives, &a.times
	switch {
	case p.Bypass != reason.None:
		return p.Bypass
	case d.noStore && !d.mustUnderstand:
		return reason.NoStore
	case d.private:
		return reason.Private
	case !storableStatus(a.Status, d), a.Status/100 == 4 && p.hasOddHeader():
		return reason.Status
	case streams(a.Header):
		return reason.Stream
	case p.authorized && !d.allowsAuthorization():
		return reason.Authorization
	case p.cookieMode() == cookieBypass && a.Header.Has("Set-Cookie"):
		return reason.SetCookie
	case unmatchable(a.Header):
		return reason.VaryStar
	case f.lifetime == unset:
		return reason.Status
	case f.useless(d) && !a.validatable():
		return reason.NoFreshness
	case p.unkeyedCookie && (f.stated == unset || f.stated == 0 && d.staleWhileRevalidate <= 0):
		return reason.Cookie
	case p.wishes.noStore:
		return reason.RequestNoStore
	}
	return reason.None
}

// hasOddHeader reports whether the request's header is one that servers are known to
// refuse for its size or its bytes. Their refusal must not be stored for the URL,
// though a careless origin gives it the same lifetime as its pages.
func (p *Plan) hasOddHeader() bool {
	const usualSize, usualFields = 4 << 10, 64
	size := 0
	for _, f := range p.Header {
		size += len(f.Name) + len(f.Value)
		if strings.ContainsFunc(f.Value, func(c rune) bool { return c > '~' }) {
			return true
		}
	}
	return size > usualSize || len(p.Header) > usualFields
}

// validatable is false for errors and redirects, which ignore conditions (RFC 9110 §13.2.1).
func (a *assessment) validatable() bool {
	return a.Status/100 == 2 && (a.Header.Get("ETag") != "" || a.Header.Get("Last-Modified") != "")
}

// describe returns a complete Meta even with a reason not to store it.
func (a *assessment) describe(variesByCoding bool) (object.Meta, reason.Reason) {
	p := a.plan
	m := object.Meta{Status: uint16(a.Status), Flags: a.flags(), Priority: p.priority(), Vary: varyOf(a.Header, variesByCoding)}
	if m.Vary == "" {
		m.Key = string(p.Key)
	} else {
		m.Key = string(p.AppendVariantKey(make([]byte, 0, 512), m.Vary))
	}
	m.Host, m.Target = m.Key[p.targetStart-len(p.Host):p.targetStart], m.Key[p.targetStart:p.targetEnd]
	m.Head, m.Hidden = a.heads(variesByCoding || m.Has(object.Compressible))
	a.times.setTimes(&m, a.Response)

	exact, folded, fits := tags.Read(a.Header, p.ruleTags())
	if !fits {
		return m, reason.TooManyTags
	}
	m.Tags, m.FoldedTags = exact, folded
	if !m.Encodable() {
		return m, reason.TooLarge
	}
	return m, reason.None
}

func (a *assessment) flags() (flags object.Flags) {
	set := func(flag object.Flags, holds bool) {
		if holds {
			flags |= flag
		}
	}
	d := &a.directives
	set(object.NeverStale, a.times.neverStale)
	set(object.AlwaysValidate, d.noCache)
	set(object.Validatable, a.validatable())
	set(object.Resumable, a.Status == 200 && strongValidator(a.Header.Get) != "")
	set(object.Explicit, a.times.chosen)
	set(object.Public, d.allowsAuthorization())
	set(object.Compressible, !d.noTransform && a.plan.policy.compresses(a.Response))
	set(object.Immutable, d.immutable)
	return flags
}

func streams(h header.List) bool {
	media := mediaType(h)
	return header.SameName(media, "text/event-stream") || header.SameName(media, "multipart/x-mixed-replace")
}

func mediaType(h header.List) string {
	media, _, _ := strings.Cut(h.Get("Content-Type"), ";")
	return header.Trim(media)
}

// unmatchable reports whether Vary names something that no later request can be
// compared by.
func unmatchable(h header.List) bool {
	for line := range h.Values("Vary") {
		for name := range header.Members(line) {
			if name == "*" || !header.ValidName(name) || hasName(addressFields, name) {
				return true
			}
		}
	}
	return false
}

// varyOf spells Vary as object.Meta does.
func varyOf(h header.List, byCoding bool) string {
	names := make([]string, 0, 8)
	for line := range h.Values("Vary") {
		for name := range header.Members(line) {
			if !header.SameName(name, "Accept-Encoding") {
				names = append(names, strings.ToLower(strings.Clone(name)))
			}
		}
	}
	if byCoding {
		names = append(names, "accept-encoding")
	}
	slices.Sort(names)
	return strings.Join(slices.Compact(names), ",")
}
