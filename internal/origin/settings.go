package origin

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
)

// settings are all that defines one origin of one site. A reload keeps the
// origins whose settings are equal.
type settings struct {
	site, url string
	// address is dialled; name is what a certificate must be valid for.
	address, name string
	secure        bool
	// roots is the content of the CA file, so that a reload notices a new one.
	roots string
	// host is sent as Host: always if fixedHost, else when no client gave one.
	host      string
	fixedHost bool

	connectTimeout, responseTimeout, stallTimeout time.Duration
	maxFetches                                    int
	healthPath                                    string
	healthInterval                                time.Duration
}

func newSettings(site config.Site, address string) (settings, error) {
	u, err := parseURL(address)
	if err != nil {
		return settings{}, err
	}
	defaults := config.Default().Upstream
	s := settings{
		site:            site.Name,
		url:             u.Scheme + "://" + u.Host,
		name:            u.Hostname(),
		secure:          u.Scheme == "https",
		host:            header.CanonicalHost(u.Host, u.Scheme),
		connectTimeout:  cmp.Or(site.ConnectTimeout, defaults.ConnectTimeout).Std(),
		responseTimeout: cmp.Or(site.ResponseTimeout, defaults.ResponseTimeout).Std(),
		stallTimeout:    cmp.Or(site.StallTimeout, defaults.StallTimeout).Std(),
		maxFetches:      cmp.Or(site.MaxFetches, defaults.MaxFetches),
		healthPath:      site.HealthPath,
		healthInterval:  cmp.Or(site.HealthInterval, defaults.HealthInterval).Std(),
	}
	s.address = net.JoinHostPort(s.name, cmp.Or(u.Port(), defaultPorts[u.Scheme]))
	if s.healthPath != "" && (s.healthPath[0] != '/' || !validTarget(s.healthPath)) {
		return settings{}, fmt.Errorf("health_path %q must start with / and have no spaces", s.healthPath)
	}
	if err := s.chooseHost(site); err != nil {
		return settings{}, err
	}
	if site.CA != "" {
		if s.roots, err = readRoots(site.CA); err != nil {
			return settings{}, err
		}
	}
	return s, nil
}

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// parseURL never repeats an address that may hold a password.
func parseURL(address string) (*url.URL, error) {
	if strings.Contains(address, "@") {
		return nil, errors.New("an origin's URL cannot hold a user or password; set Authorization with a rule's set_request_headers")
	}
	u, err := url.Parse(address)
	if err != nil || defaultPorts[u.Scheme] == "" || u.Hostname() == "" || !header.ValidHost(u.Host) {
		return nil, fmt.Errorf("origin %q is not a URL such as http://127.0.0.1:3000 or https://example.com", address)
	}
	if port, err := strconv.ParseUint(cmp.Or(u.Port(), defaultPorts[u.Scheme]), 10, 16); err != nil || port == 0 {
		return nil, fmt.Errorf("origin %q needs a port between 1 and 65535", address)
	}
	if u.Path != "" && u.Path != "/" || u.RawQuery != "" || u.Fragment != "" {
		return nil, fmt.Errorf("origin %q has a path or query, but requests keep their own: write %s://%s", address, u.Scheme, u.Host)
	}
	return u, nil
}

func (s *settings) chooseHost(site config.Site) error {
	switch site.HostHeader {
	case "auto", "":
		s.fixedHost = s.secure
	case "origin":
		s.fixedHost = true
	case "client":
	default:
		if !header.ValidHost(site.HostHeader) {
			return fmt.Errorf(`host_header %q is not "auto", "client", "origin" or a host name`, site.HostHeader)
		}
		s.host, s.fixedHost = site.HostHeader, true
	}
	if s.fixedHost {
		return nil
	}
	// An origin that expects the site's names should get one in health checks too.
	for _, host := range site.Hosts {
		if header.ValidHost(host) {
			s.host = host
			break
		}
	}
	return nil
}

func readRoots(path string) (string, error) {
	pem, err := os.ReadFile(path)
	if err != nil {
		return "", fmt.Errorf("ca: %w", err)
	}
	if !x509.NewCertPool().AppendCertsFromPEM(pem) {
		return "", fmt.Errorf("ca: %s holds no PEM certificate", path)
	}
	return string(pem), nil
}

// tlsConfig returns nil for a plain origin.
func (s *settings) tlsConfig() *tls.Config {
	if !s.secure {
		return nil
	}
	cfg := &tls.Config{
		ServerName:         s.name,
		MinVersion:         tls.VersionTLS12,
		NextProtos:         []string{"http/1.1"},
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
	}
	if s.roots != "" {
		cfg.RootCAs = x509.NewCertPool()
		cfg.RootCAs.AppendCertsFromPEM([]byte(s.roots))
	}
	return cfg
}
