// Package purge turns the requests that purge clients send into ledger records.
//
// A request goes through the same steps on either port: its sender is admitted
// (access.go), the first dialect that takes it (dialects.go) writes an order,
// the order's URLs gain their other spellings (url.go), the cluster applies it,
// and the dialect words the reply. Where the wire is ambiguous a dialect purges
// a little more. What no dialect understands is refused, never answered 200.
package purge

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/internal/wire"
)

// Purger applies a purge across the cluster, and bounds its own wait. With
// ledger.ErrNotDurable its receipt is valid.
type Purger interface {
	Purge(context.Context, ledger.Purge) (status.Receipt, error)
}

// Settings are what a reload can change.
type Settings struct {
	Purge          config.Purge
	TrustedProxies config.Networks
	// Widen returns a URL or Prefix selector and those that rules re-key it to. Nil adds none.
	Widen func(ledger.Selector) []ledger.Selector
	// KnownHost reports whether a host is configured, or was seen in a stored
	// response. Nil knows every host.
	KnownHost func(host string) bool
}

// Service answers purge requests.
type Service struct {
	purger   Purger
	settings atomic.Pointer[Settings]
	journal  *journal
}

// New returns a Service that sends what it understands to p.
func New(p Purger, settings Settings, log *zap.Logger) *Service {
	s := &Service{purger: p, journal: newJournal(log)}
	s.Configure(settings)
	return s
}

// Configure applies new settings to the requests that arrive from now on.
func (s *Service) Configure(settings Settings) {
	if settings.Purge.GetPath != "" {
		settings.Purge.GetPath = strings.TrimSuffix(settings.Purge.GetPath, "/") + "/"
	}
	s.settings.Store(&settings)
}

// Claims reports whether a request on the proxy's port is for Serve, and not for the application.
func (s *Service) Claims(r *wire.Request) bool {
	switch r.Method {
	case http.MethodGet:
		if s.settings.Load().underGetPath(r.Target) {
			return true
		}
	case http.MethodPost:
		if pathOf(r.Target) == souinBase {
			return true
		}
	default:
		if isPurgeMethod(r.Method) {
			return true
		}
	}
	// Whatever carries the token is kept from the application, even if no route takes it.
	switch {
	case isFastlyPath(r.Target):
		return hasFastlyToken(r.Header, s.settings.Load().Purge.Token)
	case isCloudflarePath(r.Target):
		return hasCloudflareToken(r.Header, s.settings.Load().Purge.Token)
	}
	return false
}

func (s *Settings) underGetPath(target string) bool {
	return s.Purge.GetPath != "" && strings.HasPrefix(target, s.Purge.GetPath)
}

func (s *Settings) withoutGetPath(target string) string {
	return target[len(s.Purge.GetPath)-len("/"):]
}

// MayPurge reports whether the sender of a request on the proxy's port may purge.
func (s *Service) MayPurge(r *wire.Request) bool {
	settings := s.settings.Load()
	return hasToken(r.Header, settings.Purge.Token) || settings.checkAddress(r) == nil
}

// Serve answers a request that Claims has claimed.
func (s *Service) Serve(ctx context.Context, r *wire.Request) Reply {
	req := newRequest(r, s.settings.Load())
	return s.serve(ctx, req, req.admit())
}

// ServeAdmin answers a purge on the admin port, whose token may be empty. The
// caller has already turned away what web pages send.
func (s *Service) ServeAdmin(ctx context.Context, r *wire.Request, adminToken config.Secret) Reply {
	req := newRequest(r, s.settings.Load())
	req.admin = true
	return s.serve(ctx, req, req.admitOnAdmin(adminToken))
}

func (s *Service) serve(ctx context.Context, r *request, forbidden error) Reply {
	d := dialectOf(r)
	refuse := func(code int, cause error) Reply {
		s.journal.refused(r.sender(), d.name, code, cause)
		return d.style.failure(code, cause.Error())
	}
	if forbidden != nil {
		return refuse(http.StatusForbidden, forbidden)
	}
	if d.lookup != nil {
		return d.lookup(r)
	}
	o, err := d.read(r)
	if err != nil {
		return refuse(codeOf(err), err)
	}

	// Some clients hang up without reading the reply, and still mean it.
	receipt, err := s.purger.Purge(context.WithoutCancel(ctx), o.purge(r.settings.Widen))
	if err != nil && !errors.Is(err, ledger.ErrNotDurable) {
		return refuse(codeOf(err), err)
	}
	s.journal.applied(status.Purge{
		Time: time.Now(), Sender: r.sender(), Dialect: d.name, Meaning: o.meaning(), Soft: o.soft, Receipt: receipt,
	}, err)
	if err != nil {
		return d.style.notDurable(receipt, err)
	}
	return d.style.success(o, receipt)
}

// Recent returns the latest purges that this node took, newest first.
func (s *Service) Recent() []status.Purge { return s.journal.recent() }

// Counts returns how many requests of each dialect have met each outcome.
func (s *Service) Counts() map[Tally]uint64 { return s.journal.counts() }
