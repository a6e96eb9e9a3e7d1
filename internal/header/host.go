package header

import "strings"

// CanonicalHost spells a Host as keys and purges do: in lower case and without
// the scheme's default port. An empty scheme, as in a purge, which covers both,
// drops either default.
func CanonicalHost(host, scheme string) string {
	host = strings.TrimSuffix(strings.ToLower(host), ":")
	if bare, found := strings.CutSuffix(host, ":80"); found && scheme != "https" {
		return bare
	}
	if bare, found := strings.CutSuffix(host, ":443"); found && scheme != "http" {
		return bare
	}
	return host
}

var hostByte = func() (table [256]bool) {
	for _, c := range "-._~:[]0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ" {
		table[c] = true
	}
	return table
}()

// ValidHost reports whether host is made of what names, addresses and ports
// are made of. It can then neither reach into a key's target nor a header's syntax.
func ValidHost(host string) bool {
	const longest = 253 + len(":65535")
	for i := range len(host) {
		if !hostByte[host[i]] {
			return false
		}
	}
	return host != "" && len(host) <= longest
}
