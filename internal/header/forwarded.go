package header

import "strings"

// ForwardedValues returns each value of one parameter in a Forwarded field (RFC 7239 §4).
func ForwardedValues(forwarded, parameter string) (values []string) {
	for element := range Members(forwarded) {
		for pair := range strings.SplitSeq(element, ";") {
			if name, value, _ := strings.Cut(pair, "="); SameName(Trim(name), parameter) {
				values = append(values, strings.Trim(Trim(value), `"`))
			}
		}
	}
	return values
}

// ForwardedHost returns the host that proxies say the client asked for, or "".
func (l List) ForwardedHost() string { return l.firstForwarded("X-Forwarded-Host", "host") }

// ForwardedScheme returns the scheme that proxies say the client used, or "".
func (l List) ForwardedScheme() string { return l.firstForwarded("X-Forwarded-Proto", "proto") }

func (l List) firstForwarded(field, parameter string) string {
	for member := range Members(l.Get(field)) {
		return member
	}
	if values := ForwardedValues(l.Join("Forwarded"), parameter); len(values) > 0 {
		return values[0]
	}
	return ""
}
