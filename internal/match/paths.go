package match

import (
	"fmt"
	"strings"
)

// Paths is a set of path patterns, such as "/exact", "/prefix/*" or "*.css".
// The empty set matches every path.
type Paths Globs

// NewPaths compiles path patterns.
func NewPaths(patterns []string) (Paths, error) {
	for _, pattern := range patterns {
		switch {
		case !strings.HasPrefix(pattern, "/") && !strings.HasPrefix(pattern, "*"):
			return nil, fmt.Errorf("path %q must start with / or *", pattern)
		case strings.ContainsAny(pattern, "?#"):
			return nil, fmt.Errorf("path %q can never match: the query and fragment are no part of a path", pattern)
		case strings.ContainsFunc(pattern, func(r rune) bool { return r <= ' ' }):
			return nil, fmt.Errorf("path %q has a space or control character; write it as it is sent, such as %%20", pattern)
		}
	}
	return Paths(NewGlobs(patterns)), nil
}

// Match reports whether the target's path, as it was sent, is in the set.
func (p Paths) Match(target string) bool {
	if len(p) == 0 {
		return true
	}
	path, _, _ := strings.Cut(target, "?")
	return Globs(p).Match(path)
}
