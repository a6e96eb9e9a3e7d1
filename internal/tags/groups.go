package tags

import (
	"strings"

	"github.com/dunglas/httpsfv"

	"github.com/terrace-cache/terrace/internal/header"
)

const groupInvalidation = "Cache-Group-Invalidation"

var escapeSeparators = strings.NewReplacer(
	" ", "%20", ",", "%2C", "\t", "%09", "\n", "%0A", "\v", "%0B", "\f", "%0C", "\r", "%0D")

// Whole returns the single tag for a name that may hold separators, as a cache group's may.
func Whole(name string) string { return escapeSeparators.Replace(name) }

// InvalidatedGroups returns the tags that Cache-Group-Invalidation names (RFC 9875 §3).
func InvalidatedGroups(h header.List) []string {
	var named []string
	for value := range h.Values(groupInvalidation) {
		named = append(named, parseGroups(strings.Clone(value))...)
	}
	return named
}

// parseGroups reads a Structured Fields list of strings. Anything else is read
// as an ordinary list of tags, since ignoring it would lose purges.
func parseGroups(value string) []string {
	if named, ok := parseStrings(value); ok {
		return named
	}
	var named []string
	for tag := range Split(value) {
		if tag = strings.Trim(tag, `"`); tag != "" {
			named = append(named, tag)
		}
	}
	return named
}

func parseStrings(value string) (named []string, ok bool) {
	members, err := httpsfv.UnmarshalList([]string{value})
	if err != nil {
		return nil, false
	}
	for _, member := range members {
		item, _ := member.(httpsfv.Item)
		name, isString := item.Value.(string)
		if !isString {
			return nil, false
		}
		if name != "" {
			named = append(named, Whole(name))
		}
	}
	return named, true
}
