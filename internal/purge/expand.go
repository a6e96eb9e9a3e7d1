package purge

import (
	"errors"
	"fmt"
	"regexp/syntax"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxRegexp bounds a regular expression as it is sent. What is left of it
// after tags and prefixes are taken out must fit the ledger's smaller bound.
const maxRegexp = 320 << 10

// In the texts of an expansion these stand for ^, $, . and .* or .+. They are
// bytes that UTF-8 never uses, so no literal can be mistaken for one.
const (
	markStart = "\xfc"
	markEnd   = "\xfd"
	markDot   = "\xfe"
	markAny   = "\xff"
)

func hasMark(text string) bool { return !utf8.ValidString(text) }

// expression is a parsed regular expression.
type expression struct {
	tree *syntax.Regexp
	// size is that of the source, and bounds what the expression may expand to.
	size int
}

func parseRegexp(source string) (expression, error) {
	if len(source) > maxRegexp {
		return expression{}, fmt.Errorf("a pattern has %d bytes; the limit is %d", len(source), maxRegexp)
	}
	tree, err := syntax.Parse(source, syntax.Perl)
	if fault, ok := errors.AsType[*syntax.Error](err); ok {
		err = fmt.Errorf("RE2 cannot compile the pattern: %s: %s", fault.Code, quote(fault.Expr))
	}
	return expression{tree, len(source)}, err
}

// expand lists every text that the expression matches, with marks. It fails if
// they are not few, which for a list that a client joined they always are.
func (e expression) expand() ([]string, bool) { return e.expander().expand(e.tree) }

func (e expression) expander() *expander { return &expander{budget: min(256*e.size+4096, 32<<20)} }

// expander spends its budget on the bytes of the texts that it builds.
type expander struct{ budget int }

// perText is the size of a string's header.
const perText = 16

func (x *expander) expand(re *syntax.Regexp) (texts []string, ok bool) {
	switch re.Op {
	case syntax.OpEmptyMatch:
		return []string{""}, true
	case syntax.OpBeginText, syntax.OpBeginLine:
		return []string{markStart}, true
	case syntax.OpEndText, syntax.OpEndLine:
		return []string{markEnd}, true
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		return []string{markDot}, true
	case syntax.OpStar, syntax.OpPlus:
		ofDots := re.Sub[0].Op == syntax.OpAnyChar || re.Sub[0].Op == syntax.OpAnyCharNotNL
		if re.Op == syntax.OpPlus {
			return []string{markDot + markAny}, ofDots
		}
		return []string{markAny}, ofDots
	case syntax.OpCapture:
		return x.expand(re.Sub[0])
	case syntax.OpQuest:
		texts, ok = x.expand(re.Sub[0])
		return append(texts, ""), ok
	case syntax.OpLiteral:
		return x.literal(re)
	case syntax.OpCharClass:
		texts, ok = expandClass(re.Rune)
		x.budget -= perText * len(texts)
		return texts, ok && x.budget >= 0
	case syntax.OpAlternate:
		for _, sub := range re.Sub {
			more, ok := x.expand(sub)
			if !ok {
				return nil, false
			}
			texts = append(texts, more...)
		}
		return texts, true
	case syntax.OpConcat:
		texts = []string{""}
		for _, sub := range re.Sub {
			tails, ok := x.expand(sub)
			if !ok {
				return nil, false
			}
			if texts, ok = x.product(texts, tails); !ok {
				return nil, false
			}
		}
		return texts, true
	}
	return nil, false
}

// literal also meets lists such as a|A, which the parser turns into one letter of any case.
func (x *expander) literal(re *syntax.Regexp) (texts []string, ok bool) {
	// The replacement character also matches bytes that are not UTF-8.
	if slices.Contains(re.Rune, unicode.ReplacementChar) {
		return nil, false
	}
	if re.Flags&syntax.FoldCase == 0 {
		return []string{string(re.Rune)}, true
	}
	if len(re.Rune) > 1 {
		return nil, false
	}
	texts = []string{string(re.Rune)}
	for other := unicode.SimpleFold(re.Rune[0]); other != re.Rune[0]; other = unicode.SimpleFold(other) {
		texts = append(texts, string(other))
	}
	return texts, true
}

func expandClass(ranges []rune) (texts []string, ok bool) {
	const widest = 100
	for pair := range slices.Chunk(ranges, 2) {
		for r := pair[0]; r <= pair[1]; r++ {
			if texts = append(texts, string(r)); len(texts) > widest || r == unicode.ReplacementChar {
				return nil, false
			}
		}
	}
	return texts, len(texts) > 0
}

func (x *expander) product(heads, tails []string) (texts []string, ok bool) {
	for _, head := range heads {
		for _, tail := range tails {
			if x.budget -= len(head) + len(tail) + perText; x.budget < 0 {
				return nil, false
			}
			texts = append(texts, head+tail)
		}
	}
	return texts, true
}

// literalDots takes a dot between two letters or digits for itself, since
// clients put host names and tags in patterns without escaping them.
func literalDots(text string) string {
	if !strings.Contains(text, markDot) {
		return text
	}
	b := []byte(text)
	for i := 1; i < len(b)-1; i++ {
		if b[i] == markDot[0] && isWordByte(b[i-1]) && isWordByte(b[i+1]) {
			b[i] = '.'
		}
	}
	return string(b)
}

func isWordByte(c byte) bool {
	return c == '_' || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
}
