package purge

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/net/idna"

	"github.com/terrace-cache/terrace/internal/header"
)

// splitTyped reads a URL as people type it: the scheme and the path may be
// missing, and a bare path is on every host. The host is canonical for keyScheme, which is empty in a purge.
func splitTyped(typed, keyScheme string) (host, target string, err error) {
	rest, _, _ := strings.Cut(strings.TrimSpace(typed), "#")
	if scheme, after, found := strings.Cut(rest, "://"); found && !strings.ContainsAny(scheme, "/?") {
		if !strings.EqualFold(scheme, "http") && !strings.EqualFold(scheme, "https") {
			return "", "", fmt.Errorf("the scheme %s is not http or https", quote(scheme))
		}
		rest = after
	} else if after, found := strings.CutPrefix(rest, "//"); found {
		rest = after
	} else if strings.HasPrefix(rest, "/") {
		return "", rest, nil
	}

	host = rest
	if end := strings.IndexAny(rest, "/?"); end >= 0 {
		host, target = rest[:end], rest[end:]
	}
	if !strings.HasPrefix(target, "/") {
		target = "/" + target
	}
	host = host[strings.LastIndexByte(host, '@')+1:]
	if strings.ContainsFunc(host, func(r rune) bool { return r > unicode.MaxASCII }) {
		name, port, _ := strings.Cut(host, ":")
		if ascii, err := idna.Lookup.ToASCII(name); err == nil {
			host = ascii + ":" + port
		}
	}
	canonical := header.CanonicalHost(host, keyScheme)
	if !header.ValidHost(canonical) || !hasValidPort(canonical) {
		return "", "", fmt.Errorf("%s is not a host name; a URL looks like https://example.com/path", quote(host))
	}
	return canonical, target, nil
}

func hasValidPort(host string) bool {
	if strings.HasPrefix(host, "[") {
		_, host, _ = strings.Cut(host, "]")
	} else if host[0] == ':' {
		return false
	}
	_, port, _ := strings.Cut(host, ":")
	return strings.Trim(port, "0123456789") == ""
}

// URL is what a request names. Its scheme is http or https, and its host is canonical.
type URL struct{ Scheme, Host, Target string }

func (u URL) String() string { return u.Scheme + "://" + u.Host + u.Target }

// BrowserURL returns the URL that a browser requests when typed is in its address bar.
func BrowserURL(typed string) (URL, error) {
	scheme := "http"
	if strings.HasPrefix(strings.ToLower(strings.TrimSpace(typed)), "https://") {
		scheme = "https"
	}
	host, target, err := splitTyped(typed, scheme)
	if err != nil {
		return URL{}, err
	}
	if host == "" {
		return URL{}, fmt.Errorf("%s has no host; a URL looks like https://example.com/path", quote(typed))
	}
	return URL{scheme, host, escape(target, browserPathEscapes, browserQueryEscapes)}, nil
}

func (o *order) addTypedURL(typed string) error {
	host, target, err := splitTyped(typed, "")
	o.addURL(host, target)
	return err
}

func (o *order) addTypedPrefix(typed string) error {
	host, prefix, err := splitTyped(strings.TrimSuffix(strings.TrimSpace(typed), "*"), "")
	o.addPrefix(host, prefix)
	return err
}

func (o *order) addTypedHost(typed string) error {
	host, target, err := splitTyped(typed, "")
	if err == nil && (host == "" || target != "/") {
		err = fmt.Errorf("%s has a path, so it is a prefix and not a host", quote(host+target))
	}
	o.addPrefix(host, "/")
	return err
}

// What browsers escape beyond spaces, controls and non-ASCII, and what only some clients do.
const (
	browserPathEscapes  = "\"<>`{}^"
	browserQueryEscapes = `"<>'`
	strictEscapes       = "\"<>`{}^|\\"
)

// spellings returns the forms in which clients may have requested a target. A
// key holds the target byte for byte, so each form is another object. WordPress,
// for one, writes its escapes in lower case, and browsers theirs in upper case.
func spellings(target string, whole bool) []string {
	browser := escape(target, browserPathEscapes, browserQueryEscapes)
	forms := []string{
		escape(target, "", ""), browser, escape(target, strictEscapes, browserQueryEscapes),
		escape(target, strictEscapes+"[]", strictEscapes+"[]"),
		recaseEscapes(browser, unicode.ToUpper), recaseEscapes(browser, unicode.ToLower),
	}
	if !strings.ContainsFunc(target, func(r rune) bool { return r <= ' ' || r == unicode.MaxASCII }) {
		forms = append(forms, target)
	}
	if whole && strings.Contains(browser, "/.") {
		if u, err := url.ParseRequestURI(browser); err == nil {
			forms = append(forms, new(url.URL).ResolveReference(u).RequestURI())
		}
	}
	slices.Sort(forms)
	return slices.Compact(forms)
}

// escape leaves the escapes that are already there.
func escape(target, inPath, inQuery string) string {
	const hex = "0123456789ABCDEF"
	escaped := make([]byte, 0, len(target))
	special := inPath
	for _, c := range []byte(target) {
		if c == '?' {
			special = inQuery
		}
		if c <= ' ' || c >= unicode.MaxASCII || strings.IndexByte(special, c) >= 0 {
			escaped = append(escaped, '%', hex[c>>4], hex[c&15])
		} else {
			escaped = append(escaped, c)
		}
	}
	return string(escaped)
}

func recaseEscapes(target string, recase func(rune) rune) string {
	b := []byte(target)
	for i := range len(b) - 2 {
		if b[i] == '%' && isHex(b[i+1]) && isHex(b[i+2]) {
			b[i+1], b[i+2] = byte(recase(rune(b[i+1]))), byte(recase(rune(b[i+2])))
		}
	}
	return string(b)
}

func isHex(c byte) bool { return unicode.Is(unicode.ASCII_Hex_Digit, rune(c)) }
