package e2e

import (
	"crypto/tls"
	"net/http"
	"os"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// presents reports whether the node shows this certificate to a new connection that asks for name.
func presents(t *testing.T, node *harness.Node, name string, certificate harness.Certificate) bool {
	t.Helper()
	// The certificate is compared, which says more than verifying it would.
	conn := tls.Client(harness.Dial(t, node.TLSAddr), &tls.Config{ServerName: name, InsecureSkipVerify: true})
	defer conn.Close()
	if err := conn.Handshake(); err != nil {
		t.Fatalf("handshake for %q: %v", name, err)
	}
	return conn.ConnectionState().PeerCertificates[0].Equal(certificate.Pair.Leaf)
}

func extraCertificate(c harness.Certificate) string {
	return "[[tls.certificate]]\n" + harness.Set("cert", c.CertFile) + "\n" + harness.Set("key", c.KeyFile) + "\n"
}

func TestTLSSpeaksBothVersionsOfHTTPFromOneCache(t *testing.T) {
	t.Parallel()
	origin, ca := harness.NewOrigin(t), harness.NewCA(t)
	file := harness.Content{Seed: "tls", Size: 700_000}
	origin.Handle("/file", file.Handler())
	node := harness.Start(t, origin, ca.Issue(harness.Host).Setting())

	node.HTTPS(ca, harness.Host, true).Get("/file").Stored()
	origin.WantField("/file", "X-Forwarded-Proto", "https")
	origin.WantField("/file", "Via", "2 terrace")
	for version, http2 := range map[string]bool{"HTTP/1.1": false, "HTTP/2.0": true} {
		client := node.HTTPS(ca, harness.Host, http2)
		for range 3 {
			if got := client.Get("/file", "Host: example.test:443").Hit().WantBody(file.Text()).Proto; got != version {
				t.Errorf("spoke %s, want %s", got, version)
			}
		}
	}
	// The scheme is part of the key, or a redirect to HTTPS would be served over HTTPS.
	node.Get("/file").Stored()
}

func TestPlainHTTPOnTheTLSPortIsToldSo(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, harness.NewOrigin(t), harness.NewCA(t).Issue(harness.Host).Setting())
	harness.Dial(t, node.TLSAddr).Send(harness.RawGet("/")).Response("GET").WantStatus(400).WantBodyContains("HTTPS")
}

func TestCertificatesAreChosenBySNI(t *testing.T) {
	t.Parallel()
	ca := harness.NewCA(t)
	first, wildcard, exact := ca.Issue(harness.Host), ca.Issue("*.shop.test"), ca.Issue("pay.shop.test")
	node := harness.Start(t, harness.NewOrigin(t), first.Setting(), extraCertificate(wildcard)+extraCertificate(exact))
	for name, certificate := range map[string]harness.Certificate{
		harness.Host: first, "www.shop.test": wildcard, "PAY.shop.test": exact, "a.b.shop.test": first, "unknown.test": first, "": first,
	} {
		if !presents(t, node, name, certificate) {
			t.Errorf("%q did not get the certificate for %v", name, certificate.Pair.Leaf.DNSNames)
		}
	}
	node.HTTPS(ca, "www.shop.test", true).Get("/").Stored()
}

func TestARenewedCertificateIsPickedUpOnceItsKeyIsThere(t *testing.T) {
	t.Parallel()
	ca := harness.NewCA(t)
	old, renewed := ca.Issue(harness.Host), ca.Issue(harness.Host)
	node := harness.Start(t, harness.NewOrigin(t), old.Setting())
	replace := func(from, to string) {
		if err := os.Rename(from, to); err != nil {
			t.Fatal(err)
		}
	}
	replace(renewed.CertFile, old.CertFile)
	harness.Eventually(t, "the node notices half a renewal", func() bool {
		if !presents(t, node, harness.Host, old) {
			t.Fatal("the old certificate is gone, though the new one has no key yet")
		}
		return len(node.Stderr.Lines("certificate not renewed")) > 0
	})
	replace(renewed.KeyFile, old.KeyFile)
	harness.Eventually(t, "the new certificate is in use", func() bool { return presents(t, node, harness.Host, renewed) })
}

func TestHTTPSOriginsAreVerified(t *testing.T) {
	t.Parallel()
	ca := harness.NewCA(t)
	origin, misnamed := harness.NewTLSOrigin(t, ca.Issue("127.0.0.1")), harness.NewTLSOrigin(t, ca.Issue(harness.Host))
	node := harness.Start(t, origin)
	node.Get("/unknown").WantStatus(502)
	node.WaitLog("origin failed", "/unknown", "certificate")

	node.Reload(harness.Set("upstream.ca", ca.File))
	node.Get("/page").Stored().WantBody("/page #1")
	origin.WantField("/page", "Host", origin.Addr)
	origin.WantField("/page", "X-Forwarded-Host", harness.Host)

	node.Reload(harness.Set("origin", misnamed.URL), `upstream.host_header = "client"`)
	node.Get("/misnamed").WantStatus(502)
	node.WaitLog("origin failed", "/misnamed", "certificate")
	origin.WantCount("/unknown", 0)
	misnamed.WantCount("*", 0)
}

func TestThePROXYProtocolNamesTheClient(t *testing.T) {
	t.Parallel()
	const (
		version1 = "PROXY TCP4 192.0.2.1 192.0.2.9 50000 80\r\n"
		version2 = "\r\n\r\n\x00\r\nQUIT\n\x21\x11\x00\x0c\xc0\x00\x02\x01\xc0\x00\x02\x09\xc3\x50\x00\x50"
	)
	ca := harness.NewCA(t)
	withAndWithoutLane(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		origin.Handle("/who", harness.Echo("X-Forwarded-For", "Cache-Control: no-store"))
		for _, opening := range []string{version1, version2} {
			conn := node.Dial().Send(opening + harness.RawGet("/who"))
			conn.Response("GET").WantBody("192.0.2.1")
			// The trust was in the balancer, and does not pass to its client.
			conn.Send(harness.RawGet("/who", "X-Forwarded-For: 127.0.0.1")).Response("GET").WantBody("192.0.2.1")
			conn.Send(harness.Head("PURGE /who HTTP/1.1", "Host: example.test")).Response("PURGE").WantStatus(403)

			secure := tls.Client(harness.Dial(t, node.TLSAddr).Send(opening), &tls.Config{RootCAs: ca.Pool, ServerName: harness.Host})
			harness.NewConn(t, secure).Send(harness.RawGet("/who")).Response("GET").WantBody("192.0.2.1")
		}
		node.Exchange(harness.RawGet("/who")).WantBroken()
		node.WaitLog("PROXY header")

		node.Reload(`trusted_proxies = ["192.0.2.9"]`)
		node.Exchange(harness.RawGet("/who")).WantBody("127.0.0.1")
		node.Dial().Send(version1 + harness.RawGet("/who")).Response("GET").WantStatus(http.StatusBadRequest)
	}, "proxy_protocol = true", `trusted_proxies = ["127.0.0.1"]`, ca.Issue(harness.Host).Setting())
}
