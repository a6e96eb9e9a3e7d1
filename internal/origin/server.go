package origin

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/internal/status"
)

const (
	// slotWait is how long a request waits at max_fetches, and maxWaiting how many may.
	slotWait   = time.Second
	maxWaiting = 4096
)

// server is one origin of one site. Routers share it across reloads.
type server struct {
	settings
	tls    *tls.Config
	pool   pool
	health health

	// slots has an element for each exchange in flight.
	slots   chan struct{}
	waiting atomic.Int64

	requests, failures atomic.Uint64
	waited             atomic.Int64

	routers  atomic.Int64
	stop     context.CancelFunc
	watching sync.WaitGroup
}

func startServer(settings settings, log *zap.Logger) *server {
	s := &server{settings: settings, tls: settings.tlsConfig(), slots: make(chan struct{}, settings.maxFetches)}
	s.health.log = log.With(zap.String("site", s.site), zap.String("origin", s.url))
	s.routers.Store(1)
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.watching.Go(func() { s.watch(ctx) })
	return s
}

// retain fails if the server has stopped.
func (s *server) retain() bool {
	for {
		n := s.routers.Load()
		if n == 0 || s.routers.CompareAndSwap(n, n+1) {
			return n > 0
		}
	}
}

func (s *server) release() {
	if s.routers.Add(-1) == 0 {
		s.stop()
		s.watching.Wait()
		s.pool.close()
	}
}

func (s *server) stats() status.Origin {
	return status.Origin{
		Site: s.site, URL: s.url, Healthy: s.health.up(), InFlight: int64(len(s.slots)),
		Requests: s.requests.Load(), Failures: s.failures.Load(),
		WaitSeconds: time.Duration(s.waited.Load()).Seconds(),
	}
}

// failed counts err if it is the origin's fault, and names the origin in it.
func (s *server) failed(err error) error {
	if originsFault(err) {
		s.failures.Add(1)
	}
	return fmt.Errorf("origin %s: %w", s.url, err)
}

func (s *server) takeSlot() error {
	select {
	case s.slots <- struct{}{}:
		return nil
	default:
	}
	defer s.waiting.Add(-1)
	if s.waiting.Add(1) <= maxWaiting {
		select {
		case s.slots <- struct{}{}:
			return nil
		case <-time.After(slotWait):
		}
	}
	return fail(reason.OriginBusy, "all %d of max_fetches are in flight", s.maxFetches)
}

func (s *server) freeSlot() { <-s.slots }

// connect opens a connection, and lets the outcome count toward the origin's health.
func (s *server) connect(ctx context.Context) (*conn, error) {
	began := clock()
	c, err := s.dial(ctx)
	if outOfResources(err) && s.pool.expire(clock()) > 0 {
		c, err = s.dial(ctx)
	}
	switch {
	case err == nil:
		s.health.connected()
	case ctx.Err() != nil:
		err = errInterrupted
	case outOfResources(err):
		err = fail(reason.OriginBusy, "this node is out of descriptors or memory: %w", err)
	case errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded):
		err = fail(reason.OriginTimeout, "no connection within %v (connect_timeout)", s.connectTimeout)
		s.health.cannotConnect(began, err)
	default:
		s.health.cannotConnect(began, err)
	}
	return c, err
}

func (s *server) dial(ctx context.Context) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, s.connectTimeout)
	defer cancel()
	tcp, err := new(net.Dialer).DialContext(ctx, "tcp", s.address)
	if err != nil {
		return nil, err
	}
	c, err := newConn(tcp.(*net.TCPConn))
	if err == nil && s.secure {
		if err = c.secureWith(s.tls).HandshakeContext(ctx); err != nil {
			err = fmt.Errorf("TLS handshake: %w", err)
		}
	}
	if err != nil {
		_ = tcp.Close()
		return nil, err
	}
	return c, nil
}

var exhaustion = []error{syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM}

// outOfResources reports a failure to connect that says nothing about the origin.
func outOfResources(err error) bool {
	return err != nil && slices.ContainsFunc(exhaustion, func(target error) bool { return errors.Is(err, target) })
}
