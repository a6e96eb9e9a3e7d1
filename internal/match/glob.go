// Package match tests hosts, paths and names against the patterns that an
// operator writes. A * stands for any text, the empty one included; no other
// character is special. Matching never allocates and never backtracks.
package match

import "strings"

// Globs is a set of patterns. The empty set matches nothing.
type Globs []glob

// glob holds the literal texts between a pattern's stars.
type glob []string

// NewGlobs compiles patterns, which match with regard to case.
func NewGlobs(patterns []string) Globs {
	var globs Globs
	for _, pattern := range patterns {
		globs = append(globs, strings.Split(pattern, "*"))
	}
	return globs
}

// Match reports whether any pattern matches the whole text.
func (g Globs) Match(text string) bool {
	// No closure: inlined into a caller's iterator, one would be allocated.
	for _, one := range g {
		if one.match(text) {
			return true
		}
	}
	return false
}

func (g glob) match(text string) bool {
	if len(g) == 1 {
		return text == g[0]
	}
	text, found := strings.CutPrefix(text, g[0])
	if !found {
		return false
	}
	if text, found = strings.CutSuffix(text, g[len(g)-1]); !found {
		return false
	}
	for _, literal := range g[1 : len(g)-1] {
		if _, text, found = strings.Cut(text, literal); !found {
			return false
		}
	}
	return true
}
