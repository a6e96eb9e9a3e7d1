package purge

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"unsafe"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest/observer"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/internal/wire"
)

const testToken = "s3cret"

// bench is a Service over a cluster that validates purges and keeps them.
type bench struct {
	*Service
	logs    *observer.ObservedLogs
	purges  []ledger.Purge
	pending []string
	fault   error
}

func testSettings() Settings {
	settings := Settings{
		Purge:          config.Default().Purge,
		TrustedProxies: config.Networks{netip.MustParsePrefix("192.0.2.0/24")},
		KnownHost:      func(host string) bool { return host == "a.example" || host == "b.example" || host == "intranet" },
	}
	settings.Purge.Token, settings.Purge.GetPath = testToken, "/purge"
	return settings
}

func newBench() *bench {
	core, logs := observer.New(zap.InfoLevel)
	b := &bench{logs: logs}
	b.Service = New(b, testSettings(), zap.New(core))
	return b
}

func (b *bench) Purge(ctx context.Context, p ledger.Purge) (status.Receipt, error) {
	if ctx.Err() != nil {
		return status.Receipt{}, ctx.Err()
	}
	if _, err := ledger.Encode(p); err != nil {
		return status.Receipt{}, err
	}
	b.purges = append(b.purges, p)
	receipt := status.Receipt{Status: "ok", ID: "7", Nodes: 1 + len(b.pending), Confirmed: 1, Pending: append([]string{}, b.pending...)}
	if b.fault != nil {
		receipt.Status = "not-durable"
	}
	return receipt, b.fault
}

// parse reads "METHOD target", header lines, and a body after an empty line. The
// Host is a.example and the Peer loopback, unless a line names another.
func parse(text string) *wire.Request {
	head, body, hasBody := strings.Cut(text, "\n\n")
	line, fields, _ := strings.Cut(head, "\n")
	r := &wire.Request{Host: "a.example", Peer: netip.MustParseAddr("127.0.0.1"), Header: header.Block(fields).List()}
	r.Method, r.Target, _ = strings.Cut(line, " ")
	if host, found := r.Header.Lookup("Host"); found {
		r.Host = host
	}
	if peer, err := netip.ParseAddr(r.Header.Get("Peer")); err == nil {
		r.Peer = peer
	}
	r.Header.Del("Host")
	r.Header.Del("Peer")
	if hasBody {
		r.Body, r.Length = strings.NewReader(body), wire.Unknown
	}
	return r
}

// send uses the proxy's port if that claims the request, and otherwise the admin port.
func (b *bench) send(text string) Reply {
	r := parse(text)
	if b.Claims(r) {
		return b.Serve(context.Background(), r)
	}
	return b.ServeAdmin(context.Background(), r, "")
}

func TestClaims(t *testing.T) {
	b := newBench()
	for text, want := range map[string]bool{
		"GET /":                         false,
		"POST /v1/purge":                false,
		"DELETE /a":                     false,
		"GET /souin-api/souin":          false,
		"GET /purged":                   false,
		"POST /purge/a.example/":        false,
		"POST /service/1/purge_all":     false,
		"GET /client/v4/zones":          false,
		"POST /a\nFastly-Key: s3cret":   false,
		"POST /purge/a\nFastly-Key: no": false,
		"POST /service/1/purge_all\nAuthorization: Bearer s3cret": false,
		"GET /client/v4/zones\nFastly-Key: s3cret":                false,

		"PURGE /": true, "BAN /": true, "PURGEKEYS /": true, "PURGETAGS /": true, "URIBAN /": true,
		"GET /purge/a":          true,
		"POST /souin-api/souin": true,
		"POST /service/1/purge_all\nFastly-Key: s3cret":             true,
		"GET /service/1/version\nFastly-Key: s3cret":                true,
		"GET /client/v4/zones\nAuthorization: bearer s3cret":        true,
		"DELETE /client/v4/zones/1/purge_cache\nX-Auth-Key: s3cret": true,
	} {
		if b.Claims(parse(text)) != want {
			t.Errorf("Claims(%q) is not %v", text, want)
		}
	}

	b.Configure(Settings{Purge: config.Default().Purge})
	for _, text := range []string{"GET /purge/a", "POST /service/1/purge_all\nFastly-Key: ", "GET /client/v4/zones\nAuthorization: Bearer "} {
		if b.Claims(parse(text)) {
			t.Errorf("%q is claimed on default settings", text)
		}
	}
}

func TestAnOrdinaryRequestCostsNoAllocation(t *testing.T) {
	b, r := newBench(), parse("GET /service/page\nAccept: */*")
	if n := testing.AllocsPerRun(10, func() { b.Claims(r) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestWhoMayPurge(t *testing.T) {
	for fields, want := range map[string]bool{
		"Peer: 127.0.0.1":                                    true,
		"Peer: ::ffff:127.0.0.1":                             true,
		"Peer: 203.0.113.9":                                  false,
		"Peer: 203.0.113.9\nAuthorization: Bearer s3cret":    true,
		"Peer: 203.0.113.9\nFastly-Key: s3cret":              true,
		"Peer: 203.0.113.9\nAuthorization: Bearer s3cre":     false,
		"Peer: 203.0.113.9\nAuthorization: Basic s3cret":     false,
		"Peer: 203.0.113.9\nX-Forwarded-For: 127.0.0.1":      false,
		"X-Forwarded-For: 127.0.0.1":                         false,
		"X-Forwarded-For: ":                                  false,
		"Forwarded: for=127.0.0.1":                           false,
		"X-Real-IP: 203.0.113.9":                             false,
		"X-Forwarded-For: ::2\nAuthorization: Bearer s3cret": true,

		"Peer: 192.0.2.1": false,
		"Peer: 192.0.2.1\nX-Forwarded-For: 127.0.0.1":                                true,
		"Peer: 192.0.2.1\nX-Forwarded-For: 203.0.113.9, 127.0.0.1:5, 192.0.2.7":      true,
		"Peer: 192.0.2.1\nForwarded: proto=https;For=\"[::1]:4711\"":                 true,
		"Peer: 192.0.2.1\nX-Forwarded-For: 127.0.0.1, 203.0.113.9":                   false,
		"Peer: 192.0.2.1\nX-Forwarded-For: 127.0.0.1\nX-Forwarded-For: 203.0.113.9":  false,
		"Peer: 192.0.2.1\nX-Forwarded-For: 127.0.0.1, unknown":                       false,
		"Peer: 192.0.2.1\nX-Forwarded-For: 127.0.0.1\nForwarded: for=203.0.113.9":    false,
		"Peer: 192.0.2.1\nForwarded: for=127.0.0.1;x=\", for=203.0.113.9;proto=http": false,
	} {
		b, text := newBench(), "PURGE /a\n"+fields
		code := b.send(text).Status
		if b.MayPurge(parse(text)) != want || (len(b.purges) == 1) != want || (code == http.StatusForbidden) == want {
			t.Errorf("%q: got %d and %d purges; admitted should be %v", fields, code, len(b.purges), want)
		}
	}
}

func TestAWebPageCannotBorrowTheBrowsersAddress(t *testing.T) {
	b := newBench()
	for text, want := range map[string]int{
		"GET /purge/*\nSec-Fetch-Site: cross-site":                       403,
		"POST /souin-api/souin\nOrigin: https://other.example\n\n{}":     403,
		"GET /purge/a\nSec-Fetch-Site: none":                             200,
		"PURGE /a\nSec-Fetch-Site: cross-site\nFastly-Key: " + testToken: 200,
	} {
		if got := b.send(text).Status; got != want {
			t.Errorf("%q: got %d, want %d", text, got, want)
		}
	}
}

func TestWhoMayPurgeOnTheAdminPort(t *testing.T) {
	for _, c := range []struct {
		adminToken config.Secret
		request    string
		want       int
	}{
		{"", "POST /v1/purge", 200},
		{"", "POST /v1/purge\nX-Forwarded-For: 203.0.113.9", 403},
		{"", "POST /service/1/purge_all", 200},
		{"", "POST /service/1/purge_all\nFastly-Key: wrong", 403},
		{"root", "POST /v1/purge", 403},
		{"root", "POST /v1/purge\nAuthorization: Bearer wrong", 403},
		{"root", "POST /v1/purge\nAuthorization: Bearer root\nPeer: 203.0.113.9", 200},
		{"root", "POST /v1/purge\nAuthorization: Bearer s3cret", 200},
		{"root", "POST /service/1/purge_all\nFastly-Key: root", 200},
		{"root", "GET /client/v4/zones?name=a.example", 403},
	} {
		got := newBench().ServeAdmin(t.Context(), parse(c.request+"\n\n"+`{"all":true}`), c.adminToken)
		if got.Status != c.want {
			t.Errorf("%q with admin token %q: got %d, want %d", c.request, c.adminToken, got.Status, c.want)
		}
	}
}

func TestReplies(t *testing.T) {
	const receipt = `{"status":"ok","id":"7","nodes":1,"confirmed":1,"pending":[]}`
	for text, want := range map[string]string{
		"PURGE /a":                                                   "200 " + receipt,
		"PURGE /souin-api/souin/flush":                               "204 ",
		"POST /purge/a.example/a":                                    `200 {"id":"7","status":"ok"}`,
		"POST /service/1/purge\nSurrogate-Key: a b":                  `200 {"a":"7","b":"7"}`,
		"POST /service/1/activate":                                   `404 {"detail":"no purge has this method and path","msg":"Not Found"}`,
		"PURGE /a\nxkey: ":                                           `400 {"status":"error","error":"xkey is empty"}`,
		"POST /client/v4/zones/z/purge_cache\n\n{}":                  `400 {"success":false,"errors":[{"code":400,"message":"the request names nothing to purge"}],"messages":[],"result":null}`,
		"POST /client/v4/zones/z/purge_cache\n\n" + `{"tags":["a"]}`: `200 {"success":true,"errors":[],"messages":[],"result":{"id":"z"}}`,
	} {
		reply := newBench().send(text)
		if got := fmt.Sprint(reply.Status, " ", strings.TrimSpace(string(reply.Body))); got != want {
			t.Errorf("%q:\n got %s\nwant %s", text, got, want)
		}
	}
	for text, want := range map[string]string{
		"PURGE /a\nX-Purge-Method: default":                        "exact",
		"PURGE /a/*\nX-Purge-Method: default":                      "wildcard",
		"PURGE /.*\nX-Purge-Method: regex":                         "wildcard",
		"PURGE /\nX-Purge-Method: tags\nX-Cache-Tags-Pattern: p-1": "tags",
	} {
		if got := newBench().send(text).Header.Get("Cache-Purge-Result"); got != want {
			t.Errorf("%q: Cache-Purge-Result is %q, want %q", text, got, want)
		}
	}
}

func TestAPurgeThatIsNotDurableIsNoSuccessInAnyDialect(t *testing.T) {
	b := newBench()
	b.fault = fmt.Errorf("%w: disk full", ledger.ErrNotDurable)
	for _, text := range []string{"PURGE /a", "PURGE /souin-api/souin/flush", "POST /service/1/purge_all", "POST /client/v4/zones/z/purge_cache\n\n" + `{"tags":["a"]}`} {
		if reply := b.send(text); reply.Status != http.StatusServiceUnavailable || !strings.Contains(string(reply.Body), "disk full") {
			t.Errorf("%q: %d %s", text, reply.Status, reply.Body)
		}
	}
	if recent := b.Recent(); len(recent) != 4 || recent[0].Receipt.Status != "not-durable" {
		t.Errorf("recent purges: %+v", recent)
	}
}

func TestAnUnconfirmedPurgeIsLoggedAtTheLevelThatIsNotSampled(t *testing.T) {
	b := newBench()
	b.pending = []string{"edge-3"}
	b.send("PURGE /pending")
	b.fault = ledger.ErrNotDurable
	b.send("PURGE /not-durable")
	count := func(logs *observer.ObservedLogs, level zapcore.Level) int { return logs.FilterLevelExact(level).Len() }
	if count(b.logs.FilterMessage("purge"), zap.InfoLevel) != 2 || count(b.logs, zap.WarnLevel) != 1 || count(b.logs, zap.ErrorLevel) != 1 {
		t.Errorf("logged %v", b.logs.All())
	}
}

func TestAPurgeOutlivesItsSender(t *testing.T) {
	b := newBench()
	ctx, hangUp := context.WithCancel(t.Context())
	hangUp()
	if b.Serve(ctx, parse("PURGE /a")); len(b.purges) != 1 {
		t.Error("the purge was not applied")
	}
}

func TestNothingKeptLiesInTheConnectionsBuffer(t *testing.T) {
	for _, text := range []string{"PURGE /a", "PURGE /\nxkey: a", "BAN /\nX-Url: a+", "PURGE /*\nHost: b.example"} {
		b, buffer := newBench(), []byte(text)
		b.send(unsafe.String(&buffer[0], len(buffer)))
		before := fmt.Sprint(b.purges, b.Recent())
		clear(buffer)
		if after := fmt.Sprint(b.purges, b.Recent()); after != before {
			t.Errorf("%q became %q", before, after)
		}
	}
}

func TestURLsAndPrefixesGoThroughWiden(t *testing.T) {
	b, settings := newBench(), testSettings()
	settings.Widen = func(s ledger.Selector) []ledger.Selector {
		return []ledger.Selector{s, {Kind: s.Kind, Host: s.Host, Value: pathOf(s.Value)}}
	}
	b.Configure(settings)
	b.send("POST /v1/purge\n\n" + `{"urls": ["a.example/a?utm=1", "a.example/a"], "prefixes": ["a.example/b?x"]}`)
	if got, want := values(b.purges[0]), []string{"/a?utm=1", "/a", "/b?x", "/b"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func values(p ledger.Purge) (all []string) {
	for _, s := range p.Selectors {
		all = append(all, s.Value)
	}
	return all
}

func TestTheJournal(t *testing.T) {
	b := newBench()
	b.pending = []string{"edge-3"}
	b.send("PURGE /\nxkey: a\nPeer: 192.0.2.1\nX-Forwarded-For: 203.0.113.9\nAuthorization: Bearer s3cret")
	b.send("POST /v1/purge\n\n" + `{"urls": ["https://user:s3cret@a.example/\u001b[2J\n."]}`)
	b.send("PURGE /\nX-Ban-By: s3cret")
	for range 100 {
		b.send("PURGE /\nPeer: 203.0.113.9\nFastly-Key: s3cret2")
	}

	lines := b.logs.All()
	if f := lines[0].ContextMap(); f["sender"] != "203.0.113.9 via 192.0.2.1" || f["dialect"] != "xkey" || f["meaning"] != "tag a" {
		t.Errorf("logged %v", f)
	}
	if got, want := b.Recent()[0].Meaning, "url a.example/\uFFFD[2J\uFFFD."; got != want {
		t.Errorf("the meaning is %q, want %q", got, want)
	}
	for _, line := range lines {
		if text := fmt.Sprint(line.ContextMap()); strings.Contains(text, testToken) {
			t.Errorf("a secret was logged: %s", text)
		}
	}
	if len(lines) >= 100 {
		t.Errorf("a stranger caused %d log lines", len(lines))
	}
	if counts := b.Counts(); counts[Tally{"purge", "forbidden"}] != 100 || counts[Tally{"xkey", "pending"}] != 1 || counts[Tally{"purge", "malformed"}] != 1 {
		t.Errorf("counts: %v", counts)
	}

	for i := range 2 * recentKept {
		b.send(fmt.Sprint("PURGE /", i))
	}
	if recent := b.Recent(); len(recent) != recentKept || recent[0].Meaning != fmt.Sprint("url a.example/", 2*recentKept-1) {
		t.Errorf("%d recent purges, of which the first is %+v", len(recent), recent[0])
	}
}

func BenchmarkClaims(b *testing.B) {
	s, r := newBench(), parse("GET /products/42\nAccept: */*")
	for b.Loop() {
		s.Claims(r)
	}
}
