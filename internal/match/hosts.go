package match

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
)

// Hosts is a set of host patterns: "example.com", "*.example.com" (any
// subdomain, at any depth) or "*", each with an optional port. The empty set
// matches every host.
type Hosts []hostPattern

type hostPattern struct {
	name glob
	port string
}

// NewHosts compiles host patterns.
func NewHosts(patterns []string) (Hosts, error) {
	var hosts Hosts
	for _, pattern := range patterns {
		name, port := splitPort(strings.ToLower(pattern))
		if (name != "*" || strings.Contains(pattern, ".")) && !validName(strings.TrimPrefix(name, "*.")) {
			return nil, fmt.Errorf("host %q is not like example.com, *.example.com or *", pattern)
		}
		if _, err := strconv.ParseUint(port, 10, 16); port != "" && err != nil {
			return nil, fmt.Errorf("host %q is not a name with an optional port, such as example.com:8080", pattern)
		}
		hosts = append(hosts, hostPattern{strings.Split(name, "*"), port})
	}
	return hosts, nil
}

func validName(name string) bool {
	return header.ValidHost(name) && (name[0] == '[' || !strings.Contains(name, ":"))
}

// Match reports whether a canonical host is in the set. Its port counts only
// for a pattern that has one; a host without a port is on 80 or 443.
func (h Hosts) Match(host string) bool {
	if len(h) == 0 {
		return true
	}
	name, port := splitPort(host)
	for _, p := range h {
		samePort := p.port == "" || p.port == port || port == "" && (p.port == "80" || p.port == "443")
		if samePort && p.name.match(name) {
			return true
		}
	}
	return false
}

// splitPort also drops the dot that may close a name, as origins do.
func splitPort(host string) (name, port string) {
	if colon := strings.LastIndexByte(host, ':'); colon >= 0 && !strings.HasSuffix(host, "]") {
		host, port = host[:colon], host[colon+1:]
	}
	return strings.TrimSuffix(host, "."), port
}
