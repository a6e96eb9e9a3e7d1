package match

import (
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestHosts(t *testing.T) {
	for _, c := range []struct{ pattern, in, out string }{
		{"Example.com", "example.com example.com:8080 example.com.", "www.example.com example.com.evil.test"},
		{"*.example.com", "a.example.com a.b.example.com:81", "example.com badexample.com"},
		{"example.com:8080", "example.com:8080", "example.com example.com:80"},
		{"example.com:443", "example.com example.com:443", "example.com:8443"},
		{"[::1]", "[::1] [::1]:8080", "[::2]"},
		{"*:81", "a:81", "a"},
		{"*", "a [::1]:5", ""},
	} {
		hosts, err := NewHosts([]string{c.pattern})
		if err != nil {
			t.Fatal(err)
		}
		expect(t, c.pattern, hosts.Match, c.in, c.out)
	}
}

func TestPaths(t *testing.T) {
	for _, c := range []struct{ pattern, in, out string }{
		{"/exact", "/exact /exact?q", "/exact/ /Exact /exactly"},
		{"/prefix/*", "/prefix/ /prefix/a/b", "/prefix /other?/prefix/"},
		{"*.css", "/a.css /a/b.css?v=1", "/a.css/ /a?b.css"},
		{"/a*b*a", "/aba /a-b-b-a", "/a /ab /aa"},
	} {
		paths, err := NewPaths([]string{c.pattern})
		if err != nil {
			t.Fatal(err)
		}
		expect(t, c.pattern, paths.Match, c.in, c.out)
	}
}

func expect(t *testing.T, pattern string, match func(string) bool, in, out string) {
	t.Helper()
	for want, texts := range map[bool]string{true: in, false: out} {
		for text := range strings.FieldsSeq(texts) {
			if match(text) != want {
				t.Errorf("%q against %q: want %v", text, pattern, want)
			}
			if testing.AllocsPerRun(10, func() { match(text) }) != 0 {
				t.Errorf("%q against %q allocates", text, pattern)
			}
		}
	}
}

func TestEmptySets(t *testing.T) {
	if !Hosts(nil).Match("a") || !Paths(nil).Match("/a") || Globs(nil).Match("") {
		t.Error("no hosts and no paths must match all, and no globs nothing")
	}
}

func TestBadPatternsAreRefused(t *testing.T) {
	for _, host := range []string{"", "http://example.com", "example.com/a", "a*.com", "*.", "a:b", "::1", "a b"} {
		if _, err := NewHosts([]string{host}); err == nil {
			t.Errorf("host %q was accepted", host)
		}
	}
	for _, path := range []string{"", "static/*", "/a?b=*", "/a b", "^/a"} {
		if _, err := NewPaths([]string{path}); err == nil {
			t.Errorf("path %q was accepted", path)
		}
	}
}

func FuzzGlobAgreesWithRegexp(f *testing.F) {
	f.Add("a*ab*b", "aabb")
	f.Add("ab*ba", "aba")
	f.Fuzz(func(t *testing.T, pattern, text string) {
		re, err := regexp.Compile("(?s)^" + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + "$")
		if err != nil || !utf8.ValidString(text) {
			return
		}
		if got := NewGlobs([]string{pattern}).Match(text); got != re.MatchString(text) {
			t.Errorf("%q against %q: got %v", text, pattern, got)
		}
	})
}
