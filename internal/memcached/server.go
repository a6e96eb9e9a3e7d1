package memcached

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/sony/gobreaker/v2"
	"github.com/zeebo/xxh3"
	"go.uber.org/zap"
)

const (
	// maxExchanges bounds the connections to one server, beside maxUrgent for its head.
	maxExchanges = 64
	maxUrgent    = 4
	// urgentTimeouts is how many ordinary timeouts a healthy server gets for its head.
	urgentTimeouts = 5

	// After tripAfter faults in a row a server is left alone but for one try each retryInterval.
	tripAfter     = 3
	retryInterval = time.Second
)

// errGaveUp marks an exchange that ended for a reason of this node's own, and so says nothing of the server.
var errGaveUp = errors.New("gave up waiting")

// server is one Memcached process: its connections, and the breaker before them.
type server struct {
	address string
	seed    uint64
	timeout time.Duration

	breaker       *gobreaker.CircuitBreaker[struct{}]
	down          atomic.Bool
	lastFault     atomic.Pointer[error]
	faults        *atomic.Uint64
	slots, urgent chan struct{}
	usage         atomic.Pointer[usage]

	mu     sync.Mutex
	idle   []*link
	closed bool
}

func newServer(address string, timeout time.Duration, faults *atomic.Uint64, log *zap.Logger) *server {
	s := &server{
		address: address, seed: xxh3.HashString(address), timeout: timeout, faults: faults,
		slots: make(chan struct{}, maxExchanges), urgent: make(chan struct{}, maxUrgent),
	}
	s.lastFault.Store(new(error))
	s.breaker = gobreaker.NewCircuitBreaker[struct{}](gobreaker.Settings{
		Timeout:      retryInterval,
		ReadyToTrip:  func(c gobreaker.Counts) bool { return c.ConsecutiveFailures >= tripAfter },
		IsSuccessful: func(err error) bool { return answered(err) || refused(err) },
		IsExcluded:   func(err error) bool { return errors.Is(err, errGaveUp) },
		OnStateChange: func(_ string, from, to gobreaker.State) {
			s.down.Store(to != gobreaker.StateClosed)
			if from == gobreaker.StateClosed {
				// They may all be dead, and each would use up one retry.
				s.dropIdle()
				log.Warn("memcached server is down", zap.String("server", address), zap.Error(*s.lastFault.Load()))
			} else if to == gobreaker.StateClosed {
				log.Info("memcached server is back", zap.String("server", address))
			}
		},
	})
	return s
}

// answered reports whether an exchange got one of the protocol's ordinary answers.
func answered(err error) bool {
	return err == nil || errors.Is(err, memcache.ErrCacheMiss) ||
		errors.Is(err, memcache.ErrNotStored) || errors.Is(err, memcache.ErrCASConflict)
}

// refused reports whether a working server had no room for one item. gomemcache has no type for that.
func refused(err error) bool {
	text := err.Error()
	return strings.Contains(text, "SERVER_ERROR object too large") ||
		strings.Contains(text, "SERVER_ERROR out of memory storing")
}

// do runs an exchange within the timeout, which covers the wait for a connection too.
func (s *server) do(ctx context.Context, exchange func(*link) error) error {
	_, err := s.breaker.Execute(func() (struct{}, error) {
		return struct{}{}, s.count(s.run(ctx, s.slots, s.timeout, exchange))
	})
	return err
}

// doUrgent is do for the head. Other nodes may still reach a server that this
// one finds down or busy, and they must hear of a purge, so it passes by the
// breaker and the lookups' queue.
func (s *server) doUrgent(ctx context.Context, exchange func(*link) error) error {
	timeout := s.timeout
	if !s.down.Load() {
		timeout *= urgentTimeouts
	}
	return s.count(s.run(ctx, s.urgent, timeout, exchange))
}

func (s *server) count(err error) error {
	if !answered(err) && !errors.Is(err, context.Canceled) {
		fault := err
		s.lastFault.Store(&fault)
		s.faults.Add(1)
	}
	return err
}

func (s *server) run(ctx context.Context, slots chan struct{}, timeout time.Duration, exchange func(*link) error) error {
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("%w: %w", errGaveUp, err)
	}
	deadline := time.Now().Add(timeout)
	if end, ok := ctx.Deadline(); ok && end.Before(deadline) {
		deadline = end
	}
	select {
	case slots <- struct{}{}:
	default:
		select {
		case slots <- struct{}{}:
		case <-time.After(time.Until(deadline)):
			return fmt.Errorf("%w: all %d connections are busy", errGaveUp, cap(slots))
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", errGaveUp, ctx.Err())
		}
	}
	defer func() { <-slots }()

	hurried := time.Until(deadline) < timeout/2
	err := s.exchange(deadline, exchange)
	if hurried && timedOut(err) {
		return fmt.Errorf("%w: %w", errGaveUp, err)
	}
	return err
}

func timedOut(err error) bool {
	return errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded)
}

func (s *server) exchange(deadline time.Time, exchange func(*link) error) error {
	if l := s.takeIdle(); l != nil {
		// A connection that was closed while idle, by a restart for instance, is no fault.
		if err := s.use(l, deadline, exchange); answered(err) || timedOut(err) || l.conn.heard {
			return err
		}
	}
	l, err := dial(s.address, deadline)
	if err != nil {
		return err
	}
	return s.use(l, deadline, exchange)
}

// use runs an exchange, and then keeps the link or closes it.
func (s *server) use(l *link, deadline time.Time, exchange func(*link) error) error {
	err := l.conn.begin(deadline)
	if err == nil {
		err = exchange(l)
	}
	if !answered(err) || !s.keep(l) {
		l.conn.Close()
	}
	return err
}

func (s *server) takeIdle() *link {
	s.mu.Lock()
	defer s.mu.Unlock()
	last := len(s.idle) - 1
	if last < 0 {
		return nil
	}
	l := s.idle[last]
	s.idle = s.idle[:last]
	return l
}

func (s *server) keep(l *link) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.idle = append(s.idle, l)
	}
	return !s.closed
}

func (s *server) get(ctx context.Context, key string) (item *memcache.Item, err error) {
	err = s.do(ctx, func(l *link) (err error) {
		item, err = l.Get(key)
		return err
	})
	return item, err
}

func (s *server) close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.dropIdle()
}

func (s *server) dropIdle() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.idle {
		l.conn.Close()
	}
	s.idle = nil
}

// probe asks for a key to feed the breaker, then for the usage. Proxies in
// front of Memcached may refuse the latter, so that does not count as a fault.
func (s *server) probe(ctx context.Context, key string) {
	var found *usage
	if answered(s.do(ctx, func(l *link) error { return l.Touch(key, 1) })) {
		_ = s.run(ctx, s.slots, s.timeout, func(l *link) (err error) {
			found, err = readUsage(l.conn)
			return err
		})
	}
	s.usage.Store(found)
}
