// Package tags reads the tags that origins put on responses.
//
// Clients disagree on the separator, even within one field, so every list is
// split at both commas and white space, the same way for storing and for
// purging. At worst that purges a little more. Tags are never cut short: a
// response with too many is refused whole.
package tags

import (
	"iter"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
)

// MaxBytes bounds the values of a response's tag fields, taken together.
const MaxBytes = 256 << 10

// form is how a field is read.
type form uint8

const (
	other form = iota
	exact
	anyCase
	// piped is Drupal's, whose purges cannot tell a pipe in a tag from one between tags.
	piped
	groups
	acquiaTags
	// label is a field that purges match, or that names tags, without being a list of the response's own.
	label
)

var fields = []struct {
	name string
	form form
}{
	{"Surrogate-Key", exact},
	{"Cache-Tag", anyCase},
	{"Cache-Tags", piped},
	{"Purge-Cache-Tags", piped},
	{"Edge-Cache-Tag", exact},
	{"X-Cache-Tags", exact},
	{"X-Magento-Tags", exact},
	{"xkey", exact},
	{"Cache-Groups", groups},
	{"X-Acquia-Purge-Tags", acquiaTags},
	{acquiaSite, label},
	{"X-Pool", label},
	{groupInvalidation, label},
}

const acquiaSite = "X-Acquia-Site"

func formOf(name string) form {
	for i := range fields {
		// The first letter settles most names that have the right length.
		if f := &fields[i]; len(f.name) == len(name) && f.name[0]|0x20 == name[0]|0x20 && header.SameName(f.name, name) {
			return f.form
		}
	}
	return other
}

// IsField reports whether a response field serves purging only, so that clients must not see it.
func IsField(name string) bool { return formOf(name) != other }

// Read returns a response's tags, and the extra ones, in the form of
// object.Meta. The strings are new. It fails past MaxBytes.
func Read(h header.List, extra []string) (tags, folded string, ok bool) {
	size, found := 0, len(extra) > 0
	for _, f := range h {
		if formOf(f.Name) != other {
			size += len(f.Value)
			found = true
		}
	}
	if !found || size > MaxBytes {
		return "", "", !found
	}

	var asSent, lower list
	site := h.Get(acquiaSite)
	if site != "" {
		asSent.add(InSite("", site))
	}
	for _, f := range h {
		switch formOf(f.Name) {
		case exact:
			asSent.addAll(f.Value)
		case piped:
			asSent.addAll(f.Value)
			asSent.addPieces(f.Value)
		case anyCase:
			lower.addAll(strings.ToLower(f.Value))
		case acquiaTags:
			asSent.addAll(f.Value)
			asSent.addInSite(f.Value, site)
		case groups:
			for _, tag := range parseGroups(f.Value) {
				asSent.add(tag)
			}
		}
	}
	for _, value := range extra {
		asSent.addAll(value)
	}
	return string(asSent), string(lower), true
}

// IsSeparator reports whether r ends a tag.
func IsSeparator(r rune) bool { return r == ' ' || r == ',' || '\t' <= r && r <= '\r' }

// Split yields the tags in a list.
func Split(value string) iter.Seq[string] { return strings.FieldsFuncSeq(value, IsSeparator) }

// InSite returns the tag that stands for an Acquia tag within one X-Acquia-Site.
// With no tag it stands for the whole site, and with no site for that tag in any site.
func InSite(tag, site string) string { return tag + "@" + Whole(site) }

// list is tags separated by single spaces.
type list []byte

func (l *list) add(tag string) {
	if len(*l) > 0 {
		*l = append(*l, ' ')
	}
	*l = append(*l, tag...)
}

func (l *list) addAll(value string) {
	for tag := range Split(value) {
		l.add(tag)
	}
}

func (l *list) addPieces(value string) {
	for tag := range Split(value) {
		if strings.Contains(tag, "|") {
			l.addAll(strings.ReplaceAll(tag, "|", " "))
		}
	}
}

// addInSite gives up the site, and so lets more purges match, rather than
// repeat a long name past MaxBytes.
func (l *list) addInSite(value, site string) {
	for tag := range Split(value) {
		if len(*l)+3*len(site) > MaxBytes {
			site = ""
		}
		l.add(InSite(tag, site))
	}
}
