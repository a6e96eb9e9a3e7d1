package policy

import (
	"os"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/internal/tags"
)

func TestBadRulesAreRefusedByName(t *testing.T) {
	type values = map[string]string
	negative := config.Duration(-1)
	for cause, rule := range map[string]config.Rule{
		"must start with /":        {Paths: []string{"static/*"}},
		"example.com":              {Hosts: []string{"a*.com"}},
		"negative":                 {MaxTTL: &negative},
		"set_cookie":               {SetCookie: "keep"},
		"priority":                 {Priority: "urgent"},
		"drop_query":               {KeepQuery: []string{}},
		"name of a query":          {DropQuery: []string{"a=b"}},
		"name of a cookie":         {KeyCookies: []string{"a; b"}},
		"name of a header":         {BypassHeaders: []string{"X-*"}},
		"cannot read":              {KeyHeaders: []string{"x-forwarded-for"}},
		"tag":                      {Tags: []string{"a b"}},
		"line break":               {SetResponseHeaders: values{"A": "b\r\nC: d"}},
		"set twice":                {SetResponseHeaders: values{"A": "1", "a": "2"}},
		"Content-Encoding header":  {RemoveResponseHeaders: []string{"Content-Encoding"}},
		"Host header":              {SetRequestHeaders: values{"Host": "a"}},
		"only be set to identity":  {SetRequestHeaders: values{"Accept-Encoding": "br"}},
		"Range header can be":      {SetRequestHeaders: values{"Range": "bytes=0-1"}},
		"would never see a change": {SetResponseHeaders: values{"ETag": `"a"`}},
	} {
		cfg := config.Default()
		cfg.Rules = []config.Rule{{}, rule}
		if _, err := New(cfg); err == nil || !strings.HasPrefix(err.Error(), "rule 2: ") || !strings.Contains(err.Error(), cause) {
			t.Errorf("want rule 2 and %q, got %v", cause, err)
		}
	}
}

func TestTooManyTagsAreRefusedWhole(t *testing.T) {
	var plan Plan
	mustLoad(t, "").Plan(&plan, browserRequest("/"))
	r := typicalResponse()
	r.Header.Add("Surrogate-Key", strings.Repeat("t", tags.MaxBytes+1))
	if _, why := plan.Admit(r); why != reason.TooManyTags {
		t.Errorf("got %q", why)
	}
}

// The proxy's strings lie in a connection's buffer, which the next request overwrites.
func TestAdmitKeepsNothingOfItsInput(t *testing.T) {
	buffer := []byte("example.com/a?b|accept|de|tag")
	text := view(buffer)
	var plan Plan
	mustLoad(t, "").Plan(&plan, Request{
		Method: "GET", Scheme: "http", Host: text[:11], Target: text[11:15], Header: header.List{{Name: text[16:22], Value: text[23:25]}},
	})
	m, _ := plan.Admit(Response{Status: 200, Header: header.List{
		{Name: "ETag", Value: text[26:]}, {Name: "Vary", Value: text[16:22]}, {Name: "xkey", Value: text[26:]},
	}})
	selector := plan.Selector()
	clear(buffer)
	clear(plan.Key)
	got := strings.Join([]string{m.Key, m.Host, m.Target, m.Vary, m.Tags, m.Head.Get("ETag"), selector.Host, selector.Value}, "|")
	if want := `http://example.com/a?b vary accept="de"|example.com|/a?b|accept|tag|tag|example.com|/a?b`; got != want {
		t.Errorf("got %q", got)
	}
}

func TestManualExplainsEveryReason(t *testing.T) {
	manual, err := os.ReadFile("../docs/caching.md")
	if err != nil {
		t.Fatal(err)
	}
	for why := reason.None + 1; why < reason.Count; why++ {
		if !strings.Contains(string(manual), "| `"+why.String()+"` |") {
			t.Errorf("docs/caching.md has no row for %q", why)
		}
	}
}
