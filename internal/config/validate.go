package config

import (
	"math/bits"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"
)

// validate checks ranges, and keys against each other. Patterns, header names
// and certificates are checked by the packages that compile them.
func (l *loader) validate() {
	c := l.config
	if c.Origin == "" && len(c.Sites) == 0 {
		l.fail("origin", `not set; give --origin URL, TERRACE_ORIGIN, or a config file with origin = "URL" or a [[site]]`)
	}
	l.name("namespace", c.Namespace)
	if c.ProxyProtocol && len(c.TrustedProxies) == 0 {
		l.fail("proxy_protocol", "needs trusted_proxies, the addresses that may send the PROXY header")
	}
	l.positive("stop_timeout", c.StopTimeout)
	atLeast(l, "memory.size", c.Memory.Size, mib)
	l.validateDisk()
	l.positive("memcached.timeout", c.Memcached.Timeout)
	l.validateCluster()
	l.keys("encryption.keys", c.Encryption.Keys)

	l.oneOf("cache.set_cookie", &c.Cache.SetCookie, setCookieModes...)
	l.oneOf("cache.client_directives", &c.Cache.ClientDirectives, "trusted", "all", "none")
	for i := range c.Compression.Encodings {
		l.oneOf(element("compression.encodings", i), &c.Compression.Encodings[i], "br", "zstd", "gzip")
	}
	atLeast(l, "compression.max_size", c.Compression.MaxSize, c.Compression.MinSize)

	atLeast(l, "clients.max_connections", c.Clients.MaxConnections, 1)
	l.positive("clients.header_timeout", c.Clients.HeaderTimeout)
	l.positive("clients.idle_timeout", c.Clients.IdleTimeout)
	l.positive("clients.stall_timeout", c.Clients.StallTimeout)

	l.positive("purge.ack_timeout", c.Purge.AckTimeout)
	atLeast(l, "purge.ledger_size", c.Purge.LedgerSize, 1)
	l.urlPath("purge.get_path", c.Purge.GetPath)
	if c.Purge.GetPath == "/" {
		l.fail("purge.get_path", `"/" would make every GET a purge; use a path such as "/purge"`)
	}
	l.oneOf("log.level", &c.Log.Level, "debug", "info", "warn", "error")
	l.oneOf("log.format", &c.Log.Format, "auto", "text", "json")

	l.validateListeners()
	l.validateSites()
	l.validateRules()
}

var setCookieModes = []string{"bypass", "strip", "store"}

func (l *loader) validateDisk() {
	d := l.config.Disk
	if d.Size != 0 && d.Size < 256*kib {
		l.fail("disk.size", `must be at least 256KiB, or "0" to turn the tier off, not %s`, d.Size)
	}
	l.positive("disk.checkpoint", d.Checkpoint)
	l.powerOfTwo("disk.block_size", d.BlockSize)
	l.powerOfTwo("disk.bucket_size", d.BucketSize)
	between(l, "disk.region_size", d.RegionSize, d.BlockSize, gib)
	between(l, "disk.clean_regions", d.CleanRegions, 1, 1024)
	between(l, "disk.bighash_percent", d.BigHashPercent, 0, 100)
	if d.BigHashMaxItem >= d.BucketSize {
		l.fail("disk.bighash_max_item", "must be less than disk.bucket_size, which is %s", d.BucketSize)
	}
	between(l, "disk.bloom_bytes", d.BloomBytes, 0, 1024)
	between(l, "disk.workers", d.Workers, 1, 256)
	between(l, "disk.admit_probability", d.AdmitProbability, 0, 1)
}

func (l *loader) validateCluster() {
	c := l.config.Cluster
	if c.Name != "" {
		l.name("cluster.name", c.Name)
	}
	l.keys("cluster.keys", c.Keys)
	l.positive("cluster.forget_after", c.ForgetAfter)
	switch {
	case c.Listen == "" && len(c.Join) > 0:
		l.fail("cluster.join", `needs cluster.listen, such as ":7946"; without it this node would hear of no purges`)
	case c.Listen != "" && !isLoopback(c.Listen) && len(c.Keys) == 0:
		l.fail("cluster.listen", "%q is not loopback, so cluster.keys must be set; make a key with `terrace keygen`", c.Listen)
	}
	if addr, err := netip.ParseAddrPort(c.Advertise); err == nil && addr.Addr().IsUnspecified() {
		l.fail("cluster.advertise", "must be an address at which other nodes reach this one, not %s", addr.Addr())
	}
}

func (l *loader) validateListeners() {
	c := l.config
	if !isLoopback(c.Admin.Listen) && c.Admin.Token == "" {
		l.fail("admin.listen", "%q is not loopback, so admin.token must be set; make one with `terrace keygen`", c.Admin.Listen)
	}
	listeners := c.Listeners()
	for i, a := range listeners {
		for _, b := range listeners[:i] {
			hostA, portA, _ := splitAddress(a.Address)
			hostB, portB, _ := splitAddress(b.Address)
			if portA != 0 && portA == portB && (hostA == hostB || isWildcard(hostA) || isWildcard(hostB)) {
				l.fail(a.Key, "%q uses the same port as %s; give one of them another", a.Address, b.Key)
			}
		}
	}

	if (c.TLS.Cert == "") != (c.TLS.Key == "") {
		l.fail("tls", "cert and key must be set together")
	} else if c.TLS.Listen != "" && c.TLS.Cert == "" && len(c.TLS.Certificates) == 0 {
		l.fail("tls.listen", "needs tls.cert and tls.key, or a [[tls.certificate]]")
	}
	for i, pair := range c.TLS.Certificates {
		if pair.Cert == "" || pair.Key == "" {
			l.fail(element("tls.certificate", i), "needs both cert and key")
		}
	}
}

// Listener is an address that a node listens on, and the key that sets it.
type Listener struct{ Key, Address string }

// Listeners returns those that are turned on.
func (c *Config) Listeners() []Listener {
	all := []Listener{
		{"listen", c.Listen}, {"admin.listen", c.Admin.Listen}, {"tls.listen", c.TLS.Listen}, {"cluster.listen", c.Cluster.Listen},
	}
	return slices.DeleteFunc(all, func(l Listener) bool { return l.Address == "" })
}

func (l *loader) validateSites() {
	c := l.config
	before := len(l.problems)
	l.validateUpstream("upstream", &c.Upstream)
	inheritsProblems := len(l.problems) > before
	names := map[string]bool{"default": c.Origin != ""}
	for i := range c.Sites {
		site, path := &c.Sites[i], element("site", i)
		if len(site.Origins) == 0 {
			l.fail(path, `needs origins, such as ["http://127.0.0.1:3000"]`)
		}
		if names[site.Name] {
			l.fail(path+".name", `%q is taken by another site; the top-level origin is the site "default"`, site.Name)
		}
		names[site.Name] = true
		if !inheritsProblems {
			l.validateUpstream(path, &site.Upstream)
		}
	}
}

func (l *loader) validateUpstream(path string, u *Upstream) {
	if u.HostHeader == "" || !hostSyntax.MatchString(strings.NewReplacer("[", "", "]", "").Replace(u.HostHeader)) {
		l.fail(path+".host_header", `must be "auto", "client", "origin" or a host name, not %q`, u.HostHeader)
	}
	if word := strings.ToLower(u.HostHeader); word == "auto" || word == "client" || word == "origin" {
		u.HostHeader = word
	}
	l.positive(path+".connect_timeout", u.ConnectTimeout)
	l.positive(path+".response_timeout", u.ResponseTimeout)
	l.positive(path+".stall_timeout", u.StallTimeout)
	l.positive(path+".health_interval", u.HealthInterval)
	atLeast(l, path+".max_fetches", u.MaxFetches, 1)
	between(l, path+".retries", u.Retries, 0, 100)
	l.urlPath(path+".health_path", u.HealthPath)
}

func (l *loader) validateRules() {
	for i := range l.config.Rules {
		rule, path := &l.config.Rules[i], element("rule", i)
		if rule.SetCookie != "" {
			l.oneOf(path+".set_cookie", &rule.SetCookie, setCookieModes...)
		}
		if rule.Priority != "" {
			l.oneOf(path+".priority", &rule.Priority, "low", "normal", "high")
		}
	}
}

// oneOf also brings the word to lower case.
func (l *loader) oneOf(path string, word *string, choices ...string) {
	if !slices.Contains(choices, strings.ToLower(*word)) {
		l.fail(path, `must be one of "%s", not %q`, strings.Join(choices, `", "`), *word)
	}
	*word = strings.ToLower(*word)
}

func (l *loader) name(path, name string) {
	if name == "" || len(name) > 128 || strings.ContainsFunc(name, unicode.IsControl) {
		l.fail(path, "must be 1 to 128 bytes of text on one line")
	}
}

func (l *loader) urlPath(path, value string) {
	if value != "" && (value[0] != '/' || strings.ContainsFunc(value, func(r rune) bool { return r <= ' ' || r > '~' })) {
		l.fail(path, `%q is not a path: it must start with "/" and have no spaces`, value)
	}
}

func (l *loader) keys(path string, keys Keys) {
	_, err := keys.Bytes()
	l.check(path, err)
}

func (l *loader) positive(path string, d Duration) { atLeast(l, path, d, Duration(time.Millisecond)) }

func (l *loader) powerOfTwo(path string, s Size) {
	if bits.OnesCount64(uint64(s)) != 1 || s < 512 || s > 256*kib {
		l.fail(path, `must be a power of two from 512B to 256KiB, such as "4KiB", not %s`, s)
	}
}

type number interface{ ~int | ~int64 | ~float64 }

func atLeast[N number](l *loader, path string, n, least N) {
	if n < least {
		l.fail(path, "must be at least %v, not %v", least, n)
	}
}

func between[N number](l *loader, path string, n, least, most N) {
	if within := n >= least && n <= most; !within { // NaN is neither below nor above.
		l.fail(path, "must be from %v to %v, not %v", least, most, n)
	}
}

func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	return strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback()
}

func isWildcard(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }
