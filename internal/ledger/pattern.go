package ledger

import (
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"sync"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
)

// Patterns are the only records that a check scans, so few are kept. The oldest one past
// either bound widens to its host, or to everything if it names none.
const (
	maxLivePatterns = 512
	maxLiveSteps    = 128 << 10
)

// pattern is a compiled selector of kind Pattern. It is immutable once a check can see it.
type pattern struct {
	Selector
	soft    bool
	regexps []*regexp.Regexp // one for each condition
	steps   int

	position uint64
	time     int64
}

func compilePattern(s Selector, soft bool) (*pattern, error) {
	s.Host = header.CanonicalHost(s.Host, "")
	p := &pattern{Selector: s, soft: soft}
	for _, c := range s.Conditions {
		if c.Part != PartHost && c.Part != PartTarget && c.Part != PartURL && !header.ValidName(c.Part) {
			return nil, fmt.Errorf("a pattern cannot search %.60q: that is no header's name", c.Part)
		}
		if len(c.Regexp) > maxRegexpBytes {
			return nil, fmt.Errorf("a regular expression has %d bytes, and the limit is %d", len(c.Regexp), maxRegexpBytes)
		}
		tree, err := syntax.Parse(c.Regexp, syntax.Perl)
		if err != nil {
			return nil, fmt.Errorf("pattern %.200q is not RE2: %w", c.Regexp, err)
		}
		if p.steps += countSteps(tree); p.steps > maxPatternSteps {
			return nil, fmt.Errorf("pattern %.200q is too complex: it compiles to over %d steps", c.Regexp, maxPatternSteps)
		}
		compiled, err := regexp.Compile(c.Regexp)
		if err != nil {
			return nil, fmt.Errorf("pattern %.200q is not RE2: %w", c.Regexp, err)
		}
		p.regexps = append(p.regexps, compiled)
	}
	return p, nil
}

// countSteps estimates the size of a program without building it, which for nested
// repeats would be the very cost that the limit is there to avoid.
func countSteps(re *syntax.Regexp) int {
	steps := 1
	if re.Op == syntax.OpLiteral {
		steps = len(re.Rune)
	}
	for _, sub := range re.Sub {
		steps += countSteps(sub)
	}
	if re.Op == syntax.OpRepeat {
		steps *= max(re.Min, re.Max, 1)
	}
	return min(steps, maxPatternSteps+1)
}

func (p *pattern) sameAs(q *pattern) bool {
	return p.soft == q.soft && p.Host == q.Host && slices.Equal(p.Conditions, q.Conditions)
}

var scratchPool = sync.Pool{New: func() any { return new([]byte) }}

func (p *pattern) matches(m *object.Meta, host string) bool {
	if p.Host != "" && p.Host != host {
		return false
	}
	for i, c := range p.Conditions {
		if !search(p.regexps[i], c.Part, m, host) {
			return false
		}
	}
	return true
}

func search(re *regexp.Regexp, part string, m *object.Meta, host string) bool {
	switch part {
	case PartHost:
		return re.MatchString(host)
	case PartTarget:
		return re.MatchString(m.Target)
	}
	scratch := scratchPool.Get().(*[]byte)
	defer scratchPool.Put(scratch)
	if part != PartURL {
		*scratch = appendField((*scratch)[:0], m, part)
		return re.Match(*scratch)
	}
	for _, scheme := range [...]string{"https://", "http://"} {
		*scratch = append(append(append((*scratch)[:0], scheme...), host...), m.Target...)
		if re.Match(*scratch) {
			return true
		}
	}
	return false
}

// appendField adds the values of a response header, whether clients see it or not.
func appendField(dst []byte, m *object.Meta, name string) []byte {
	separator := ""
	for _, block := range [...]header.Block{m.Head, m.Hidden} {
		for f := range block.All() {
			if f.Is(name) {
				dst = append(append(dst, separator...), f.Value...)
				separator = ","
			}
		}
	}
	return dst
}

func (l *Ledger) livePatterns() []*pattern {
	if list := l.patterns.Load(); list != nil {
		return *list
	}
	return nil
}

// addPattern publishes a new list. What leaves it is widened first, so that no check
// falls between the two.
func (l *Ledger) addPattern(p *pattern) {
	list := append(slices.DeleteFunc(slices.Clone(l.livePatterns()), p.sameAs), p)
	steps := 0
	for _, kept := range list {
		steps += kept.steps
	}
	for len(list) > maxLivePatterns || steps > maxLiveSteps {
		oldest := list[0]
		l.purges(oldest.soft).widen(oldest.Host, oldest.position, oldest.time)
		list, steps = list[1:], steps-oldest.steps
	}
	l.patterns.Store(&list)
}
