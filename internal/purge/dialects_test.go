package purge

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
)

// translation is one case of testdata/dialects.txt.
type translation struct{ request, want string }

func translations(t testing.TB) (all []translation) {
	data, err := os.ReadFile("testdata/dialects.txt")
	if err != nil {
		t.Fatal(err)
	}
	var lines []string
	for line := range strings.SplitSeq(string(data), "\n") {
		if want, found := strings.CutPrefix(line, "=> "); found {
			all, lines = append(all, translation{strings.TrimSpace(strings.Join(lines, "\n")), want}), nil
		} else if !strings.HasPrefix(line, "#") {
			lines = append(lines, line)
		}
	}
	return all
}

func TestDialects(t *testing.T) {
	for _, c := range translations(t) {
		b := newBench()
		reply := b.send(c.request)
		if cause, refused := strings.CutPrefix(c.want, "400 "); refused {
			logged := fmt.Sprint(b.logs.All()[0].ContextMap()["error"])
			if reply.Status != http.StatusBadRequest || !strings.Contains(logged, cause) || len(b.purges) > 0 {
				t.Errorf("%s\n got %d %s\nwant %s", c.request, reply.Status, reply.Body, c.want)
			}
			continue
		}
		got := fmt.Sprintf("%d %s", reply.Status, reply.Body)
		for _, p := range b.Recent() {
			if got = p.Dialect + ": " + p.Meaning; b.purges[0].Soft {
				got += " (soft)"
			}
		}
		if got != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.request, got, c.want)
		}
	}
}

func TestATypedURLFindsWhatClientsRequest(t *testing.T) {
	for typed, requested := range map[string][]string{
		"https://a.example/a b?q=c d#top": {"/a%20b?q=c%20d"},
		"a.example/café":                  {"/caf%C3%A9", "/caf%c3%a9", "/café"},
		"a.example/caf%c3%a9":             {"/caf%C3%A9", "/caf%c3%a9"},
		"a.example/it's?q=it's":           {"/it's?q=it%27s", "/it's?q=it's"},
		"a.example/a|b?c[]={d}":           {"/a|b?c[]={d}", "/a%7Cb?c[]={d}", "/a%7Cb?c%5B%5D=%7Bd%7D"},
		"a.example/100%":                  {"/100%"},
		"a.example/a/../b/./c?d":          {"/b/c?d", "/a/../b/./c?d"},
	} {
		b := newBench()
		body, _ := json.Marshal(map[string][]string{"urls": {typed}})
		b.send("POST /v1/purge\n\n" + string(body))
		for _, target := range requested {
			if got := values(b.purges[0]); !slices.Contains(got, target) {
				t.Errorf("%q is purged as %q, without %q", typed, got, target)
			}
		}
	}
	for _, distinct := range []string{"/a%2Fb", "/plain?x=1%26y"} {
		for _, form := range spellings(distinct, true) {
			if !strings.EqualFold(form, distinct) {
				t.Errorf("%q is taken for %q", distinct, form)
			}
		}
	}
}

func TestBrowserURL(t *testing.T) {
	for typed, want := range map[string]string{
		" HTTPS://A.Example:443#x ": "https://a.example/",
		"a.example:8080/é?a b":      "http://a.example:8080/%C3%A9?a%20b",
		"http://[::1]:80?x":         "http://[::1]/?x",
		"http://a.example:443":      "http://a.example:443/",
		"https://a.example:80":      "https://a.example:80/",
		"/path":                     "",
		"mailto:x":                  "",
	} {
		if got, err := BrowserURL(typed); err == nil && got.String() != want || (err != nil) != (want == "") {
			t.Errorf("BrowserURL(%q) = %q, %v; want %q", typed, got, err, want)
		}
	}
}

func TestLimits(t *testing.T) {
	list := func(n int, format, separator string) string {
		items := make([]string, n)
		for i := range items {
			items[i] = fmt.Sprintf(format, i)
		}
		return strings.Join(items, separator)
	}
	const api = "POST /v1/purge\n\n"
	for name, c := range map[string]struct {
		request         string
		code, selectors int
	}{
		"many tags in a header":   {"PURGE /\nSurrogate-Key: " + list(2000, "%050d", " "), 200, 2000},
		"many tags in a pattern":  {"PURGE /\nX-Magento-Tags-Pattern: " + list(2000, "((^|,)cat_p_%d(,|$))", "|"), 200, 2000},
		"many tags in one group":  {"BAN /\nX-Cache-Tags: (^|,)(" + list(2000, `post\-%d`, "|") + ")(,|$)", 200, 2000},
		"many URLs":               {api + `{"urls": [` + list(10_000, `"https://a.example/%d"`, ",") + "]}", 200, 10_000},
		"too many tags":           {api + `{"tags": [` + list(100_001, `"%d"`, ",") + "]}", 400, 0},
		"too many patterns":       {api + `{"patterns": [` + list(65, `"/%d+"`, ",") + "]}", 400, 0},
		"too long a true pattern": {"BAN /\nX-Url: " + list(2000, "a%d+", "|"), 400, 0},
		"too long any pattern":    {"BAN /\nX-Url: " + strings.Repeat("a", maxRegexp+1), 400, 0},
		"a list too long to list": {"BAN /\nX-Url: ^/" + strings.Repeat("[a-z]", 100), 200, 1},
		"too large a body":        {api + strings.Repeat(" ", maxBody) + `{"all": true}`, 413, 0},
	} {
		b, selectors := newBench(), 0
		reply := b.send(c.request)
		for _, p := range b.purges {
			selectors += len(p.Selectors)
		}
		if reply.Status != c.code || selectors != c.selectors {
			t.Errorf("%s: %d with %d selectors: %.200s", name, reply.Status, selectors, reply.Body)
		}
	}
}

// FuzzDialects holds every request to a success that purged something, or a refusal that purged nothing.
func FuzzDialects(f *testing.F) {
	for _, c := range translations(f) {
		f.Add(c.request)
	}
	f.Fuzz(func(t *testing.T, text string) {
		b := newBench()
		reply := b.send(text)
		succeeded := reply.Status < 300 && dialectOf(newRequest(parse(text), b.settings.Load())).lookup == nil
		if succeeded != (len(b.purges) == 1) {
			t.Fatalf("%d after %d purges", reply.Status, len(b.purges))
		}
		if reply.Status != http.StatusNoContent && !json.Valid(reply.Body) || !reply.Header.Block().Valid() {
			t.Fatalf("a broken reply: %+v", reply)
		}
		for _, p := range b.Recent() {
			if len(p.Meaning) > 32<<10 || strings.ContainsAny(p.Meaning, "\r\n\x1b") {
				t.Fatalf("unfit for a log: %q", p.Meaning)
			}
		}
	})
}
