package policy

import (
	"cmp"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/reason"
)

// TestScripts runs the cases in testdata/*.txt. Their lines are:
//
//	== name                                 begins a case
//	| ttl = "1m"                            a line of TOML; a new run of them replaces the config
//	> GET /a [trusted] [body] | Name: v     a request, to http://example.com unless it has a whole URL
//	< 200 [at=N] [took=N] [length=N] | …    a response, N seconds after the start
//	verb arguments => expected              an observation; see observe
//
// A request or response may be followed by " :: " and an observation. {N} is the
// date N seconds after the start, and "-" is nothing.
func TestScripts(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, block := range strings.Split("\n"+string(text), "\n== ")[1:] {
			name, lines, _ := strings.Cut(block, "\n")
			t.Run(strings.TrimSuffix(filepath.Base(file), ".txt")+"/"+name, func(t *testing.T) {
				s := &script{t: t}
				for line := range strings.Lines(lines) {
					s.run(strings.TrimSpace(line))
				}
			})
		}
	}
}

var start = time.Date(2030, 6, 1, 12, 0, 0, 0, time.UTC)

func after(seconds string) int64 {
	d, _ := time.ParseDuration(seconds + "s")
	return start.Add(d).UnixNano()
}

var dateMacro = regexp.MustCompile(`\{-?\d+\}`)

type script struct {
	t        *testing.T
	toml     string
	policy   *Policy
	plan     Plan
	response Response
	stored   *object.Meta
}

func load(t testing.TB, toml string) (*Policy, error) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "terrace.toml")
	if err := os.WriteFile(file, []byte("origin = 'http://127.0.0.1:1'\ndata_dir = 'data'\n"+toml), 0o600); err != nil {
		t.Fatal(err)
	}
	cfg, err := config.Load(config.Sources{File: file})
	if err != nil {
		return nil, err
	}
	return New(cfg)
}

func mustLoad(t testing.TB, toml string) *Policy {
	t.Helper()
	p, err := load(t, toml)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func (s *script) run(line string) {
	if line == "" || line[0] == '#' {
		return
	}
	if toml, found := strings.CutPrefix(line, "| "); found {
		s.toml += toml + "\n"
		return
	}
	if s.policy == nil || s.toml != "" {
		s.policy, s.toml = mustLoad(s.t, s.toml), ""
	}
	observation := dateMacro.ReplaceAllStringFunc(line, func(macro string) string {
		return time.Unix(0, after(strings.Trim(macro, "{}"))).UTC().Format(http.TimeFormat)
	})
	if line[0] == '>' || line[0] == '<' {
		var message string
		message, observation, _ = strings.Cut(observation[2:], " :: ")
		first, rest, _ := strings.Cut(strings.TrimSpace(message), " | ")
		if line[0] == '>' {
			s.request(strings.Fields(first), fields(rest))
		} else {
			s.respond(strings.Fields(first), fields(rest))
		}
		if observation == "" {
			return
		}
	}
	question, want, _ := strings.Cut(observation, " => ")
	words := append(strings.Fields(question), "", "", "")
	request, response := slices.Clone(s.plan.Header), slices.Clone(s.response.Header)
	if got := cmp.Or(s.observe(words[0], words[1:]), "-"); got != want {
		s.t.Errorf("%s\n\tgot: %s", line, got)
	}
	if !slices.Equal(request, s.plan.Header) || !slices.Equal(response, s.response.Header) {
		s.t.Errorf("%s\n\tchanged a header that it was given", line)
	}
}

func fields(text string) (h header.List) {
	for line := range strings.SplitSeq(text, " | ") {
		if name, value, found := strings.Cut(line, ":"); found {
			h.Add(name, header.Trim(value))
		}
	}
	return h
}

func (s *script) request(words []string, h header.List) {
	r := Request{
		Method: words[0], Scheme: "http", Host: "example.com", Target: words[1], Header: h,
		Trusted: WantsRefresh(h) && slices.Contains(words, "trusted"), HasBody: slices.Contains(words, "body"),
	}
	if scheme, rest, whole := strings.Cut(words[1], "://"); whole && words[1][0] != '/' {
		host, path, _ := strings.Cut(rest, "/")
		r.Scheme, r.Host, r.Target = scheme, host, "/"+path
	}
	s.policy.Plan(&s.plan, r)
}

func (s *script) respond(words []string, h header.List) {
	if s.plan.policy == nil {
		s.request([]string{"GET", "/"}, nil)
	}
	options := map[string]string{"at": "0", "took": "0", "length": "-1"}
	for _, word := range words[1:] {
		name, value, _ := strings.Cut(word, "=")
		options[name] = value
	}
	status, _ := strconv.Atoi(words[0])
	length, _ := strconv.ParseInt(options["length"], 10, 64)
	received := after(options["at"])
	s.response = Response{Status: status, Header: h, Length: length, Received: received, Sent: received - (after(options["took"]) - after("0"))}
}

func (s *script) observe(verb string, args []string) string {
	p, m := &s.plan, s.stored
	// The verbs that take a time take that of a soft purge after it.
	now, staleSince := after(args[0]), int64(0)
	if args[1] != "" {
		staleSince = after(args[1])
	}
	switch verb {
	case "key":
		return hideDigests(string(p.Key))
	case "variant":
		return hideDigests(strings.TrimPrefix(string(p.AppendVariantKey(nil, args[0])), string(p.Key)+" vary "))
	case "finds":
		if m.Vary == "" {
			return fmt.Sprint(m.Key == string(p.Key))
		}
		return fmt.Sprint(m.Key == string(p.AppendVariantKey(nil, m.Vary)))
	case "bypass":
		return p.Bypass.String()
	case "rules":
		return strings.Join(p.Rules(), ", ")
	case "plan":
		return named([]string{"refresh", "only-if-cached", "credentials"}, p.Refresh, p.OnlyIfCached, p.Credentials)
	case "pass":
		return showRequest(p.Pass())
	case "fill":
		return showRequest(p.Fill(nil))
	case "validate":
		return showRequest(p.Fill(m))
	case "admit":
		meta, why := p.Admit(s.response)
		meta.ID, meta.Size = object.ID{1}, s.response.Length
		return s.store(meta, why)
	case "freshen":
		meta, why, matches := p.Freshen(m, s.response)
		if !matches {
			return "mismatch"
		}
		if meta.ID != m.ID || meta.Size != m.Size {
			return "another body"
		}
		return s.store(meta, why)
	case "flags":
		return named([]string{"explicit", "validatable", "resumable", "public", "compressible", "immutable"},
			m.Has(object.Explicit), m.Has(object.Validatable), m.Has(object.Resumable), m.Has(object.Public),
			m.Has(object.Compressible), m.Has(object.Immutable))
	case "head":
		return show(m.Head)
	case "vary":
		return m.Vary
	case "subject":
		return strings.TrimSpace(fmt.Sprint(m.Host, " ", m.Target, " ", m.Tags, " ", m.FoldedTags))
	case "priority":
		return fmt.Sprint(m.Priority)
	case "expires":
		return time.Duration(m.Expires - after("0")).String()
	case "own":
		return show(header.Block(p.AppendOwnFields(nil, s.response)))
	case "pass-head":
		return show(header.Block(p.AppendPassHead(nil, s.response)))
	case "304-head":
		return show(header.Block(AppendNotModifiedHead(nil, m.Head)))
	case "encoded-head":
		return show(header.Block(AppendEncodedHead(nil, m.Head, args[0])))
	case "judge":
		return [...]string{"fresh", "stale-ok", "stale-revalidate", "validate", "unusable"}[p.Judge(m, staleSince, now)]
	case "fallback":
		return named([]string{"error"}, p.MayServeOnError(m, staleSince, now))
	case "share":
		return fmt.Sprint(p.MayShare(m))
	case "answer":
		a := p.Answer(m, nil)
		return strings.TrimSuffix(fmt.Sprint(a.Status, a.Ranges), " []")
	case "range-start":
		if first, ok := p.RangeStart(); ok {
			return fmt.Sprint(first)
		}
		return ""
	case "if-range":
		return IfRange(m)
	case "coding":
		return p.Coding(m)
	case "pass-coding":
		return p.PassCoding(s.response)
	case "selector":
		return showSelectors(p.Selector())
	case "invalidates":
		return showSelectors(p.Invalidations(s.response)...)
	case "widen":
		return showSelectors(s.policy.Widen(selector(args))[1:]...)
	case "keys":
		return strings.Join(s.policy.Keys(selector(args)), " ")
	}
	s.t.Fatalf("unknown verb %q", verb)
	return ""
}

// store keeps a storable response, and returns the reason or else its times.
func (s *script) store(m object.Meta, why reason.Reason) string {
	if why != reason.None {
		return why.String()
	}
	if !m.Head.Valid() || !m.Hidden.Valid() {
		s.t.Errorf("malformed heads: %q, %q", m.Head, m.Hidden)
	}
	s.stored = &m
	text := fmt.Sprintf("ttl=%d", m.Lifetime/time.Second)
	for i, d := range []time.Duration{time.Duration(s.response.Received - m.Born), m.StaleWhileRevalidate, m.StaleIfError} {
		if d != 0 {
			text += fmt.Sprintf(" %s=%d", [...]string{"age", "swr", "sie"}[i], d/time.Second)
		}
	}
	return strings.TrimSpace(text + " " + named([]string{"never-stale", "no-cache"}, m.Has(object.NeverStale), m.Has(object.AlwaysValidate)))
}

func named(names []string, set ...bool) string {
	var found []string
	for i, name := range names {
		if set[i] {
			found = append(found, name)
		}
	}
	return strings.Join(found, " ")
}

var digests = regexp.MustCompile(`#[\w-]{43}`)

func hideDigests(key string) string { return digests.ReplaceAllString(key, "#DIGEST") }

// show leaves out a Date that is the start's.
func show(b header.Block) string {
	text := strings.Replace(string(b), "Date: "+start.Format(http.TimeFormat)+"\r\n", "", 1)
	return strings.ReplaceAll(strings.TrimSuffix(text, "\r\n"), "\r\n", " | ")
}

func showRequest(target string, h header.List) string {
	return strings.TrimSuffix(target+" | "+show(h.Block()), " | ")
}

var kindNames = []string{ledger.URL: "url", ledger.Prefix: "prefix", ledger.Tag: "tag"}

func selector(args []string) ledger.Selector {
	return ledger.Selector{Kind: ledger.Kind(slices.Index(kindNames, args[0])), Host: strings.TrimPrefix(args[1], "*"), Value: args[2]}
}

func showSelectors(selectors ...ledger.Selector) string {
	var texts []string
	for _, s := range selectors {
		texts = append(texts, kindNames[s.Kind]+" "+cmp.Or(s.Host, "*")+" "+s.Value)
	}
	return strings.Join(texts, ", ")
}
