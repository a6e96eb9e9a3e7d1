package purge

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
)

// The methods that are purges wherever they point.
const (
	methodPurge     = "PURGE"
	methodBan       = "BAN"
	methodPurgeKeys = "PURGEKEYS"
	methodPurgeTags = "PURGETAGS"
	methodURIBan    = "URIBAN"
)

func isPurgeMethod(method string) bool {
	switch method {
	case methodPurge, methodBan, methodPurgeKeys, methodPurgeTags, methodURIBan:
		return true
	}
	return false
}

// dialect is one way to ask for a purge.
type dialect struct {
	name string
	// A dialect takes a request that has one of its methods and one of its
	// selector headers, and for which when holds. An empty one asks nothing.
	methods   []string
	selectors []string
	when      func(*request) bool
	// translate writes down what the request means.
	translate func(*request, *order) error
	// lookup stands in for translate where a client asks a question before it purges.
	lookup func(*request) Reply
	style  style
}

var (
	onPurge = []string{methodPurge}
	onBan   = []string{methodBan}
	onPost  = []string{http.MethodPost}
	onGet   = []string{http.MethodGet}
)

// dialects are tried in order: selector headers, then API paths, then the target itself.
var dialects = []dialect{
	{name: "xkey", methods: []string{methodPurge, methodPurgeKeys}, selectors: xkeyFields, translate: xkey},
	{name: "foshttpcache", methods: []string{methodPurgeTags}, selectors: []string{"X-Cache-Tags"}, translate: tagsIn("X-Cache-Tags")},
	{name: "foshttpcache", methods: onPurge, selectors: []string{"Clear-Cache"}, translate: clearCache},
	{name: "magento", methods: onPurge, selectors: []string{"X-Magento-Tags-Pattern", "X-Pool"}, translate: magento},
	{name: "wordpress", methods: onPurge, selectors: wordPressFields, when: isWordPress, translate: wordPress, style: wordPressStyle},
	{name: "souin", methods: onPurge, selectors: []string{"Surrogate-Key"}, when: isSouin, translate: tagsIn("Surrogate-Key"), style: souinStyle},
	{name: "surrogate-key", methods: onPurge, selectors: []string{"Surrogate-Key"}, translate: tagsIn("Surrogate-Key")},
	{name: "api-platform", methods: onBan, selectors: []string{"ApiPlatform-Ban-Regex"}, translate: apiPlatform},
	{name: "acquia", methods: onBan, selectors: []string{"X-Acquia-Purge-Tags"}, translate: acquiaTags},
	{name: "drupal", methods: onBan, selectors: drupalFields, translate: drupalTags},
	{name: "foshttpcache", methods: onBan, selectors: []string{"X-Host", "X-Url", "X-Content-Type", "X-Cache-Tags"}, translate: fosBan},

	{name: "acquia", methods: onBan, selectors: []string{"X-Acquia-Purge"}, when: at("/site"), translate: acquiaSite},
	{name: "souin", methods: onPurge, when: isSouin, translate: souinKey, style: souinStyle},
	{name: "souin", methods: onPost, when: at(souinBase), translate: souinJSON},
	{name: "api", methods: onPost, when: isAPI, translate: api},
	{name: "nginx", methods: onGet, when: isNginxGet, translate: nginxGet},
	{name: "fastly", when: isFastly, translate: fastly, style: fastlyStyle},
	{name: "cloudflare", methods: onGet, when: isZoneLookup, lookup: zoneLookup, style: cloudflareStyle},
	{name: "cloudflare", when: isCloudflare, translate: cloudflare, style: cloudflareStyle},

	{name: "drupal", methods: []string{methodURIBan}, translate: uriBan},
	{name: "purge", methods: onPurge, translate: plainPurge},
	{name: "ban", methods: onBan, translate: plainBan},
}

var errNoRoute = errors.New("no purge has this method and path")

// unknown takes what no dialect does.
var unknown = dialect{name: "unknown", translate: func(r *request, _ *order) error {
	if isPurgeMethod(r.Method) {
		return fmt.Errorf("this %s has no header that names what to purge", r.Method)
	}
	return errNoRoute
}}

func at(path string) func(*request) bool {
	return func(r *request) bool { return r.path() == path }
}

func dialectOf(r *request) *dialect {
	for i := range dialects {
		d := &dialects[i]
		if (d.methods == nil || slices.Contains(d.methods, r.Method)) &&
			(d.selectors == nil || r.hasAny(d.selectors...)) &&
			(d.when == nil || d.when(r)) {
			return d
		}
	}
	return &unknown
}

// read translates a request, all of it or none.
func (d *dialect) read(r *request) (*order, error) {
	if isPurgeMethod(r.Method) {
		if err := d.checkUnderstood(r); err != nil {
			return nil, err
		}
	}
	o := &order{soft: r.Header.Get("Fastly-Soft-Purge") == "1"}
	if err := d.translate(r, o); err != nil {
		return nil, err
	}
	if len(o.selectors) == 0 {
		return nil, errors.New("the request names nothing to purge")
	}
	return o, nil
}

// checkUnderstood refuses a request that may say more than the dialect reads.
// Taking it for a purge of its target would answer 200 and leave stale pages.
func (d *dialect) checkUnderstood(r *request) error {
	for _, f := range r.Header {
		switch read := slices.ContainsFunc(d.selectors, f.Is); {
		case read && f.Value == "":
			return fmt.Errorf("%s is empty", f.Name)
		case !read && looksLikeSelector(f.Name) && !repeatsHost(r, f):
			return errUnknownSelector(r, f)
		}
	}
	if r.Body != nil {
		if n, _ := r.Body.Read(make([]byte, 1)); n > 0 {
			return fmt.Errorf("a %s with a body is not understood; send JSON to POST /v1/purge on the admin port", r.Method)
		}
	}
	return nil
}

func repeatsHost(r *request, f header.Field) bool {
	return strings.HasSuffix(strings.ToLower(f.Name), "-host") && strings.EqualFold(f.Value, r.Host)
}

func errUnknownSelector(r *request, f header.Field) error {
	return fmt.Errorf("the header %s looks like a selector, but is not understood in this %s", shorten(f.Name), r.Method)
}

// A field's name is judged by its words. Those of credentials and of what
// proxies and tracers add outweigh those of selectors.
var (
	selectorWords = strings.Fields(`ban clear flush group groups host hosts invalidate invalidation keys path paths
		pattern patterns pool prefix prefixes purge regex regexp selector selectors softpurge surrogate tag tags
		uri uris url urls wildcard xkey`)
	innocentWords = strings.Fields(`amzn auth authorization b3 capability datadog envoy forwarded original password
		real request secret signature token trace`)
	innocentEndings = []string{"fastly-soft-purge", "x-acquia-purge", "purge-key"}
)

func looksLikeSelector(name string) bool {
	name = strings.ToLower(name)
	return !isInnocent(name) && (hasWord(name, selectorWords) || strings.HasSuffix(name, "cache-key"))
}

func isInnocent(name string) bool {
	return hasWord(name, innocentWords) ||
		slices.ContainsFunc(innocentEndings, func(ending string) bool { return strings.HasSuffix(name, ending) })
}

func hasWord(name string, words []string) bool {
	parts := strings.FieldsFunc(name, func(r rune) bool { return r == '-' || r == '_' })
	return slices.ContainsFunc(parts, func(part string) bool { return slices.Contains(words, part) })
}
