package purge

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/tags"
)

// order is what a request was taken to mean. In its methods an empty host is every host.
type order struct {
	selectors selectorSet
	soft      bool

	// What some clients want echoed: Fastly's keys, Cloudflare's zone and WordPress's mode.
	keys   []string
	zone   string
	byTags bool
}

func (o *order) add(kind ledger.Kind, host, value string) {
	o.selectors = append(o.selectors, ledger.Selector{Kind: kind, Host: host, Value: value})
}

func (o *order) addAll()                    { o.add(ledger.All, "", "") }
func (o *order) addURL(host, target string) { o.add(ledger.URL, host, target) }
func (o *order) addTag(host, tag string)    { o.add(ledger.Tag, host, tag) }

func (o *order) addTags(list string) {
	for tag := range tags.Split(list) {
		o.addTag("", tag)
	}
}

// addTypedTag adds one item of a JSON list. With a separator in it, it was
// stored as its pieces, or whole if it is a cache group.
func (o *order) addTypedTag(tag string) error {
	o.addTags(tag)
	if whole := tags.Whole(strings.TrimFunc(tag, tags.IsSeparator)); whole != tag && whole != "" {
		o.addTag("", whole)
	}
	return nil
}

func (o *order) addPrefix(host, prefix string) {
	switch {
	case prefix != "/" && prefix != "":
		o.add(ledger.Prefix, host, prefix)
	case host != "":
		o.add(ledger.Host, host, "")
	default:
		o.addAll()
	}
}

func (o *order) addURLOrPrefix(host, target string) {
	if prefix, wild := strings.CutSuffix(target, "*"); wild {
		o.addPrefix(host, prefix)
	} else {
		o.addURL(host, target)
	}
}

func (o *order) addPattern(host string, conditions ...ledger.Condition) {
	o.selectors = append(o.selectors, ledger.Selector{Kind: ledger.Pattern, Host: host, Conditions: conditions})
}

// purge returns the order as the ledger takes it: with every spelling of its
// URLs, and with no string that lies in a connection's buffer.
func (o *order) purge(widen func(ledger.Selector) []ledger.Selector) ledger.Purge {
	var all selectorSet
	for _, s := range o.selectors {
		if s.Kind != ledger.URL && s.Kind != ledger.Prefix {
			all = append(all, s)
			continue
		}
		for _, s.Value = range spellings(s.Value, s.Kind == ledger.URL) {
			if widen != nil {
				all = append(all, widen(s)...)
			} else {
				all = append(all, s)
			}
		}
	}
	all = all.distinct()
	for i := range all {
		s := &all[i]
		s.Host, s.Value, s.Conditions = strings.Clone(s.Host), strings.Clone(s.Value), slices.Clone(s.Conditions)
		for j := range s.Conditions {
			s.Conditions[j].Regexp = strings.Clone(s.Conditions[j].Regexp)
		}
	}
	return ledger.Purge{Selectors: all, Soft: o.soft}
}

type selectorSet []ledger.Selector

// distinct returns the selectors without repeats, in a new slice. Patterns are too few to compare.
func (set selectorSet) distinct() selectorSet {
	type identity struct {
		kind        ledger.Kind
		host, value string
	}
	seen := make(map[identity]bool, len(set))
	return slices.DeleteFunc(slices.Clone(set), func(s ledger.Selector) bool {
		id := identity{s.Kind, s.Host, s.Value}
		repeated := seen[id] && s.Kind != ledger.Pattern
		seen[id] = true
		return repeated
	})
}

// meaning words the order for the log, in one bounded line.
func (o *order) meaning() string {
	const mostShown = 10
	selectors := o.selectors.distinct()
	var words []string
	for _, s := range selectors[:min(len(selectors), mostShown)] {
		words = append(words, describe(s))
	}
	if more := len(selectors) - mostShown; more > 0 {
		words = append(words, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(words, ", ")
}

func describe(s ledger.Selector) string {
	var text string
	switch s.Kind {
	case ledger.All:
		return "everything"
	case ledger.Host:
		return "host " + s.Host
	case ledger.URL, ledger.Prefix:
		if text = "url "; s.Kind == ledger.Prefix {
			text = "prefix "
		}
		if s.Host == "" {
			return text + shorten(s.Value) + " on every host"
		}
		return text + s.Host + shorten(s.Value)
	case ledger.Tag:
		text = "tag " + shorten(s.Value)
	case ledger.Pattern:
		var terms []string
		for _, c := range s.Conditions {
			terms = append(terms, strings.TrimPrefix(c.Part, ":")+" ~ "+shorten(c.Regexp))
		}
		text = "pattern " + strings.Join(terms, " and ")
	}
	if s.Host != "" {
		text += " on " + s.Host
	}
	return text
}

// shorten makes a client's text fit for a line of a log or a terminal.
func shorten(text string) string {
	const longest = 200
	if len(text) > longest {
		text = strings.ToValidUTF8(text[:longest], "") + "…"
	}
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}, text)
}

func quote(text string) string { return strconv.Quote(shorten(text)) }
