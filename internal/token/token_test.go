package token

import (
	"testing"

	"github.com/terrace-cache/terrace/internal/config"
)

func TestBearerTokens(t *testing.T) {
	for _, c := range []struct {
		authorization string
		secret        config.Secret
		want          bool
	}{
		{"Bearer abc", "abc", true},
		{"bearer   abc", "abc", true},
		{"Bearer ABC", "abc", false},
		{"Bearer abcd", "abc", false},
		{"Basic abc", "abc", false},
		{"abc", "abc", false},
		{"Bearer ", "", false},
	} {
		if Matches(Bearer(c.authorization), c.secret) != c.want {
			t.Errorf("%q against %q is not %v", c.authorization, c.secret, c.want)
		}
	}
}
