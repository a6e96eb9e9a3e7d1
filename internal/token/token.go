// Package token finds the credentials in a request and checks them.
package token

import (
	"crypto/sha256"
	"crypto/subtle"
	"strings"

	"github.com/terrace-cache/terrace/internal/config"
)

// Bearer returns the token in an Authorization value, or "".
func Bearer(authorization string) string {
	scheme, value, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(value)
}

// Matches reports whether given is the secret, in a time that tells neither
// the secret's bytes nor its length. Nothing matches an empty secret.
func Matches(given string, secret config.Secret) bool {
	if given == "" || secret == "" {
		return false
	}
	a, b := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(secret))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}
