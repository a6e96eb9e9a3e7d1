package purge

// The dialects in which the request's own Host and target are the selector.

import (
	"fmt"
	"strings"

	"github.com/terrace-cache/terrace/internal/ledger"
)

// plainPurge is nginx's, MediaWiki's, Shopware's and many others' PURGE of a URL.
func plainPurge(r *request, o *order) error {
	host, err := r.siteAndTarget()
	if err != nil {
		return err
	}
	// Shopware sends the proxy's name, whatever that looks like. One path on
	// every host is a small price; a prefix on every host would not be.
	if host != "" && !r.knows(host) && !strings.HasSuffix(r.Target, "*") {
		host = ""
	}
	o.addURLOrPrefix(host, r.Target)
	// nginx's purge location takes any method, and FOSHttpCache sends it a PURGE.
	if r.settings.underGetPath(r.Target) {
		o.addURLOrPrefix(host, r.settings.withoutGetPath(r.Target))
	}
	return nil
}

func uriBan(r *request, o *order) error {
	host, err := r.siteAndTarget()
	o.addURL(host, r.Target)
	return err
}

func isNginxGet(r *request) bool { return !r.admin && r.settings.underGetPath(r.Target) }

func nginxGet(r *request, o *order) error {
	host, err := r.site()
	o.addURLOrPrefix(host, r.settings.withoutGetPath(r.Target))
	return err
}

func plainBan(r *request, o *order) error {
	// "BAN /" matches every URL, and is also how clients send a selector in a header.
	if r.Target == "/" {
		for _, f := range r.Header {
			if name := strings.ToLower(f.Name); strings.HasPrefix(name, "x-") && !isInnocent(name) {
				return errUnknownSelector(r, f)
			}
		}
	}
	return targetRegexp(r, o)
}

// targetRegexp reads the target as a regular expression. A target cannot begin
// with ^, so a plain path that ends in a wildcard is taken as a prefix.
func targetRegexp(r *request, o *order) error {
	host, err := r.siteAndTarget()
	if err != nil {
		return err
	}
	expr := r.Target
	stem, wild := strings.CutSuffix(expr, ".*")
	glob := false
	if !wild {
		stem, glob = strings.CutSuffix(expr, "*")
	}
	if (wild || glob || expr == "/") && !strings.ContainsAny(stem, `\^$*+()[]{}|`) {
		o.addPrefix(host, stem)
		// As a regular expression, /news/* matches /news too.
		if parent, found := strings.CutSuffix(stem, "/"); glob && found && parent != "" {
			o.addURL(host, parent)
		}
		if !strings.Contains(stem, "?") {
			return nil
		}
	}
	if _, err := parseRegexp(expr); err != nil {
		return err
	}
	// Drupal's wildcards are globs, and Varnish reads them as regular expressions. This covers both.
	if !strings.ContainsAny(expr, `\[`) {
		expr = strings.ReplaceAll(expr, "/*", "(?:/.*)?")
	}
	o.addPattern(host, ledger.Condition{Part: ledger.PartTarget, Regexp: expr})
	return nil
}

// siteAndTarget is site for a dialect that needs the target to be a path.
func (r *request) siteAndTarget() (host string, err error) {
	if !strings.HasPrefix(r.Target, "/") {
		return "", fmt.Errorf("the target %s is not a path", quote(r.Target))
	}
	return r.site()
}
