package purge

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/tags"
	"github.com/terrace-cache/terrace/internal/vfs"
)

// covers reports whether an order matches an object whose target and tag header are both text.
func covers(o *order, text string) bool {
	return slices.ContainsFunc(o.selectors, func(s ledger.Selector) bool {
		switch s.Kind {
		case ledger.Tag:
			return slices.Contains(slices.Collect(tags.Split(text)), s.Value)
		case ledger.URL:
			return text == s.Value
		case ledger.Prefix:
			return strings.HasPrefix(text, s.Value)
		case ledger.Pattern:
			return regexp.MustCompile(s.Conditions[0].Regexp).MatchString(text)
		}
		return s.Kind == ledger.All
	})
}

// FuzzIndexingLosesNothing compares the selectors made of a pattern with the pattern itself.
func FuzzIndexingLosesNothing(f *testing.F) {
	f.Add(`((^|,)cat_p_42(,|$))|((^|,)cat_c_7(,|$))|x+`, "store,cat_c_7")
	f.Add(`(^|\s)(a|A|b[1-3])(,.+)?$`, "x b2,y")
	f.Add(`(^|,)a b(,|$)`, "a b")
	f.Add(`^/(blog|news)/.*$|^/about$`, "/news/1")
	f.Add(`^.*$`, "/")
	f.Add(`(?i)^/a`, "/A")
	f.Fuzz(func(t *testing.T, source, text string) {
		re, err := regexp.Compile(source)
		if err != nil || !header.ValidValue(text) || len(source) > 200 {
			return
		}
		var byTag, byTarget order
		if byTag.addTagRegexp("", "X-Magento-Tags", source, bothEnds) != nil || byTarget.addTargetRegexp("", source) != nil {
			t.Fatal("a pattern that compiles was refused")
		}
		// A bare dot within a tag is meant to lose what is not a dot.
		e, _ := parseRegexp(source)
		dotted := strings.Contains(e.tree.String(), ".") && slices.ContainsFunc(byTag.selectors, func(s ledger.Selector) bool {
			return strings.Contains(s.Value, ".")
		})
		if re.MatchString(text) && !dotted && !covers(&byTag, text) {
			t.Errorf("as tags, %s misses what it matches", byTag.meaning())
		}
		if strings.HasPrefix(text, "/") && re.MatchString(text) != covers(&byTarget, text) {
			t.Errorf("as targets, %s differs from the pattern", byTarget.meaning())
		}
	})
}

func magentoBatch() string {
	batch := make([]string, 307)
	for i := range batch {
		batch[i] = fmt.Sprintf("((^|,)cat_p_%d(,|$))", 100_000+i)
	}
	return "PURGE /\nHost: varnish\nX-Magento-Tags-Pattern: " + strings.Join(batch, "|")
}

func BenchmarkMagentoTranslate(b *testing.B) {
	service, batch := newBench(), magentoBatch()
	for b.Loop() {
		if reply := service.send(batch); len(service.purges) != 1 {
			b.Fatalf("%s", reply.Body)
		}
		service.purges = nil
		service.logs.TakeAll()
	}
}

// BenchmarkMagentoCheck is the cost of a full batch to one object with 50 kB of other tags.
func BenchmarkMagentoCheck(b *testing.B) {
	l, err := ledger.Open(ledger.Options{FS: vfs.OS, Dir: b.TempDir(), Size: 1_000_000, Log: zap.NewNop()})
	if err != nil {
		b.Fatal(err)
	}
	defer l.Close()
	service, stamp := newBench(), l.Position()
	service.send(magentoBatch())
	body, err := ledger.Encode(service.purges[0])
	if err != nil {
		b.Fatal(err)
	}
	if _, err := l.Add(ledger.Record{Dot: l.Next(ledger.PurgeWriter(2)), Body: body}, ledger.Local); err != nil {
		b.Fatal(err)
	}
	var list strings.Builder
	for i := 0; list.Len() < 50_000; i++ {
		fmt.Fprintf(&list, "cat_p_%d,", i)
	}
	check := func(stored string) ledger.Verdict {
		o := &object.Object{Meta: object.Meta{Host: "a.example", Target: "/", Tags: stored}}
		o.Advance(stamp)
		return l.Check(o)
	}
	stored, _, _ := tags.Read(header.List{{Name: "X-Magento-Tags", Value: list.String()}}, nil)
	if !check(stored + " cat_p_100306").Gone {
		b.Fatal("the batch misses an object that has its last tag")
	}
	for b.Loop() {
		if check(stored).Gone {
			b.Fatal("the batch matches an unrelated object")
		}
	}
}
