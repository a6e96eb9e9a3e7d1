package proxy

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
)

// isForwarding reports whether a field tells of the client or of the URL that
// it asked for. Origins that speak CGI read an underscore as a hyphen.
func isForwarding(name string) bool {
	const family = "X-Forwarded-"
	if len(name) <= len(family) {
		return header.SameName(name, "Forwarded")
	}
	return (name[1] == '-' || name[1] == '_') && header.SameName(strings.ReplaceAll(name[:len(family)], "_", "-"), family)
}

// rewritten are the forwarding fields that addForwarding writes.
var rewritten = []string{"X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-Host", "Forwarded"}

// believeProxy takes a trusted proxy's word. The scheme and host that it names
// stand for the request's own, in the key as well, so they cannot poison another's.
func (x *exchange) believeProxy() {
	fields := x.r.Header
	x.from.proxied = true
	// A front proxy passes on from its clients what it does not set, so the policy must see the rest.
	for _, field := range fields {
		if isForwarding(field.Name) && !strings.Contains(field.Name, "_") && !slices.ContainsFunc(rewritten, field.Is) {
			x.fields = append(x.fields, field)
		}
	}
	switch scheme := strings.ToLower(fields.ForwardedScheme()); scheme {
	case "http", "ws":
		x.from.scheme = "http"
	case "https", "wss":
		x.from.scheme = "https"
	}
	if host := fields.ForwardedHost(); host != "" {
		x.from.host = host
	}
	for _, hop := range slices.Backward(x.hops()) {
		address, ok := parseHop(hop)
		if !ok {
			break
		}
		if x.from.client = address; !x.Config.TrustedProxies.Contains(address) {
			break
		}
	}
}

// hops lists the addresses that the request has come through, the client's first.
func (x *exchange) hops() []string {
	if hops := slices.Collect(header.Members(x.r.Header.Join("X-Forwarded-For"))); len(hops) > 0 {
		return hops
	}
	return header.ForwardedValues(x.r.Header.Join("Forwarded"), "for")
}

func parseHop(hop string) (netip.Addr, bool) {
	if withPort, err := netip.ParseAddrPort(hop); err == nil {
		return withPort.Addr().Unmap(), true
	}
	address, err := netip.ParseAddr(strings.Trim(hop, "[]"))
	return address.Unmap().WithZone(""), err == nil
}

// addForwarding adds what an origin is told of the request's way to it. A field that a rule has set stays.
func (x *exchange) addForwarding(fields header.List) header.List {
	chain := x.r.Peer.String()
	if x.from.proxied {
		chain = strings.Join(append(x.hops(), chain), ", ")
	}
	told := append(make(header.List, 0, 4),
		header.Field{Name: "X-Forwarded-For", Value: chain},
		header.Field{Name: "X-Forwarded-Proto", Value: x.from.scheme},
		header.Field{Name: "X-Forwarded-Host", Value: x.from.host})
	if x.from.proxied {
		told = x.appendBelieved(told)
	}
	ruled := fields
	for _, field := range told {
		if !ruled.Has(field.Name) {
			fields = append(fields, field)
		}
	}
	fields.Add("Via", via(x.r.Version))
	fields.Add("CDN-Loop", x.proxy.loopMark)
	return fields
}

// appendBelieved appends a trusted proxy's Forwarded field, unless it names
// another scheme or host than the key does.
func (x *exchange) appendBelieved(told header.List) header.List {
	forwarded := x.r.Header.Join("Forwarded")
	differs := slices.ContainsFunc(header.ForwardedValues(forwarded, "proto"), func(scheme string) bool {
		return !header.SameName(scheme, x.from.scheme)
	}) || slices.ContainsFunc(header.ForwardedValues(forwarded, "host"), func(host string) bool {
		return header.CanonicalHost(host, x.from.scheme) != x.from.host
	})
	if forwarded != "" && !differs {
		told.Add("Forwarded", forwarded)
	}
	return told
}

func via(version string) string {
	switch version {
	case "1.0":
		return "1.0 terrace"
	case "2.0":
		return "2 terrace"
	}
	return "1.1 terrace"
}
