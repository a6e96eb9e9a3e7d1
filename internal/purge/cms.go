package purge

// The dialects of content management systems, which put their selectors in headers.

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/internal/tags"
)

var (
	xkeyFields      = []string{"xkey", "xkey-purge", "xkey-softpurge"}
	wordPressFields = []string{"X-Purge-Method", "X-Cache-Tags-Pattern", "X-Cache-Tags"}
	drupalFields    = []string{"Cache-Tags", "Purge-Cache-Tags"}
)

// tagsIn translates a header that is a plain list of tags.
func tagsIn(name string) func(*request, *order) error {
	return func(r *request, o *order) error {
		o.addTags(r.Header.Join(name))
		return nil
	}
}

// regexpIn returns a header that holds a regular expression. Several lines are alternatives.
func regexpIn(h header.List, name string) (expr string, found bool) {
	lines := slices.Collect(h.Values(name))
	return strings.Join(lines, "|"), lines != nil
}

// xkey is sent by Shopware, API Platform and FOSHttpCache. A request with both hard and soft keys is all hard.
func xkey(r *request, o *order) error {
	for _, name := range xkeyFields {
		o.addTags(r.Header.Join(name))
	}
	o.soft = o.soft || !r.hasAny("xkey", "xkey-purge")
	return nil
}

func clearCache(r *request, o *order) error {
	if value := r.Header.Get("Clear-Cache"); !strings.EqualFold(value, "true") && value != "1" {
		return fmt.Errorf("the value of Clear-Cache is %s, not true", quote(value))
	}
	o.addAll()
	return nil
}

func magento(r *request, o *order) error {
	if expr, found := regexpIn(r.Header, "X-Magento-Tags-Pattern"); found {
		if err := o.addTagRegexp("", "X-Magento-Tags", expr, bothEnds); err != nil {
			return err
		}
	}
	if expr, found := regexpIn(r.Header, "X-Pool"); found {
		if _, err := parseRegexp(expr); err != nil {
			return err
		}
		o.addPattern("", ledger.Condition{Part: "X-Pool", Regexp: expr})
	}
	return nil
}

func isWordPress(r *request) bool { return r.hasAny("X-Purge-Method", "X-Cache-Tags-Pattern") }

func wordPress(r *request, o *order) error {
	method := strings.ToLower(cmp.Or(r.Header.Get("X-Purge-Method"), "tags"))
	if !slices.Contains([]string{"default", "exact", "regex", "tags"}, method) {
		return fmt.Errorf("X-Purge-Method is %s, not default, regex or tags", quote(method))
	}
	switch {
	case r.hasAny("X-Cache-Tags-Pattern", "X-Cache-Tags"):
		o.byTags = true
		o.addTags(r.Header.Join("X-Cache-Tags"))
		expr, _ := regexpIn(r.Header, "X-Cache-Tags-Pattern")
		return o.addUnescapedTags("X-Cache-Tags", expr)
	case method == "tags":
		return errors.New("X-Purge-Method is tags, but X-Cache-Tags-Pattern is missing")
	case method == "regex":
		return targetRegexp(r, o)
	}
	host, err := r.siteAndTarget()
	o.addURLOrPrefix(host, r.Target)
	return err
}

// wordPressStyle tells the plugin how its request was read. It gives no count,
// since a purge never visits the objects that it matches.
var wordPressStyle = style{
	onSuccess: func(o *order, receipt status.Receipt) Reply {
		result := "wildcard"
		if o.byTags {
			result = "tags"
		} else if o.selectors[0].Kind == ledger.URL {
			result = "exact"
		}
		reply := jsonReply(http.StatusOK, receipt)
		reply.Header.Add("Cache-Purge-Result", result)
		return reply
	},
}

func drupalTags(r *request, o *order) error {
	for _, name := range drupalFields {
		expr, _ := regexpIn(r.Header, name)
		// A Drupal tag may hold a lone bracket, which must not cost the batch its purge.
		if err := o.addUnescapedTags(name, expr); err != nil && !isTagList(expr) {
			return err
		}
	}
	return nil
}

// isTagList reports whether expr has no operator that tags are not known to hold.
func isTagList(expr string) bool { return !strings.ContainsAny(expr, `\^$*+?(){}`) }

// addUnescapedTags reads tags that were joined into a regular expression as
// they are. What can be read both as a list and as more than one is both.
func (o *order) addUnescapedTags(field, expr string) error {
	if isTagList(expr) || strings.Contains(expr, " ") {
		o.addTags(strings.ReplaceAll(expr, "|", " "))
	}
	if isTagList(expr) && !strings.Contains(expr, "[") {
		return nil
	}
	return o.addTagRegexp("", field, expr, neitherEnd)
}

func acquiaTags(r *request, o *order) error {
	site := r.Header.Get("X-Acquia-Purge")
	for tag := range tags.Split(r.Header.Join("X-Acquia-Purge-Tags")) {
		if site == "" {
			o.addTag("", tag)
			continue
		}
		o.addTag("", tags.InSite(tag, site))
		o.addTag("", tags.InSite(tag, ""))
	}
	return nil
}

func acquiaSite(r *request, o *order) error {
	o.addTag("", tags.InSite("", r.Header.Get("X-Acquia-Purge")))
	return nil
}

func apiPlatform(r *request, o *order) error {
	expr, _ := regexpIn(r.Header, "ApiPlatform-Ban-Regex")
	return o.addTagRegexp("", "Cache-Tags", expr, rightEnd)
}

// fosBan is up to four regular expressions that must all match. It is indexed
// when, hosts apart, only the one for tags or the one for URLs selects anything.
func fosBan(r *request, o *order) error {
	var conditions []ledger.Condition
	hosts := []string{""}
	for _, field := range []struct{ name, part string }{
		{"X-Host", ledger.PartHost}, {"X-Url", ledger.PartTarget}, {"X-Content-Type", "Content-Type"}, {"X-Cache-Tags", "X-Cache-Tags"},
	} {
		expr, _ := regexpIn(r.Header, field.name)
		re, err := parseRegexp(expr)
		if err != nil {
			return fmt.Errorf("%s: %w", field.name, err)
		}
		if field.part == ledger.PartHost {
			if named, ok := re.hosts(); ok {
				hosts = named
				continue
			}
		}
		if !re.matchesAll() {
			conditions = append(conditions, ledger.Condition{Part: field.part, Regexp: expr})
		}
	}
	for _, host := range hosts {
		var err error
		switch {
		case len(conditions) == 0:
			o.addPrefix(host, "/")
		case len(conditions) == 1 && conditions[0].Part == "X-Cache-Tags":
			err = o.addTagRegexp(host, "X-Cache-Tags", conditions[0].Regexp, rightEnd)
		case len(conditions) == 1 && conditions[0].Part == ledger.PartTarget:
			err = o.addTargetRegexp(host, conditions[0].Regexp)
		default:
			o.addPattern(host, conditions...)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
