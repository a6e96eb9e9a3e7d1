package tags

import (
	"slices"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/internal/header"
)

func lines(text ...string) header.List { return header.Block(strings.Join(text, "\r\n")).List() }

func TestRead(t *testing.T) {
	for _, c := range []struct {
		header       header.List
		extra        []string
		tags, folded string
	}{
		{header: lines("Content-Type: text/html")},
		{header: lines("Surrogate-Key: a  B,c,\td"), tags: "a B c d"},
		{header: lines("Cache-Tag: Post-42,posts", "cache-tag: X"), folded: "post-42 posts x"},
		{header: lines("Cache-Tags: a", "Purge-Cache-Tags: b", "Edge-Cache-Tag: c", "X-Cache-Tags: d", "X-Magento-Tags: e", "XKey: f"), tags: "a b c d e f"},
		{header: lines("X-Pool: blue", `Cache-Group-Invalidation: "a"`)},
		{header: lines("xkey: a"), extra: []string{"b", "c d"}, tags: "a b c d"},
		{header: lines("Cache-Tags: a|b c"), tags: "a|b c a b"},
		{extra: []string{"b"}, tags: "b"},
		{header: lines(`Cache-Groups: "posts";x=1, "two words", "a,b", ""`), tags: "posts two%20words a%2Cb"},
		{header: lines(`Cache-Groups: posts, "news"`), tags: "posts news"},
		{header: lines("X-Acquia-Purge-Tags: 3f2a 9bc1", "X-Acquia-Site: s1"), tags: "@s1 3f2a 9bc1 3f2a@s1 9bc1@s1"},
		{header: lines("X-Acquia-Purge-Tags: 3f2a"), tags: "3f2a 3f2a@"},
	} {
		if tags, folded, ok := Read(c.header, c.extra); tags != c.tags || folded != c.folded || !ok {
			t.Errorf("Read(%v, %q) = %q, %q, %v; want %q, %q", c.header, c.extra, tags, folded, ok, c.tags, c.folded)
		}
	}
}

func TestTagsAreKeptWholeOrRefused(t *testing.T) {
	full := strings.Repeat("abc ", MaxBytes/4-1) + "last"
	if tags, _, ok := Read(lines("xkey: "+full), nil); !ok || tags != full {
		t.Errorf("at the limit: ok is %v, and %d of %d bytes are kept", ok, len(tags), len(full))
	}
	if _, _, ok := Read(lines("xkey: "+full, "Cache-Tag: x"), nil); ok {
		t.Error("one byte past the limit was accepted")
	}
}

func TestALongSiteNameDoesNotMultiply(t *testing.T) {
	h := lines("X-Acquia-Site: "+strings.Repeat("s", 1000), "X-Acquia-Purge-Tags: "+strings.Repeat("3f2a ", 40_000)+"last")
	tags, _, ok := Read(h, nil)
	if !ok || len(tags) > 3*MaxBytes || !strings.HasSuffix(tags, " "+InSite("last", "")) {
		t.Errorf("ok is %v, with %d bytes", ok, len(tags))
	}
}

func TestIsField(t *testing.T) {
	for name, want := range map[string]bool{
		"surrogate-key": true, "XKEY": true, "X-Pool": true, "X-Acquia-Site": true, "Cache-Groups": true,
		"Cache-Control": false, "ETag": false, "": false,
	} {
		if IsField(name) != want {
			t.Errorf("IsField(%q) is not %v", name, want)
		}
	}
}

func TestInvalidatedGroups(t *testing.T) {
	got := InvalidatedGroups(lines(`Cache-Group-Invalidation: "posts", "two words"`, `Cache-Groups: "x"`, `cache-group-invalidation: "News"`))
	if want := []string{"posts", "two%20words", "News"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAnUntaggedResponseCostsNoAllocation(t *testing.T) {
	h := lines("Content-Type: text/html", "Cache-Control: max-age=60", "ETag: x")
	if n := testing.AllocsPerRun(10, func() { Read(h, nil) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzRead(f *testing.F) {
	for _, seed := range []string{"a b,c", `"a b", "c";x`, `("a"), :YQ==:, @1, %"a"`, "\xff, ,", "@", "%", `%"%`, `%"%a`, `"\`, ":", "(", "a;", "-", "?", "1."} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		h := header.List{{Name: "xkey", Value: value}, {Name: "Cache-Groups", Value: value}, {Name: groupInvalidation, Value: value}}
		tags, _, ok := Read(h, nil)
		if !ok {
			return
		}
		stored := slices.Collect(Split(tags))
		if strings.Join(stored, " ") != tags {
			t.Fatalf("%q is not separated by single spaces", tags)
		}
		if purged := append(slices.Collect(Split(value)), InvalidatedGroups(h)...); !slices.Equal(purged, stored) {
			t.Fatalf("stored as %q, but purged as %q", stored, purged)
		}
	})
}
