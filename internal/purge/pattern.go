package purge

// Most patterns that clients send are lists in disguise. As tags and prefixes
// they cost an index look-up; as patterns, a scan of each object that is read.

import (
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/tags"
)

// matchesAll reports whether the expression is .* or one of its kin.
func (e expression) matchesAll() bool {
	texts, ok := e.expand()
	return ok && slices.ContainsFunc(texts, func(text string) bool {
		rest, start := strings.CutPrefix(text, markStart)
		rest, end := strings.CutSuffix(rest, markEnd)
		return strings.ReplaceAll(rest, markAny, "") == "" && (rest != "" || !start || !end)
	})
}

// hosts returns the names in an expression like ^(a\.example|b\.example)$.
func (e expression) hosts() (hosts []string, ok bool) {
	texts, ok := e.expand()
	for _, text := range texts {
		host, start := strings.CutPrefix(literalDots(text), markStart)
		host, end := strings.CutSuffix(host, markEnd)
		if host = header.CanonicalHost(host, ""); !start || !end || !header.ValidHost(host) {
			return nil, false
		}
		hosts = append(hosts, host)
	}
	const most = 256 // each is combined with every other selector of its request
	return hosts, ok && len(hosts) <= most
}

// bounds says at which ends a client marks off the tags in its patterns. A
// pattern with less than that was written by hand, and is run as it is.
type bounds uint8

const (
	neitherEnd bounds = iota
	rightEnd
	bothEnds
)

// addTagRegexp adds a search in the response header that holds tags. Each
// alternative stands alone, so one odd tag does not slow a whole batch.
func (o *order) addTagRegexp(host, field, source string, marked bounds) error {
	e, err := parseRegexp(source)
	if err != nil {
		return err
	}
	if e.matchesAll() {
		o.addPrefix(host, "/")
		return nil
	}
	alternatives := []*syntax.Regexp{e.tree}
	if e.tree.Op == syntax.OpAlternate {
		alternatives = e.tree.Sub
	}
	var rest []string
	x := e.expander()
	for _, alternative := range alternatives {
		listed, ok := x.tags(alternative, marked)
		if !ok {
			rest = append(rest, alternative.String())
		}
		for _, tag := range listed {
			o.addTag(host, tag)
		}
	}
	if len(rest) == len(alternatives) {
		rest = []string{source}
	}
	if rest != nil {
		o.addPattern(host, ledger.Condition{Part: field, Regexp: strings.Join(rest, "|")})
	}
	return nil
}

func (x *expander) tags(re *syntax.Regexp, marked bounds) (listed []string, ok bool) {
	texts, ok := x.expand(re)
	if !ok {
		return nil, false
	}
	for _, text := range texts {
		found, ok := tagsInText(text, marked)
		if !ok {
			return nil, false
		}
		listed = append(listed, found...)
	}
	return listed, true
}

var anchorsAsSeparators = strings.NewReplacer(markStart, ",", markEnd, ",")

// tagsInText reads a text like ",post-42,.+$". Several words are one tag with a
// space in it, which was stored as those words.
func tagsInText(text string, marked bounds) (found []string, ok bool) {
	text = anchorsAsSeparators.Replace(literalDots(text))
	for word := range tags.Split(text) {
		if word == markAny || word == markDot+markAny {
			continue
		}
		left := !strings.HasPrefix(text, word)
		right := !strings.HasSuffix(text, word)
		if hasMark(word) || !left && marked == bothEnds || !right && marked != neitherEnd {
			return nil, false
		}
		found = append(found, word)
	}
	return found, found != nil
}

// addTargetRegexp adds a search in the path and query.
func (o *order) addTargetRegexp(host, source string) error {
	e, err := parseRegexp(source)
	if err != nil {
		return err
	}
	if e.matchesAll() {
		o.addPrefix(host, "/")
	} else if !o.addAnchored(e, func(text string) (string, string, bool) { return host, text, true }) {
		o.addPattern(host, ledger.Condition{Part: ledger.PartTarget, Regexp: source})
	}
	return nil
}

// addTypedPattern adds a search in the target if it begins like one, or else in the whole URL.
func (o *order) addTypedPattern(source string) error {
	e, err := parseRegexp(source)
	if err != nil {
		return err
	}
	if e.matchesAll() || strings.HasPrefix(strings.TrimLeft(source, `^(\`), "/") && !strings.Contains(source, "//") {
		return o.addTargetRegexp("", source)
	}
	if o.addAnchored(e, splitLiteralURL) {
		return nil
	}
	o.addPattern("", ledger.Condition{Part: ledger.PartURL, Regexp: source})
	if strings.Contains(source, "^") && !strings.HasPrefix(source, "^http") {
		o.addPattern("", ledger.Condition{Part: ledger.PartTarget, Regexp: source})
	}
	return nil
}

func splitLiteralURL(text string) (host, target string, ok bool) {
	scheme, rest, _ := strings.Cut(text, "://")
	host, path, hasPath := strings.Cut(rest, "/")
	host = header.CanonicalHost(literalDots(host), "")
	return host, "/" + path, (scheme == "http" || scheme == "https") && hasPath && header.ValidHost(host)
}

// addAnchored adds an expression as URLs and prefixes, if it is nothing else.
func (o *order) addAnchored(e expression, split func(text string) (host, target string, ok bool)) bool {
	texts, ok := e.expand()
	if !ok {
		return false
	}
	var found order
	for _, text := range texts {
		text, start := strings.CutPrefix(text, markStart)
		text, end := strings.CutSuffix(text, markEnd)
		text, wild := strings.CutSuffix(text, markAny)
		host, target, ok := split(text)
		if !ok || !start || hasMark(target) || !strings.HasPrefix(target, "/") {
			return false
		}
		if end && !wild {
			found.addURL(host, target)
		} else {
			found.addPrefix(host, target)
		}
	}
	o.selectors = append(o.selectors, found.selectors...)
	return true
}
