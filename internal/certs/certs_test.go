package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/terrace-cache/terrace/internal/config"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// issue makes a certificate that is known by its label.
func issue(t *testing.T, label string, life time.Duration, names ...string) (cert, key []byte) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: label}, DNSNames: names, NotAfter: time.Now().Add(life)}
	cert, err = x509.CreateCertificate(rand.Reader, template, template, &private.PublicKey, private)
	check(t, err)
	key, err = x509.MarshalPKCS8PrivateKey(private)
	check(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})
}

func issueFiles(t *testing.T, label string, life time.Duration, names ...string) config.Certificate {
	dir := t.TempDir()
	files := config.Certificate{Cert: filepath.Join(dir, "site.crt"), Key: filepath.Join(dir, "site.key")}
	cert, key := issue(t, label, life, names...)
	check(t, os.WriteFile(files.Cert, cert, 0o600))
	check(t, os.WriteFile(files.Key, key, 0o600))
	return files
}

func open(t *testing.T, log *zap.Logger, first config.Certificate, more ...config.Certificate) *Store {
	s, err := Open(config.TLS{Cert: first.Cert, Key: first.Key, Certificates: more}, log)
	check(t, err)
	t.Cleanup(s.Close)
	return s
}

func handshake(t *testing.T, server, client *tls.Config) (tls.ConnectionState, error) {
	listener, err := tls.Listen("tcp", "127.0.0.1:0", server)
	check(t, err)
	defer listener.Close()
	go func() {
		if c, err := listener.Accept(); err == nil {
			_ = c.(*tls.Conn).Handshake()
			c.Close()
		}
	}()
	raw, err := net.Dial("tcp", listener.Addr().String())
	check(t, err)
	defer raw.Close()
	client.InsecureSkipVerify = true // the tests look at which certificate came
	c := tls.Client(raw, client)
	err = c.Handshake()
	return c.ConnectionState(), err
}

func served(t *testing.T, server *tls.Config, name string) string {
	state, err := handshake(t, server, &tls.Config{ServerName: name})
	check(t, err)
	return state.PeerCertificates[0].Subject.CommonName
}

func TestChoiceByName(t *testing.T) {
	s := open(t, zap.NewNop(), issueFiles(t, "first", time.Hour, "example.test"),
		issueFiles(t, "wildcard", time.Hour, "*.shop.test"), issueFiles(t, "exact", time.Hour, "other.test", "WWW.shop.test"),
		issueFiles(t, "expired", -time.Hour, "old.shop.test", "old.test"))
	for name, want := range map[string]string{
		"": "first", "unknown.test": "first", "a.Shop.test": "wildcard", "www.shop.test": "exact", "other.test": "exact",
		"shop.test": "first", "a.b.shop.test": "first", "old.shop.test": "wildcard", "old.test": "expired",
	} {
		if got := served(t, s.Config(), name); got != want {
			t.Errorf("%q got %s, want %s", name, got, want)
		}
	}
}

func TestModernSettings(t *testing.T) {
	server := open(t, zap.NewNop(), issueFiles(t, "first", time.Hour)).Config()
	if state, err := handshake(t, server, &tls.Config{MaxVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1", "h2"}}); state.NegotiatedProtocol != "h2" {
		t.Errorf("negotiated %q: %v", state.NegotiatedProtocol, err)
	}
	for name, client := range map[string]*tls.Config{
		"TLS 1.1": {MinVersion: tls.VersionTLS10, MaxVersion: tls.VersionTLS11},
		"CBC":     {MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA}},
	} {
		if _, err := handshake(t, server, client); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestRenewalWaitsForAWholePair(t *testing.T) {
	files := issueFiles(t, "old", time.Hour)
	core, logs := observer.New(zap.WarnLevel)
	s := open(t, zap.New(core), files)
	server := s.Config()
	cert, key := issue(t, "new", time.Hour)
	for _, step := range []func() error{
		func() error { return os.Remove(files.Cert) },
		func() error { return os.WriteFile(files.Cert, cert[:len(cert)/2], 0o600) },
		func() error { return os.WriteFile(files.Cert, cert, 0o600) },
		func() error { return os.WriteFile(files.Cert, slices.Concat(cert, cert[:len(cert)/2]), 0o600) },
		func() error { return os.WriteFile(files.Key, key, 0o600) },
	} {
		check(t, step())
		s.renew()
		if got := served(t, server, ""); got != "old" || logs.Len() == 0 {
			t.Fatalf("served %s, with %d warnings", got, logs.Len())
		}
	}
	check(t, os.WriteFile(files.Cert, cert, 0o600))
	for deadline := time.Now().Add(20 * time.Second); served(t, server, "") != "new"; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the renewal was not noticed")
		}
	}
}

func TestReloadIsAllOrNothing(t *testing.T) {
	old, next := issueFiles(t, "old", time.Hour), issueFiles(t, "next", time.Hour)
	s := open(t, zap.NewNop(), old)
	server := s.Config()
	for want, bad := range map[string]config.Certificate{
		"does not match": {Cert: old.Cert, Key: next.Key}, "both are needed": {Cert: old.Cert}, "missing": {Cert: old.Cert, Key: old.Key + ".missing"},
	} {
		err := s.Reload(config.TLS{Certificates: []config.Certificate{next, bad}})
		if err == nil || !strings.Contains(err.Error(), want) || served(t, server, "") != "old" {
			t.Errorf("got %v, want %q in it and the old certificate", err, want)
		}
	}
	if s.Reload(config.TLS{}) == nil {
		t.Error("no certificate at all was accepted")
	}
	check(t, s.Reload(config.TLS{Certificates: []config.Certificate{next}}))
	if got := served(t, server, ""); got != "next" {
		t.Errorf("served %s", got)
	}
}
