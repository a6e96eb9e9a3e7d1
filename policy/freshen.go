package policy

import (
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/reason"
)

// bodyFields describe the stored bytes, so an answer without a body cannot change them (RFC 9111 §3.2).
var bodyFields = slices.Concat(digestFields, []string{"Content-Encoding", "Content-Range", "ETag", "Trailer"})

// Freshen renews a stored response by a 304, or by a 200 to HEAD (RFC 9111
// §4.3.4, §4.3.5). It does not match if the answer is about another
// representation. Otherwise m is complete, and has the stored body's ID; with a
// reason, it may answer this request only.
func (p *Plan) Freshen(stored *object.Meta, r Response) (m object.Meta, why reason.Reason, matches bool) {
	old := originHeader(stored)
	if !sameRepresentation(stored, old, r) {
		return object.Meta{}, reason.None, false
	}
	merged := slices.DeleteFunc(old, func(f header.Field) bool {
		return f.Is("Date") || r.Header.Has(f.Name) && !hasName(bodyFields, f.Name)
	})
	for _, f := range r.Header {
		if !hasName(bodyFields, f.Name) {
			merged = append(merged, f)
		}
	}
	a := p.assess(Response{Status: int(stored.Status), Header: merged, Length: stored.Size, Sent: r.Sent, Received: r.Received})
	m, why = a.describe(slices.Contains(strings.Split(stored.Vary, ","), "accept-encoding"))
	if refusal := a.refusal(); refusal != reason.None {
		why = refusal
	}
	m.ID, m.Size, m.Trailer = stored.ID, stored.Size, stored.Trailer
	return m, why, true
}

// sameRepresentation compares entity tags weakly: an origin that weakens a tag
// when it compresses sends the strong one in its 304.
func sameRepresentation(stored *object.Meta, old header.List, r Response) bool {
	notModified := r.Status == 304
	sameLength := r.Length < 0 || r.Length == stored.Size
	sameCoding := r.Header.Get("Content-Encoding") == old.Get("Content-Encoding")
	if !notModified && (r.Status != int(stored.Status) || !sameLength || !sameCoding) {
		return false
	}
	etag, modified := r.Header.Get("ETag"), r.Header.Get("Last-Modified")
	sameTag := opaqueTag(etag) == opaqueTag(old.Get("ETag"))
	sameDate := modified == "" || modified == old.Get("Last-Modified")
	switch {
	case etag != "":
		return sameTag && (notModified || sameDate)
	case modified != "":
		return sameDate
	}
	// A bare 304 answers the validators that were sent. A bare 200 proves nothing.
	return notModified && stored.Has(object.Validatable)
}
