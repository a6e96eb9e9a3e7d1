package config

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// A row of the reference is: | `key` | default | "restart" if a reload cannot apply it | meaning |
var referenceRow = regexp.MustCompile("(?m)^\\| `([a-z_.]+)` \\|([^|]*)\\|(?:( restart | )\\|)?.+\\|$")

func TestReferenceIsComplete(t *testing.T) {
	page, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	_, reference, _ := strings.Cut(string(page), "\n## Keys\n")
	defaults := Default()
	settings := defaults.settings()
	documented := map[string]bool{}
	for _, row := range referenceRow.FindAllStringSubmatch(reference, -1) {
		key, stated, restart := row[1], strings.TrimSpace(row[2]), strings.TrimSpace(row[3]) != ""
		documented[key] = true
		if !slices.Contains(allKeys(), key) {
			t.Errorf("%s is documented, but is no key", key)
		}
		if restart != needsRestart(key) {
			t.Errorf("%s: the page is wrong on whether it needs a restart", key)
		}
		// A default that the loader works out is described in words.
		if v, ok := settings[key]; ok && (!v.IsZero() || strings.HasPrefix(stated, "`")) {
			if want := "`" + defaults.printValue(v) + "`"; stated != want {
				t.Errorf("%s: the page gives the default %s, but it is %s", key, stated, want)
			}
		}
	}
	for _, key := range allKeys() {
		if name, ok := strings.CutPrefix(key, "site."); !documented[key] && (!ok || !documented["upstream."+name]) {
			t.Errorf("%s is not documented", key)
		}
	}
}
