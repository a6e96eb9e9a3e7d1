package policy

import (
	"math/rand/v2"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/reason"
)

// list makes a header of names and values, as a parser would deliver it.
func list(pairs ...string) (h header.List) {
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != "" && header.ValidValue(pair[1]) {
			h.Add(pair[0], header.Trim(pair[1]))
		}
	}
	return h
}

func FuzzRestrictionsSurvive(f *testing.F) {
	for _, seed := range []string{"max-age=abc", `a="b`, "no-cache=x", `a="\`, "public;", `private="a"`} {
		f.Add(seed, seed)
	}
	f.Fuzz(func(t *testing.T, before, after string) {
		// Two quotes can make the restriction an argument.
		if strings.Contains(before, `"`) && strings.Contains(after, `"`) || !header.ValidValue(before+after) {
			return
		}
		d := parseCacheControl(list("Cache-Control", before+",no-store, private,no-cache,"+after))
		if !d.noStore || !d.private || !d.noCache {
			t.Errorf("between %q and %q: %+v", before, after, d)
		}
	})
}

func FuzzAdmit(f *testing.F) {
	f.Add("max-age=60, stale-if-error=99999999999", "", "", "5", "Mon, 01 Jan 0001 00:00:00 GMT", "a, B", "max-stale=5")
	f.Add(`private="a"`, "max-age=1, a=(b c)", "max-age=1+2;terrace", "", "", "", "min-fresh")
	var plan Plan
	policy := mustLoad(f, "[[rule]]\nmax_ttl = '20000d'\nstale_while_revalidate = '30000d'")
	f.Fuzz(func(t *testing.T, control, cdn, surrogate, age, date, vary, wishes string) {
		policy.Plan(&plan, Request{Method: "GET", Scheme: "http", Host: "a", Target: "/", Header: list("Cache-Control", wishes), Trusted: true})
		now := start.UnixNano()
		m, why := plan.Admit(Response{Status: 200, Sent: now, Received: now, Header: list(
			"Cache-Control", control, "CDN-Cache-Control", cdn, "Surrogate-Control", surrogate, "Age", age, "Date", date, "Vary", vary, "ETag", `"a"`,
		)})
		if why != reason.None {
			return
		}
		if m.Born > now || m.Expires <= now || min(m.Lifetime, m.StaleWhileRevalidate, m.StaleIfError) < 0 || !m.Head.Valid() || !m.Hidden.Valid() {
			t.Fatalf("unsound: %+v", m)
		}
		if use := plan.Judge(&m, 0, m.Expires); use == Fresh || use == StaleRevalidate {
			t.Errorf("still of use when it expires: %+v", m)
		}
		again, _, matches := plan.Freshen(&m, Response{Status: 304, Sent: now, Received: now})
		if !matches || again.Key != m.Key || again.Flags&^object.Resumable != m.Flags&^object.Resumable {
			t.Errorf("a bare 304 turns %+v into %+v", m, again)
		}
	})
}

func FuzzRanges(f *testing.F) {
	f.Add("bytes=0-1,-5,3-", int64(10))
	f.Add("bytes=99999999999999999999-,-99999999999999999999", int64(1<<48))
	f.Fuzz(func(t *testing.T, field string, size int64) {
		if size <= 0 || size > 1<<48 {
			return
		}
		ranges, _ := resolveRanges(nil, list("Range", field), size)
		if len(ranges) > maxRanges {
			t.Fatalf("%d ranges", len(ranges))
		}
		for i, r := range ranges {
			overlaps := slices.ContainsFunc(ranges[:i], func(o Range) bool { return o.From < r.To && r.From < o.To })
			if r.From < 0 || r.From >= r.To || r.To > size || overlaps {
				t.Fatalf("%q of %d bytes gives %v", field, size, ranges)
			}
		}
	})
}

func FuzzDates(f *testing.F) {
	for _, layout := range []string{http.TimeFormat, "Monday, 02-Jan-06 15:04:05 GMT", time.ANSIC, time.RFC3339} {
		f.Add(start.Format(layout))
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, valid := parseDate(text)
		want, err := http.ParseTime(text)
		if err == nil && (valid && got != want.Unix() || !valid && text == want.UTC().Format(http.TimeFormat)) {
			t.Errorf("%q: got %d (%v), want %d", text, got, valid, want.Unix())
		}
	})
}

// Two requests may share a key only if the origin gets the same from both.
func FuzzKeys(f *testing.F) {
	f.Add("/a", `1" b="2`, "", "", "/a", "1", "2", "")
	f.Add("/a", `1\`, `" c`, "", "/a", `1\"`, "", "")
	f.Add("/a?b&utm_a&a", "1,2", "", "k=1; x=1", "/a?a&b", "1, 2", "", "k=1")
	f.Add(`/a vary a="1" b`, "", "", `k=1" "k=2`, "/a", "1", "", "k=1; k=2")
	const query = "[[rule]]\ndrop_query = ['utm_*']\nsort_query = true\nkey_cookies = ['k']\nstrip_cookies = ['*']\n"
	policies := map[string]*Policy{"a,b": mustLoad(f, query), "": mustLoad(f, query+"key_headers = ['A', 'B']")}
	f.Fuzz(func(t *testing.T, target1, a1, b1, cookie1, target2, a2, b2, cookie2 string) {
		for vary, policy := range policies {
			see := func(target, a, b, cookie string) (key string, sent []string) {
				var plan Plan
				policy.Plan(&plan, Request{Method: "GET", Scheme: "http", Host: "h", Target: target, Header: list("A", a, "B", b, "Cookie", cookie)})
				if plan.Bypass != reason.None {
					return "", nil
				}
				target, h := plan.Fill(nil)
				for _, name := range []string{"A", "B"} {
					sent = append(slices.AppendSeq(sent, header.Members(h.Get(name))), "\n")
				}
				variant := plan.AppendVariantKey(nil, vary)
				if len(variant) > len(plan.Key)+len(" vary")+maxPlainVariant {
					t.Errorf("%q is too long", variant)
				}
				return string(variant), append(sent, target, h.Get("Cookie"))
			}
			key1, sent1 := see(target1, a1, b1, cookie1)
			key2, sent2 := see(target2, a2, b2, cookie2)
			if key1 == key2 && !slices.Equal(sent1, sent2) {
				t.Errorf("%q and %q share the key %q", sent1, sent2, key1)
			}
		}
	})
}

// readings are the steps by which origins get from a target to a resource.
var readings = [8]func(string) string{
	func(p string) string { return p },
	func(p string) string {
		if decoded, err := url.PathUnescape(p); err == nil {
			return decoded
		}
		return p
	},
	path.Clean,
	func(p string) string { return strings.ReplaceAll(p, `\`, "/") },
	func(p string) string {
		segments := strings.Split(p, "/")
		for i := range segments {
			segments[i], _, _ = strings.Cut(segments[i], ";")
		}
		return strings.Join(segments, "/")
	},
	func(p string) string { return p[:strings.IndexAny(p+"?", "?#\x00")] },
	func(p string) string { return strings.ReplaceAll(p, "//", "/") },
	strings.ToLower,
}

const pathRules = "[[rule]]\npaths = ['/a/*']\nbypass = true\n[[rule]]\nname = 'forced'\npaths = ['/s/*']\nttl = '1h'"

// checkReading takes the readings that the octal digits of steps name.
func checkReading(t *testing.T, plan *Plan, steps uint16) {
	bypassed, forced := plan.Bypass != reason.None, slices.Contains(plan.Rules(), "forced")
	read, _, _ := strings.Cut(plan.Target, "?")
	for ; steps > 0; steps /= 8 {
		read = readings[steps%8](read)
	}
	if strings.HasPrefix(read, "/a/") && !bypassed {
		t.Fatalf("%q, read as %q, dodges the bypass", plan.Target, read)
	}
	if !strings.HasPrefix(read+"/", "/s/") && forced {
		t.Fatalf("%q, read as %q, borrows the ttl", plan.Target, read)
	}
}

func TestNoReadingDodgesOrBorrowsARule(t *testing.T) {
	pieces := []string{"/", "/", "a/", "s/", "A", "x", ".", "..", "../", "%2e", "%2F", "%5c", `\`, ";", "%3b", "%25", "%61", "2e", "#", "%"}
	policy, random := mustLoad(t, pathRules), rand.New(rand.NewPCG(1, 2))
	var plan Plan
	for range 30_000 {
		target := [...]string{"/", "/s/"}[random.IntN(2)]
		for range random.IntN(7) {
			target += pieces[random.IntN(len(pieces))]
		}
		policy.Plan(&plan, Request{Method: "GET", Target: target})
		for range 3 {
			checkReading(t, &plan, uint16(random.Uint32()))
		}
	}
}

func FuzzPaths(f *testing.F) {
	for _, seed := range []string{"/s/../a/x", "/%61/x", "/s/..;/a/x", `/s\..\a\x`, "/s/%252e%252e/a/x", "/s/x", "//a/x"} {
		f.Add(seed, uint16(0o12345))
	}
	policy := mustLoad(f, pathRules)
	f.Fuzz(func(t *testing.T, target string, steps uint16) {
		var plan Plan
		policy.Plan(&plan, Request{Method: "GET", Target: target})
		checkReading(t, &plan, steps)
	})
}
