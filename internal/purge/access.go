package purge

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/token"
	"github.com/terrace-cache/terrace/internal/wire"
)

var (
	errNotAllowed = errors.New("the sender is not in purge.allow, and sent no valid purge.token")
	errForwarded  = errors.New("the request was forwarded by an address outside trusted_proxies, and has no valid purge.token")
	errWebPage    = errors.New("a web page of another site may not purge without purge.token")
	errWrongToken = errors.New("the request has no valid admin.token or purge.token")
)

// forwardingFields each tell that the peer speaks for someone else.
var forwardingFields = []string{"X-Forwarded-For", "Forwarded", "X-Real-IP"}

func hasFastlyToken(h header.List, secret config.Secret) bool {
	return token.Matches(h.Get("Fastly-Key"), secret)
}

func hasCloudflareToken(h header.List, secret config.Secret) bool {
	return token.Matches(token.Bearer(h.Get("Authorization")), secret) || token.Matches(h.Get("X-Auth-Key"), secret)
}

// hasToken looks in every header that some client has for a token.
func hasToken(h header.List, secret config.Secret) bool {
	return secret != "" && (hasCloudflareToken(h, secret) || hasFastlyToken(h, secret))
}

// admit returns why the sender of a request on the proxy's port may not purge, or nil.
func (r *request) admit() error {
	if hasToken(r.Header, r.settings.Purge.Token) {
		return nil
	}
	if err := r.settings.checkAddress(r.Request); err != nil {
		return err
	}
	// A browser at an allowed address must not lend it to the pages that it shows.
	site, told := r.Header.Lookup("Sec-Fetch-Site")
	if told && site != "none" && site != "same-origin" || !told && r.Header.Has("Origin") {
		return errWebPage
	}
	return nil
}

// admitOnAdmin is admit for the admin port, which is on loopback if it has no token.
func (r *request) admitOnAdmin(adminToken config.Secret) error {
	purgeToken := r.settings.Purge.Token
	cdnRoute := isFastlyPath(r.Target) || isCloudflarePath(r.Target)
	switch {
	case hasToken(r.Header, adminToken), hasToken(r.Header, purgeToken):
		return nil
	case adminToken != "":
		return errWrongToken
	case cdnRoute && purgeToken != "" && r.hasAny("Authorization", "X-Auth-Key", "Fastly-Key"):
		return errWrongToken
	case r.hasAny(forwardingFields...):
		return r.settings.checkAddress(r.Request)
	}
	return nil
}

// checkAddress returns why a request is not admitted by its address, or nil. A
// proxy writes one forwarding field and passes on the others as its client
// made them up, so every one that is present must name an allowed sender.
func (s *Settings) checkAddress(r *wire.Request) error {
	forwarded := false
	for _, name := range forwardingFields {
		if !r.Header.Has(name) {
			continue
		}
		forwarded = true
		if !s.TrustedProxies.Contains(r.Peer) {
			return errForwarded
		}
		if !s.Purge.Allow.Contains(s.clientIn(r.Header, name)) {
			return errNotAllowed
		}
	}
	if !forwarded && !s.Purge.Allow.Contains(r.Peer) {
		return errNotAllowed
	}
	return nil
}

// clientIn returns the nearest address in a forwarding field that is not a
// trusted proxy's, or the zero one if that is unreadable. Quotes are not
// honoured: a client could open one to swallow what its proxy appends.
func (s *Settings) clientIn(h header.List, name string) (client netip.Addr) {
	for _, hop := range slices.Backward(strings.Split(h.Join(name), ",")) {
		if name == "Forwarded" {
			hop = forwardedParameter(hop, "for")
		}
		if client = parseHop(hop); !s.TrustedProxies.Contains(client) {
			break
		}
	}
	return client
}

// forwardedParameter reads one element of Forwarded (RFC 7239 §4).
func forwardedParameter(element, name string) string {
	for pair := range strings.SplitSeq(element, ";") {
		if key, value, _ := strings.Cut(header.Trim(pair), "="); strings.EqualFold(key, name) {
			return strings.Trim(value, `"`)
		}
	}
	return ""
}

func parseHop(hop string) netip.Addr {
	hop = header.Trim(hop)
	if withPort, err := netip.ParseAddrPort(hop); err == nil {
		return withPort.Addr().WithZone("")
	}
	addr, _ := netip.ParseAddr(strings.Trim(hop, "[]"))
	return addr.WithZone("")
}

// sender names who sent the request, as far as that can be believed.
func (r *request) sender() string {
	peer := r.Peer.Unmap()
	if i := slices.IndexFunc(forwardingFields, r.Header.Has); i >= 0 && r.settings.TrustedProxies.Contains(peer) {
		if client := r.settings.clientIn(r.Header, forwardingFields[i]); client.IsValid() {
			return fmt.Sprintf("%s via %s", client.Unmap(), peer)
		}
	}
	return peer.String()
}
