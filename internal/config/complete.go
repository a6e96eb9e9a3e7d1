package config

import (
	"cmp"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const clusterPort = "7946"

// complete brings addresses and paths to their one form, and fills in the defaults that depend on other keys.
func (l *loader) complete() {
	c := l.config
	l.address("listen", &c.Listen)
	l.address("admin.listen", &c.Admin.Listen)
	for _, optional := range []struct {
		key     string
		address *string
	}{{"tls.listen", &c.TLS.Listen}, {"cluster.listen", &c.Cluster.Listen}} {
		if *optional.address != "" {
			l.address(optional.key, optional.address)
		}
	}
	l.completePeers()

	if c.Origin != "" {
		l.origin("origin", &c.Origin)
	}
	for i := range c.Sites {
		l.completeSite(i)
	}

	l.resolvePath("data_dir", &c.DataDir)
	l.resolvePath("tls.cert", &c.TLS.Cert)
	l.resolvePath("tls.key", &c.TLS.Key)
	for i := range c.TLS.Certificates {
		path := element("tls.certificate", i)
		l.resolvePath(path+".cert", &c.TLS.Certificates[i].Cert)
		l.resolvePath(path+".key", &c.TLS.Certificates[i].Key)
	}
	switch word := strings.ToLower(c.Log.Access); word {
	case "stdout", "off":
		c.Log.Access = word
	case "":
		l.fail("log.access", `must be "stdout", "off" or a file`)
	default:
		l.resolvePath("log.access", &c.Log.Access)
	}
	if c.DataDir == "" {
		l.chooseDataDir()
	}
}

func (l *loader) completePeers() {
	c := l.config
	for i := range c.Memcached.Servers {
		l.remote(element("memcached.servers", i), &c.Memcached.Servers[i], "11211")
	}
	// Peers are usually set up alike, so an address with no port has this node's.
	_, port, _ := net.SplitHostPort(c.Cluster.Listen)
	if port == "" || port == "0" {
		port = clusterPort
	}
	for i := range c.Cluster.Join {
		l.remote(element("cluster.join", i), &c.Cluster.Join[i], port)
	}
	if c.Cluster.Advertise != "" {
		l.remote("cluster.advertise", &c.Cluster.Advertise, port)
	}
	// Another port suggests another node on the same host. Such a node is named once its port is bound.
	if c.Cluster.Name == "" && (c.Cluster.Listen == "" || strings.HasSuffix(c.Cluster.Listen, ":"+clusterPort)) {
		host, _ := os.Hostname()
		c.Cluster.Name = cmp.Or(host, "terrace")
	}
}

func (l *loader) completeSite(i int) {
	site, path := &l.config.Sites[i], element("site", i)
	for j := range site.Origins {
		l.origin(element(path+".origins", j), &site.Origins[j])
	}
	l.resolvePath(path+".ca", &site.CA)
	if site.Name == "" && len(site.Hosts) > 0 &&
		!slices.ContainsFunc(l.config.Sites, func(other Site) bool { return other.Name == site.Hosts[0] }) {
		site.Name = site.Hosts[0]
	}
	site.Name = cmp.Or(site.Name, "site-"+strconv.Itoa(i+1))
}

var unsafeInFileName = regexp.MustCompile(`[^a-zA-Z0-9.-]+`)

// chooseDataDir gives each origin and port a folder of its own. Responses are
// keyed by the client's Host, so in a shared folder one origin's pages would
// answer for the next origin that is tried on localhost:8080.
func (l *loader) chooseDataDir() {
	base, err := os.UserCacheDir()
	if err != nil {
		l.fail("data_dir", "must be set, since this user has no cache directory (%v)", err)
		return
	}
	c := l.config
	_, port, _ := net.SplitHostPort(c.Listen)
	name := unsafeInFileName.ReplaceAllString(cmp.Or(c.Origin, "sites"), "_")
	c.DataDir = filepath.Join(base, "terrace", name[:min(len(name), 200)]+"-on-"+port)
	c.defaultDataDir = true
}

func (l *loader) resolvePath(path string, name *string) {
	if *name == "" {
		return
	}
	var err error
	if rest, ok := strings.CutPrefix(*name, "~/"); ok {
		var home string
		home, err = os.UserHomeDir()
		*name = filepath.Join(home, rest)
	} else if !filepath.IsAbs(*name) {
		*name, err = filepath.Abs(filepath.Join(l.baseDir(path), *name))
	}
	l.check(path, err)
}

var hostSyntax = regexp.MustCompile(`^[a-zA-Z0-9._:%-]*$`)

func splitAddress(address string) (host string, port uint64, ok bool) {
	host, digits, err := net.SplitHostPort(address)
	if err == nil {
		port, err = strconv.ParseUint(digits, 10, 16)
	}
	return host, port, err == nil && hostSyntax.MatchString(host)
}

// address checks an address to listen on. A bare port means every interface.
func (l *loader) address(path string, address *string) {
	if _, err := strconv.ParseUint(*address, 10, 16); err == nil {
		*address = ":" + *address
	}
	if _, _, ok := splitAddress(*address); !ok {
		l.fail(path, `%q is not an address such as ":8080" or "127.0.0.1:8080"`, *address)
	}
}

// remote checks the address of another process, and gives it a port if it has none.
func (l *loader) remote(path string, address *string, defaultPort string) {
	written := *address
	if _, _, err := net.SplitHostPort(written); err != nil {
		*address = net.JoinHostPort(strings.Trim(written, "[]"), defaultPort)
	}
	if host, port, ok := splitAddress(*address); !ok || host == "" || port == 0 {
		l.fail(path, `%q is not an address such as "10.0.0.5:%s"`, written, defaultPort)
	}
}

// origin checks an origin's URL. One with a port and no scheme is http, unless the port is 443.
func (l *loader) origin(path string, origin *string) {
	if strings.Contains(*origin, "@") {
		l.fail(path, "an origin's URL cannot hold a user or password; send them with a rule's set_request_headers")
		return
	}
	if host, port, ok := splitAddress(*origin); ok && port != 443 {
		*origin = "http://" + net.JoinHostPort(cmp.Or(host, "127.0.0.1"), strconv.FormatUint(port, 10))
	}
	u, err := url.Parse(*origin)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		l.fail(path, `%q is not a URL such as "http://127.0.0.1:3000" or "https://example.com"`, *origin)
		return
	}
	if _, port, ok := splitAddress(net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "80"))); !ok || port == 0 {
		l.fail(path, "%q has no valid host and port; write an international name in its xn-- form", *origin)
		return
	}
	bare := (&url.URL{Scheme: u.Scheme, Host: u.Host}).String()
	if u.Path != "" && u.Path != "/" || u.RawQuery != "" || u.Fragment != "" {
		l.fail(path, "requests keep their own path and query, so the origin has none: write %q", bare)
	}
	*origin = bare
}
