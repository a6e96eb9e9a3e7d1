package admin

import (
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/terrace-cache/terrace/internal/token"
)

// contentPolicy lets the dashboard load its own files and call this API, and nothing else.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

func protectiveHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentPolicy)
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "same-origin")
		h.Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}

// refuseRebinding stops a page whose own name has been made to resolve to this
// port: its requests carry that name. With a token any name is safe, since no
// browser sends a bearer token unasked.
func (h *Handler) refuseRebinding(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if *h.token.Load() == "" && !h.isOwnName(r.Host) {
			fail(w, http.StatusForbidden, "without admin.token, the admin port answers only to localhost or an IP address")
			return
		}
		next.ServeHTTP(w, r)
	})
}

func (h *Handler) isOwnName(host string) bool {
	name := (&url.URL{Host: host}).Hostname()
	_, err := netip.ParseAddr(name)
	return err == nil || name == "" || strings.EqualFold(name, "localhost") || strings.EqualFold(name, h.listenName)
}

// refuseCrossSite covers GET too, unlike http.CrossOriginProtection, because
// an image tag could otherwise start a profile.
func refuseCrossSite(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if isCrossSite(r) {
			fail(w, http.StatusForbidden, "a web page of another origin may not use the admin API")
			return
		}
		next.ServeHTTP(w, r)
	})
}

func isCrossSite(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	// Browsers send Sec-Fetch-Site only to loopback and over TLS, and old ones never.
	for _, name := range []string{"Origin", "Referer"} {
		if page := r.Header.Get(name); page != "" {
			from, err := url.Parse(page)
			return err != nil || from.Host == "" || !strings.EqualFold(from.Host, r.Host)
		}
	}
	return false
}

func (h *Handler) requireToken(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		secret := *h.token.Load()
		if secret != "" && !token.Matches(token.Bearer(r.Header.Get("Authorization")), secret) {
			w.Header().Set("WWW-Authenticate", `Bearer realm="terrace"`)
			fail(w, http.StatusUnauthorized, `send admin.token as "Authorization: Bearer TOKEN"`)
			return
		}
		next.ServeHTTP(w, r)
	})
}
