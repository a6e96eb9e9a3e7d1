package ledger

import (
	"errors"
	"fmt"
)

// The limits of one purge. Past any of them it is refused whole.
const (
	MaxSelectors   = 100_000
	maxRecordBytes = 2 << 20
	// maxPatterns counts selectors of kind Pattern, and maxConditions the conditions of each.
	maxPatterns   = 64
	maxConditions = 8
	// maxRegexpBytes bounds the text of a regular expression, and maxPatternSteps the
	// instructions that those of one pattern compile to.
	maxRegexpBytes  = 4 << 10
	maxPatternSteps = 8 << 10
)

// compile checks p's selectors and returns its patterns.
func compile(p Purge) ([]*pattern, error) {
	if len(p.Selectors) == 0 {
		return nil, errors.New("the purge names nothing")
	}
	if len(p.Selectors) > MaxSelectors {
		return nil, fmt.Errorf("the purge has %d selectors, and the limit is %d: split it", len(p.Selectors), MaxSelectors)
	}
	var patterns []*pattern
	for _, s := range p.Selectors {
		if err := validateSelector(s); err != nil {
			return nil, err
		}
		if s.Kind != Pattern {
			continue
		}
		if len(patterns) == maxPatterns {
			return nil, fmt.Errorf("the purge has more than %d patterns: split it, or use tags", maxPatterns)
		}
		compiled, err := compilePattern(s, p.Soft)
		if err != nil {
			return nil, err
		}
		patterns = append(patterns, compiled)
	}
	return patterns, nil
}

func validateSelector(s Selector) error {
	switch {
	case s.Kind < URL || s.Kind > All:
		return fmt.Errorf("selector kind %d is unknown", s.Kind)
	case s.Kind == URL && s.Value == "":
		return errors.New("a URL has no path")
	case s.Kind == Tag && s.Value == "":
		return errors.New("a tag is empty")
	case s.Kind == Host && s.Host == "":
		return errors.New("a host is empty")
	case s.Kind == Pattern && len(s.Conditions) == 0:
		return errors.New("a pattern has no condition")
	case len(s.Conditions) > maxConditions:
		return fmt.Errorf("a pattern has %d conditions, and the limit is %d", len(s.Conditions), maxConditions)
	}
	return nil
}
