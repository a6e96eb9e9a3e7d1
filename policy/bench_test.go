package policy

import (
	"testing"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/reason"
)

const typicalRules = `
[[rule]]
drop_query = ["utm_*", "fbclid"]
sort_query = true
bypass_cookies = ["wordpress_logged_in_*"]
strip_cookies = ["_ga*"]
key_cookies = ["lang"]
[[rule]]
paths = ["/wp-admin/*", "/cart"]
bypass = true
[[rule]]
hosts = ["*.example.com"]
paths = ["/assets/*", "*.css"]
ttl = "1d"
key_headers = ["X-Device"]
set_response_headers = { X-Frame-Options = "DENY" }
`

func browserRequest(target string, more ...string) Request {
	h := fields("User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/140.0 Safari/537.36" +
		" | Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8" +
		" | Accept-Encoding: gzip, deflate, br, zstd | Accept-Language: en-US,en;q=0.9")
	for _, lines := range more {
		h = append(h, fields(lines)...)
	}
	return Request{Method: "GET", Scheme: "https", Host: "www.example.com", Target: target, Header: h}
}

const lastModified = "Wed, 01 May 2030 12:00:00 GMT"

func typicalResponse(more ...string) Response {
	h := fields(`Server: nginx | Date: Sat, 01 Jun 2030 12:00:00 GMT | Last-Modified: ` + lastModified +
		` | ETag: "5f3a-400" | Cache-Control: max-age=3600 | Accept-Ranges: bytes`)
	for _, lines := range more {
		h = append(h, fields(lines)...)
	}
	return Response{Status: 200, Header: h, Length: 1024, Sent: start.UnixNano(), Received: start.UnixNano()}
}

var hits = []struct {
	name, rules string
	request     Request
	response    Response
	status      int
}{
	{"plain", "", browserRequest("/assets/app.bin"), typicalResponse("Content-Type: application/octet-stream"), 200},
	{"compressed", "", browserRequest("/"), typicalResponse("Content-Type: text/html"), 200},
	{"variant", "", browserRequest("/"), typicalResponse("Vary: Accept-Encoding, Accept-Language"), 200},
	{"digested-variant", "", browserRequest("/", "Cookie: a=1"), typicalResponse("Vary: User-Agent, Cookie"), 200},
	{"reload", "", browserRequest("/", `Cache-Control: max-age=0 | If-None-Match: W/"5f3a-400"`), typicalResponse("Content-Type: text/html"), 304},
	{"forced-reload", "", browserRequest("/", "Cache-Control: no-cache | Pragma: no-cache"), typicalResponse(), 200},
	{"modified-since", "", browserRequest("/", "If-Modified-Since: "+lastModified), typicalResponse(), 304},
	{"ranges", "", browserRequest("/", "Range: bytes=500-,0-9,5-20 | If-Range: "+lastModified), typicalResponse(), 206},
	{"rules", typicalRules, browserRequest("/assets/app.css?v=3"), typicalResponse(), 200},
	{"rules-rekeyed", typicalRules, browserRequest("/assets/App%20.css?v=3&utm_source=a&b", "Cookie: _ga=1; lang=de | X-Device: phone"), typicalResponse(), 200},
}

// hitter returns a function that makes every call that a hit makes.
func hitter(t testing.TB, index int) func() {
	c := &hits[index]
	policy, plan := mustLoad(t, c.rules), new(Plan)
	policy.Plan(plan, c.request)
	m, why := plan.Admit(c.response)
	if why != reason.None {
		t.Fatalf("not stored: %v", why)
	}
	m.Size = c.response.Length
	var key, head []byte
	ranges, now := make([]Range, 0, maxRanges), start.UnixNano()
	return func() {
		WantsRefresh(c.request.Header)
		policy.Plan(plan, c.request)
		if key = append(key[:0], plan.Key...); m.Vary != "" {
			key = plan.AppendVariantKey(key[:0], m.Vary)
		}
		plan.RangeStart()
		if string(key) != m.Key || plan.Judge(&m, 0, now) != Fresh || plan.Answer(&m, ranges).Status != c.status {
			t.Fatal("not the hit that was meant")
		}
		if coding := plan.Coding(&m); coding != "" {
			head = AppendEncodedHead(head[:0], m.Head, coding)
		}
		if c.status == 304 {
			head = AppendNotModifiedHead(head[:0], m.Head)
		}
	}
}

func TestHitsAllocateNothing(t *testing.T) {
	for i := range hits {
		if n := testing.AllocsPerRun(20, hitter(t, i)); n != 0 {
			t.Errorf("%s: %v allocations", hits[i].name, n)
		}
	}
}

func TestMissesAndPassesAllocateLittle(t *testing.T) {
	var plan Plan
	mustLoad(t, "").Plan(&plan, browserRequest("/a"))
	r, head := typicalResponse("Content-Type: text/html"), make([]byte, 0, 1024)
	for name, c := range map[string]struct {
		run  func()
		most float64
	}{
		"Fill":           {func() { plan.Fill(nil) }, 1},
		"Admit":          {func() { plan.Admit(r) }, 3},
		"AppendPassHead": {func() { plan.AppendPassHead(head, r) }, 0},
	} {
		if n := testing.AllocsPerRun(20, c.run); n > c.most {
			t.Errorf("%s: %v allocations, want at most %v", name, n, c.most)
		}
	}
}

func BenchmarkHit(b *testing.B) {
	for i := range hits {
		b.Run(hits[i].name, func(b *testing.B) {
			hit := hitter(b, i)
			b.ReportAllocs()
			for b.Loop() {
				hit()
			}
		})
	}
}

func BenchmarkMiss(b *testing.B) {
	policy, request, r := mustLoad(b, ""), browserRequest("/a"), typicalResponse("Content-Type: text/html")
	var plan Plan
	var m object.Meta
	b.ReportAllocs()
	for b.Loop() {
		policy.Plan(&plan, request)
		plan.Fill(nil)
		m, _ = plan.Admit(r)
		plan.AppendOwnFields(nil, r)
	}
	if m.Key == "" {
		b.Fatal("not stored")
	}
}

func BenchmarkPass(b *testing.B) {
	policy, request, r := mustLoad(b, ""), browserRequest("/a"), typicalResponse()
	r.Header.Set("Cache-Control", "no-store")
	var plan Plan
	var head []byte
	b.ReportAllocs()
	for b.Loop() {
		policy.Plan(&plan, request)
		plan.Fill(nil)
		if _, why := plan.Admit(r); why != reason.NoStore {
			b.Fatalf("got %q", why)
		}
		head = plan.AppendPassHead(head[:0], r)
	}
}
