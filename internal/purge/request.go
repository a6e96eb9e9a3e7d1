package purge

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/wire"
)

// request is a purge request, with the settings under which it arrived.
type request struct {
	*wire.Request
	settings *Settings
	admin    bool
}

func newRequest(r *wire.Request, settings *Settings) *request {
	return &request{Request: r, settings: settings}
}

func pathOf(target string) string {
	path, _, _ := strings.Cut(target, "?")
	return path
}

func (r *request) path() string { return pathOf(r.Target) }

func (r *request) hasAny(names ...string) bool { return slices.ContainsFunc(names, r.Header.Has) }

// host returns the name that a GET would be stored under if it came the same way.
func (r *request) host() string {
	if r.settings.TrustedProxies.Contains(r.Peer) {
		return cmp.Or(r.Header.ForwardedHost(), r.Host)
	}
	return r.Host
}

// site returns the request's host, or "" for every host. Some clients send the
// proxy's own address, which no visitor uses.
func (r *request) site() (string, error) {
	host := header.CanonicalHost(r.host(), "")
	if host != "" && !header.ValidHost(host) {
		return "", fmt.Errorf("the Host %s is not a host name", quote(r.host()))
	}
	if host != "" && !r.knows(host) && looksInternal(host) {
		return "", nil
	}
	return host, nil
}

func (r *request) knows(host string) bool {
	return r.settings.KnownHost == nil || r.settings.KnownHost(host)
}

// looksInternal reports whether host is the kind of name by which an application reaches its proxy.
func looksInternal(host string) bool {
	name, _, _ := strings.Cut(host, ":")
	if _, err := netip.ParseAddr(name); err == nil {
		return true
	}
	dot := strings.LastIndexByte(name, '.')
	return dot < 0 || slices.Contains(internalDomains, name[dot+1:])
}

var internalDomains = []string{"internal", "local", "localhost", "localdomain", "lan", "svc", "consul"}
