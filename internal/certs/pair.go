package certs

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
)

// pair is a certificate file and its key file.
type pair struct {
	files       config.Certificate
	certificate *tls.Certificate
	// digests are of the contents in use. Contents are compared rather than times,
	// which copies and swapped symbolic links can leave unchanged.
	digests [2][sha256.Size]byte
	// complaint is the last error logged, so that each is logged once.
	complaint string
}

// load reads the files, and takes them into use if they are new and good.
func (p *pair) load() (changed bool, err error) {
	if p.files.Cert == "" || p.files.Key == "" {
		return false, fmt.Errorf("tls: cert %q and key %q: both are needed", p.files.Cert, p.files.Key)
	}
	chain, err := os.ReadFile(p.files.Cert)
	if err != nil {
		return false, fmt.Errorf("tls: cert: %w", err)
	}
	key, err := os.ReadFile(p.files.Key)
	if err != nil {
		return false, fmt.Errorf("tls: key: %w", err)
	}
	digests := [2][sha256.Size]byte{sha256.Sum256(chain), sha256.Sum256(key)}
	if digests == p.digests {
		return false, nil
	}
	certificate, err := tls.X509KeyPair(chain, key)
	if err == nil && cutShort(chain) {
		err = errors.New("the certificate file ends in the middle of a PEM block")
	}
	if err != nil {
		return false, fmt.Errorf("tls: cert %s with key %s: %w", p.files.Cert, p.files.Key, err)
	}
	p.certificate, p.digests = &certificate, digests
	return true, nil
}

// cutShort finds a chain whose last certificate is incomplete, which X509KeyPair would silently drop.
func cutShort(chain []byte) bool {
	for {
		block, rest := pem.Decode(chain)
		if block == nil {
			return bytes.Contains(rest, []byte("-----"))
		}
		chain = rest
	}
}

func (p *pair) renew(log *zap.Logger) bool {
	changed, err := p.load()
	if err != nil {
		if p.complaint != err.Error() {
			p.complaint = err.Error()
			log.Warn("certificate not renewed; the old one stays in use", zap.Error(err))
		}
		return false
	}
	p.complaint = ""
	if changed {
		log.Info("certificate renewed", zap.String("cert", p.files.Cert), zap.Time("expires", p.certificate.Leaf.NotAfter))
		p.warnIfExpired(log)
	}
	return changed
}

func (p *pair) warnIfExpired(log *zap.Logger) {
	if expires := p.certificate.Leaf.NotAfter; time.Now().After(expires) {
		log.Warn("certificate has expired", zap.String("cert", p.files.Cert), zap.Time("expired", expires))
	}
}
