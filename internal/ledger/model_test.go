package ledger

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

// modelMatches is what a selector means, with no index.
func modelMatches(s Selector, m object.Meta) bool {
	bare := func(host string) string { return strings.TrimSuffix(strings.TrimSuffix(host, ":80"), ":443") }
	if s.Kind != All && s.Host != "" && bare(s.Host) != bare(m.Host) {
		return false
	}
	switch s.Kind {
	case URL:
		return m.Target == s.Value
	case Prefix:
		return strings.HasPrefix(m.Target, s.Value)
	case Tag:
		return slices.Contains(strings.Fields(m.Tags), s.Value) || slices.Contains(strings.Fields(m.FoldedTags), strings.ToLower(s.Value))
	case Pattern:
		return regexp.MustCompile(s.Conditions[0].Regexp).MatchString(m.Target)
	}
	return true
}

var (
	anyHost   = rapid.SampledFrom([]string{"a.test", "a.test:80", "a.test:443", "a.test:8080", "b.test"})
	anyTarget = rapid.StringMatching(`/[ab/]{0,3}`)
	anyTag    = rapid.StringMatching(`[abAB]{1,2}`)

	anySelector = rapid.Custom(func(t *rapid.T) Selector {
		kinds := []Kind{Tag, Tag, Tag, Tag, URL, URL, URL, Prefix, Prefix, Pattern, Host, All}
		s := Selector{Kind: rapid.SampledFrom(kinds).Draw(t, "kind")}
		if s.Kind == Host || rapid.Bool().Draw(t, "scoped") {
			s.Host = anyHost.Draw(t, "host")
		}
		switch s.Kind {
		case URL, Prefix:
			s.Value = anyTarget.Draw(t, "target")
		case Tag:
			s.Value = anyTag.Draw(t, "tag")
		case Pattern:
			s.Conditions = []Condition{{PartTarget, anyTarget.Draw(t, "regexp") + "$"}}
		}
		return s
	})

	anyMeta = rapid.Custom(func(t *rapid.T) object.Meta {
		tags := func() string { return strings.Join(rapid.SliceOfN(anyTag, 0, 3).Draw(t, "tags"), " ") }
		return object.Meta{Host: anyHost.Draw(t, "host"), Target: anyTarget.Draw(t, "target"), Tags: tags(), FoldedTags: strings.ToLower(tags())}
	})
)

// A ledger that has forgotten nothing agrees with the model exactly. One that has may
// purge more, never less.
func TestCheckAgreesWithAListOfPurges(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var now int64
		o := Options{FS: faultfs.New(1), Dir: testDir, Now: func() int64 { return now }}
		o.Size = rapid.SampledFrom([]int{1000, 1000, 1000, 3}).Draw(t, "size")
		l, _ := Open(o)
		type stored struct {
			*object.Object
			hard bool
			soft []int64
		}
		var objects []*stored
		invalidations := 0

		record := func(w Writer, p Purge) {
			now++
			body, _ := Encode(p)
			if _, err := l.Add(Record{l.Next(w), body}, Local); err != nil {
				t.Fatal(err)
			}
			for _, s := range objects {
				if slices.ContainsFunc(p.Selectors, func(sel Selector) bool { return modelMatches(sel, s.Meta) }) {
					if s.hard = s.hard || !p.Soft; p.Soft {
						s.soft = append(s.soft, now)
					}
				}
			}
		}
		check := func(s *stored) {
			before := s.Stamp()
			got, matched := l.Check(s.Object), s.hard || len(s.soft) > 0
			if s.hard && !got.Gone || matched && (got == Verdict{} || s.Stamp() != before) {
				t.Fatalf("%+v purges less than %+v", got, s)
			}
			exact := got.Gone == s.hard && (s.hard || slices.Contains(s.soft, got.StaleSince) || !matched && got.StaleSince == 0)
			if o.Size == 1000 && (!exact || !matched && s.Stamp() != l.Position()) {
				t.Fatalf("got %+v and stamp %d for %+v", got, s.Stamp(), s)
			}
		}
		selectors := rapid.SliceOfN(anySelector, 1, 3)
		t.Repeat(map[string]func(*rapid.T){
			"fetch": func(t *rapid.T) {
				for _, m := range rapid.SliceOfN(anyMeta, 1, 4).Draw(t, "objects") {
					objects = append(objects, &stored{Object: stamped(m, l.Position())})
				}
			},
			"purge":      func(t *rapid.T) { record(purger, hard(selectors.Draw(t, "selectors")...)) },
			"soft purge": func(t *rapid.T) { record(purger, soft(selectors.Draw(t, "selectors")...)) },
			"invalidate": func(t *rapid.T) {
				if invalidations++; invalidations <= minInvalidations { // later ones would lapse
					record(invalidator, hard(selectors.Draw(t, "selectors")...))
				}
			},
			"hit": func(t *rapid.T) {
				if len(objects) > 0 {
					check(objects[rapid.IntRange(0, len(objects)-1).Draw(t, "object")])
				}
			},
			"restart": func(t *rapid.T) {
				id := l.ID()
				l.needsSnapshot = l.needsSnapshot || rapid.Bool().Draw(t, "compacted")
				if err := l.Close(); err != nil {
					t.Fatal(err)
				}
				if l, _ = Open(o); l.ID() != id {
					t.Fatal("the ledger was lost")
				}
			},
		})
		for _, s := range objects {
			check(s)
		}
	})
}
