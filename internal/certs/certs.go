// Package certs holds the TLS listener's certificates, chooses among them by
// SNI, and picks up renewed files. A pair that does not load, such as one that
// is half written, leaves the last good one in use.
package certs

import (
	"crypto/tls"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
)

const pollInterval = time.Second

// Store is a set of certificates. It is safe for concurrent use.
type Store struct {
	log   *zap.Logger
	index atomic.Pointer[index]

	mu    sync.Mutex
	pairs []*pair

	stop     chan struct{}
	stopOnce sync.Once
	watching sync.WaitGroup
}

// Open loads the certificates of cfg, and watches their files until Close.
func Open(cfg config.TLS, log *zap.Logger) (*Store, error) {
	s := &Store{log: log, stop: make(chan struct{})}
	if err := s.Reload(cfg); err != nil {
		return nil, err
	}
	s.watching.Go(s.watch)
	return s, nil
}

// Config returns settings for a server that follow the store's changes: TLS 1.2
// with forward secrecy and AEAD only, or TLS 1.3.
func (s *Store) Config() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		NextProtos: []string{"h2", "http/1.1"},
		CipherSuites: []uint16{
			tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
			tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
			tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
		},
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			return s.index.Load().choose(hello), nil
		},
	}
}

// Reload replaces every certificate by those of cfg, or on an error none.
func (s *Store) Reload(cfg config.TLS) error {
	files := cfg.Certificates
	if cfg.Cert != "" || cfg.Key != "" {
		files = slices.Concat([]config.Certificate{{Cert: cfg.Cert, Key: cfg.Key}}, files)
	}
	if len(files) == 0 {
		return errors.New("tls: no certificate: set tls.cert and tls.key")
	}
	pairs := make([]*pair, len(files))
	for i := range files {
		pairs[i] = &pair{files: files[i]}
		if _, err := pairs[i].load(); err != nil {
			return err
		}
		pairs[i].warnIfExpired(s.log)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pairs = pairs
	s.index.Store(newIndex(pairs))
	return nil
}

// Close stops watching the files. The certificates stay usable.
func (s *Store) Close() {
	s.stopOnce.Do(func() { close(s.stop) })
	s.watching.Wait()
}

func (s *Store) watch() {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-s.stop:
			return
		case <-ticker.C:
			s.renew()
		}
	}
}

func (s *Store) renew() {
	s.mu.Lock()
	defer s.mu.Unlock()
	changed := false
	for _, p := range s.pairs {
		changed = p.renew(s.log) || changed
	}
	if changed {
		s.index.Store(newIndex(s.pairs))
	}
}

// index finds certificates by the names in them, wildcards spelled as they are there.
type index struct {
	byName map[string][]*tls.Certificate
	// fallback is the first configured, for clients that send no name or an unknown one.
	fallback *tls.Certificate
}

func newIndex(pairs []*pair) *index {
	x := &index{byName: map[string][]*tls.Certificate{}, fallback: pairs[0].certificate}
	for _, p := range pairs {
		for _, name := range p.certificate.Leaf.DNSNames {
			name = strings.ToLower(name)
			x.byName[name] = append(x.byName[name], p.certificate)
		}
	}
	return x
}

// choose prefers an exact name to a wildcard, and passes over a certificate that
// has expired or whose key the client cannot use if another one fits.
func (x *index) choose(hello *tls.ClientHelloInfo) *tls.Certificate {
	name := strings.ToLower(hello.ServerName)
	candidates := x.byName[name]
	if _, parent, found := strings.Cut(name, "."); found {
		candidates = slices.Concat(candidates, x.byName["*."+parent])
	}
	if len(candidates) == 0 {
		return x.fallback
	}
	if len(candidates) > 1 {
		now := time.Now()
		for _, c := range candidates {
			if now.Before(c.Leaf.NotAfter) && hello.SupportsCertificate(c) == nil {
				return c
			}
		}
	}
	return candidates[0]
}
