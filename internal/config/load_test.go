package config

import (
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const withOrigin = "origin = \"http://127.0.0.1:3000\"\n"

func write(t testing.TB, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "terrace.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func mustLoad(t testing.TB, sources Sources) *Config {
	t.Helper()
	cfg, err := Load(sources)
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func load(t testing.TB, text string, environ ...string) *Config {
	t.Helper()
	return mustLoad(t, Sources{File: write(t, text), Environ: environ})
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func wantError(t *testing.T, err error, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got the error %q, want one with %q", err, text)
		}
	}
}

func TestFlagsOverrideVariablesOverrideTheFile(t *testing.T) {
	cfg := mustLoad(t, Sources{
		File: write(t, withOrigin+"listen = ':1'\nnamespace = 'file'\nmemory.size = '1GiB'\ndisk.size = 0\ncache.default_ttl = '1m'"),
		Environ: []string{
			"TERRACE_LISTEN=:2", "TERRACE_MEMORY_SIZE=2g", "TERRACE_HIT_LANE=off", "TERRACE_CACHE_DEFAULT_TTL=",
			"TERRACE_MEMCACHED_SERVERS=a, b:1,[::1]", "TERRACE_PURGE_ALLOW=[]", `TERRACE_TRUSTED_PROXIES=["10.1.2.3/8", "::ffff:192.0.2.1"]`,
		},
		Flags: []Flag{{"--listen", "listen", "3"}},
	})
	equal(t, "listen", cfg.Listen, ":3")
	equal(t, "memory.size", cfg.Memory.Size, 2*gib)
	equal(t, "namespace", cfg.Namespace, "file")
	equal(t, "disk.size", cfg.Disk.Size, 0)
	equal(t, "hit_lane", cfg.HitLane, false)
	equal(t, "a key whose variable is empty", cfg.Cache.DefaultTTL.Std(), time.Minute)
	equal(t, "memcached.servers", cfg.Memcached.Servers, []string{"a:11211", "b:1", "[::1]:11211"})
	equal(t, "purge.allow", cfg.Purge.Allow, Networks{})
	equal(t, "trusted_proxies", cfg.TrustedProxies, Networks{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("192.0.2.1/32")})
}

func TestSitesInheritUpstream(t *testing.T) {
	cfg := load(t, `
[[site]]
hosts = ["a.test"]
origins = ["localhost:3000"]
retries = 0
[[site]]
hosts = ["a.test"]
origins = "HTTPS://b.test/"
[upstream]
retries = 5`, "TERRACE_UPSTREAM_CONNECT_TIMEOUT=1s")
	a, b := cfg.Sites[0], cfg.Sites[1]
	equal(t, "names", []string{a.Name, b.Name}, []string{"a.test", "site-2"})
	equal(t, "origins", slices.Concat(a.Origins, b.Origins), []string{"http://localhost:3000", "https://b.test"})
	equal(t, "retries", []int{a.Retries, b.Retries}, []int{0, 5})
	equal(t, "connect_timeout", a.ConnectTimeout, second)
}

func TestProblemsNameTheirLineAndCause(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{"[memory]\nsise = '1GiB'", ":3: memory.sise: unknown key; did you mean memory.size?"},
		{"\n[memroy]\nsize = '1GiB'", ":3: memroy: unknown key; did you mean memory?"},
		{"Listen = ':80'", ":2: Listen: unknown key; did you mean listen?"},
		{"memory_size = '1GiB'", "did you mean memory.size?"},
		{"[memory]\ndata_dir = '/x'", ":3: memory.data_dir: unknown key; it is a top-level key"},
		{"[cache]\nttl = '1m'", "did you mean rule.ttl?"},
		{"[log]\nzzzzzzzz = 1", "the nearest known key is log."},
		{"[[rule]]\n[[rule]]\n\nttll = '1m'", ":5: rule[2].ttll: unknown key; did you mean rule.ttl?"},
		{"rule = [\n{ttl = '1m'},\n{ttl = 60}]", `:4: rule[2].ttl: "60" needs a unit`},
		{"[rule]\nttl = '1m'", ":2: rule: there can be several, so write each as [[rule]]"},
		{"memory = '1GiB'", ":2: memory: must be a table"},
		{"trusted_proxies = [\n'10.0.0.0/8',\n'proxy']", ":4: trusted_proxies[2]:"},
		{"memory.size = 512MB", ":2: "}, {"memory.size = 512MB", "go in quotes"},
		{"namespace = “x”", "typographic quotes"},
		{"namespace\u00a0= 'x'", "no-break"},
		{"namespace = 'caf\xe9'", ":2: namespace: it has a character in an unknown code page"},
		{"origin = 'http://other'", ":2: "},
		{"purge.token = 1.10", "must be text in quotes"},
		{"memory.size = 512", ":2: memory.size: must be at least 1MiB, not 512B"},
		{"disk.block_size = '4KB'", "power of two"},
		{"disk.admit_probability = nan", "must be from 0 to 1"},
		{"disk.workers = -1", "whole number"},
		{"cache.set_cookie = 'drop'", `must be one of "bypass", "strip", "store"`},
		{"listen = 'http://localhost:80'", "is not an address"},
		{"listen = ':8081'", "uses the same port as listen"},
		{"[admin]\nlisten = ':9000'", ":3: admin.listen: \":9000\" is not loopback, so admin.token must be set"},
		{"[cluster]\nlisten = '0.0.0.0:7946'", "cluster.keys must be set"},
		{"cluster.join = ['peer']", "needs cluster.listen"},
		{"encryption.keys = ['c2hvcnQ=']", "key 1 has 5 bytes, not 32"},
		{"purge.token = 'env:ABSENT'", ":2: purge.token: env:ABSENT is empty or not set"},
		{"purge.token = 'file:absent'", "cannot read the secret"},
		{"tls.listen = ':8443'", "needs tls.cert and tls.key"},
		{"[[tls.certificate]]\ncert = 'a'", ":2: tls.certificate[1]: needs both"},
		{"proxy_protocol = true", "needs trusted_proxies"},
		{"[[site]]\nhosts = ['a']", ":2: site[1]: needs origins"},
		{"[[site]]\norigins = ['http://a/blog']", `:3: site[1].origins[1]: requests keep their own path and query, so the origin has none: write "http://a"`},
		{"[[site]]\norigins = ['example.com']", "is not a URL"},
		{"[[site]]\nname = 'default'\norigins = ['http://a']", "is taken"},
	} {
		_, err := Load(Sources{File: write(t, withOrigin+c.text)})
		wantError(t, err, "terrace.toml:", c.want)
	}
}

func TestProblemsComeTogetherAndAreBounded(t *testing.T) {
	_, err := Load(Sources{
		File: write(t, "hitlane = true"), Environ: []string{"TERRACE_DISK_SIZE=big"}, Flags: []Flag{{"--set", "memory.siez", "1g"}},
	})
	wantError(t, err, "did you mean hit_lane?", "TERRACE_DISK_SIZE: disk.size:", "--set: memory.siez:")

	_, err = Load(Sources{File: write(t, strings.Repeat("[[rule]]\nttl = 'x'\n", 1000))})
	equal(t, "lines", strings.Count(err.Error(), "\n"), maxProblems)
	_, err = Load(Sources{File: "/dev/zero"})
	wantError(t, err, "larger than 4MiB")
}

func TestOnlyMisspeltVariablesAreRefused(t *testing.T) {
	key := string(NewKey())
	load(t, withOrigin+"cluster.keys = ['env:TERRACE_CLUSTER_KEY']",
		"TERRACE_CLUSTER_KEY="+key, "TERRACE_GOSSIP_KEY=x", "TERRACE_LONG=1", "TERRACE_SOAK=10m", "TERRACE_SEED=1", "TERRACE_BINARY=x",
		"TERRACE_PORT=tcp://10.0.0.1:80", "TERRACE_SERVICE_HOST=10.0.0.1", "TERRACE_SERVICE_PORT_HTTP=80", "TERRACE_PORT_80_TCP_ADDR=10.0.0.1",
		"TERRACE_MEMCACHED_PORT=tcp://10.0.0.2:11211", "TERRACE_MEMCACHED_SERVICE_HOST=10.0.0.2", "TERRACE_ADMIN_PORT=tcp://10.0.0.3:8081")

	sources := Sources{File: write(t, withOrigin), Environ: []string{"TERRACE_ENCRYPTION_KEY=" + key}}
	_, err := Load(sources)
	wantError(t, err, "TERRACE_ENCRYPTION_KEY: unknown variable; did you mean TERRACE_ENCRYPTION_KEYS?")
	sources.Reload = true
	mustLoad(t, sources)
}

func TestNoTwoKeysShareAVariable(t *testing.T) {
	keys := map[string]string{fileVariable: "the file"}
	for key := range Default().settings() {
		if other, taken := keys[variableFor(key)]; taken {
			t.Errorf("%s is the variable of both %s and %s", variableFor(key), key, other)
		}
		keys[variableFor(key)] = key
	}
}

func TestSecretsAndPathsResolveFromTheFilesFolder(t *testing.T) {
	file := write(t, withOrigin+"data_dir = 'data'\nadmin.token = 'file:token'\npurge.token = 'env:TOKEN'")
	dir := filepath.Dir(file)
	if err := os.WriteFile(filepath.Join(dir, "token"), []byte("\ufefffrom-file\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	cfg := mustLoad(t, Sources{Environ: []string{"TERRACE_CONFIG=" + file, "TOKEN=from-env", "TERRACE_LOG_ACCESS=access.log"}})
	equal(t, "admin.token", cfg.Admin.Token, "from-file")
	equal(t, "purge.token", cfg.Purge.Token, "from-env")
	equal(t, "data_dir", cfg.DataDir, filepath.Join(dir, "data"))
	working, _ := os.Getwd()
	equal(t, "a path from a variable", cfg.Log.Access, filepath.Join(working, "access.log"))

	admin, err := LoadAdmin(Sources{File: file})
	equal(t, "LoadAdmin's error without the other secrets", err, nil)
	equal(t, "LoadAdmin's token", admin.Token, "from-file")
}

func TestErrorsQuoteNoSecret(t *testing.T) {
	for _, text := range []string{
		"admin.token = hunter2", "admin.token = 'hunter2", `admin.token = "hunter2\n2"`, "admin.token = ['hunter2']",
		"encryption.keys = ['hunter2']", "admin.tokn = 'hunter2'", "[[site]]\norigins = ['http://me:hunter2@host']",
	} {
		if _, err := Load(Sources{File: write(t, withOrigin+text)}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func TestEachOriginHasItsOwnDefaultDataDir(t *testing.T) {
	a, b := load(t, withOrigin), load(t, "origin = 'http://127.0.0.1:3001'")
	if a.DataDir == b.DataDir || a.DataDir != load(t, withOrigin).DataDir {
		t.Errorf("got %s and %s", a.DataDir, b.DataDir)
	}
	equal(t, "the keys that a new origin makes restart", RestartKeys(a, b), nil)
}

func TestRestartKeys(t *testing.T) {
	next := load(t, withOrigin+`
data_dir = "/elsewhere"
trusted_proxies = ["10.0.0.0/8"]
memory.size = "1GiB"
cache.default_ttl = "1m"
cluster = { listen = "127.0.0.1:7946", join = ["127.0.0.1:7947"] }
purge = { token = "new", ledger_size = 10 }
log = { access = "off", level = "warn" }
[[rule]]
bypass = true`)
	equal(t, "keys", RestartKeys(load(t, withOrigin), next), []string{"cluster.listen", "data_dir", "log.level", "memory.size", "purge.ledger_size"})
}

func sample(t testing.TB) string {
	text, err := os.ReadFile("testdata/everything.toml")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	text := sample(t)
	want := load(t, text).TOML()
	encode := func(e encoding.Encoding, text string) string {
		encoded, err := e.NewEncoder().String(text)
		if err != nil {
			t.Fatal(err)
		}
		return encoded
	}
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	for name, saved := range map[string]string{
		"BOM": "\ufeff" + text, "CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"), "Ctrl-Z": crlf + "\x1a",
		"UTF-16LE":         encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), crlf),
		"UTF-16BE":         encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), text),
		"UTF-16LE, no BOM": encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), text),
		"UTF-16BE, no BOM": encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), text),
		"UTF-32LE":         encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), text),
		"UTF-32BE":         encode(utf32.UTF32(utf32.BigEndian, utf32.UseBOM), text),
		"Windows-1252":     encode(charmap.Windows1252, "# Größe – “café”\n"+text),
		"Shift JIS":        encode(japanese.ShiftJIS, "# 設定の表\n"+text),
		"512 mib":          strings.Replace(text, "512MiB", "512 mib", 1),
	} {
		t.Run(name, func(t *testing.T) { equal(t, "the effective config", load(t, saved).TOML(), want) })
	}
}

func TestPrintedConfigHidesSecretsAndLoadsAgain(t *testing.T) {
	environ := []string{"TERRACE_PURGE_TOKEN=env:TOKEN", "TOKEN=secret-from-env"}
	cfg := load(t, sample(t), environ...)
	printed := cfg.TOML()
	for _, secret := range []string{"secret-", string(cfg.Encryption.Keys[0])} {
		if strings.Contains(printed, secret) {
			t.Errorf("%q is in:\n%s", secret, printed)
		}
	}
	equal(t, "masked keys of the original", cfg.Masked(), nil)

	again := load(t, printed, environ[1:]...)
	equal(t, "the second print", again.TOML(), printed)
	equal(t, "a secret by reference", again.Purge.Token, "secret-from-env")
	equal(t, "the upstream of a site", again.Sites[0].Upstream, cfg.Sites[0].Upstream)
	equal(t, "a rule", again.Rules[0], cfg.Rules[0])
	equal(t, "masked keys", again.Masked(), []string{"rule[2].set_request_headers.Authorization", "encryption.keys[1]", "admin.token"})
	if again.Admin.Token == mask {
		t.Error("the mask has become the token")
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(sample(f))
	f.Add(withOrigin + "rule = [{ttl = 0, set_response_headers.a = 1.5}]\ntls.certificate = [{cert = 'a', key = '~/b'}]")
	f.Add("\xff\xfeo\x00=\x001\x00")
	file := write(f, "")
	load := func(t *testing.T, text string) (*Config, error) {
		if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return Load(Sources{File: file})
	}
	f.Fuzz(func(t *testing.T, text string) {
		// A secret's file could be any on this machine.
		if strings.Contains(strings.ReplaceAll(text, "\x00", ""), "file:") {
			return
		}
		cfg, err := load(t, text)
		if err != nil {
			return
		}
		again, err := load(t, cfg.TOML())
		if err != nil {
			t.Fatalf("the printed config does not load: %v\n%s", err, cfg.TOML())
		}
		equal(t, "the second print", again.TOML(), cfg.TOML())
	})
}
