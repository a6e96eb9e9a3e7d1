package origin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/header"
)

const (
	// maxStrikes is how many requests in a row an origin may fail that another one then answers.
	maxStrikes = 3
	// maxFailedChecks is how many health checks in a row it may fail.
	maxFailedChecks = 2
	// recheck is how often an origin that is down is tried.
	recheck = time.Second
	// strikeOut is how often one that struck out gets a request while others are up.
	strikeOut = 10 * time.Second
	// quickRefusal is how soon a connect must fail for it to be worth trying on every request.
	quickRefusal = 100 * time.Millisecond
)

// health decides whether an origin is up. It is down on any of three grounds,
// none of which a client can bring about with a request of its own making:
//
//	ground                                         lifted by
//	it cannot be connected to                      a connection, tried in the background
//	it fails requests that another origin answers  a response, or a passed check
//	it fails its health checks                     a passed check
type health struct {
	log *zap.Logger
	// down and troubled (down, or with strikes) let healthy traffic pass without the lock.
	down, troubled atomic.Bool
	lastAnswer     atomic.Int64

	mu                    sync.Mutex
	unreachable, refuses  bool
	strikes, failedChecks int
	cause                 error
	lastTrial             instant
}

func (h *health) up() bool { return !h.down.Load() }

// update applies a change, and logs it if it takes the origin up or down. A cause is a step down.
func (h *health) update(cause error, change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change()
	down := h.unreachable || h.strikes >= maxStrikes || h.failedChecks >= maxFailedChecks
	h.troubled.Store(down || h.strikes > 0)
	if cause != nil {
		h.cause = cause
	}
	switch was := h.down.Swap(down); {
	case down && !was:
		h.lastTrial = clock()
		h.log.Warn("origin down", zap.Error(h.cause))
	case was && !down:
		h.log.Info("origin up")
	}
}

func (h *health) connected() {
	if h.troubled.Load() {
		h.update(nil, func() { h.unreachable = false })
	}
}

func (h *health) cannotConnect(began instant, cause error) {
	// An origin that has answered meanwhile is short of capacity, not gone.
	if instant(h.lastAnswer.Load()) < began {
		h.update(cause, func() { h.unreachable, h.refuses = true, clock()-began < quickRefusal })
	}
}

func (h *health) answered(now instant) {
	h.lastAnswer.Store(int64(now))
	if h.troubled.Load() {
		h.update(nil, func() { h.strikes = 0 })
	}
}

// strike notes that another origin answered a request which this one failed.
func (h *health) strike(cause error) { h.update(cause, func() { h.strikes++ }) }

func (h *health) checked(err error) {
	h.update(err, func() {
		if h.failedChecks++; err == nil {
			h.failedChecks, h.strikes = 0, 0
		}
	})
}

func (h *health) isUnreachable() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.unreachable
}

// claimRetrial reports whether an origin that only struck out is due a request, though others are up.
func (h *health) claimRetrial() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return !h.unreachable && h.failedChecks < maxFailedChecks && h.claim(strikeOut)
}

// claimLastResort reports whether to try an origin that is down when no other is
// up. Where trying costs a long wait, most requests fail at once instead, so
// that stale copies are served promptly.
func (h *health) claimLastResort() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.unreachable {
		return h.refuses || h.claim(recheck)
	}
	return h.failedChecks < maxFailedChecks || h.claim(recheck)
}

func (h *health) claim(every time.Duration) bool {
	now := clock()
	if now-h.lastTrial < every {
		return false
	}
	h.lastTrial = now
	return true
}

func (h *health) whyDown() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return fmt.Sprint(h.cause)
}

// watch expires idle connections, runs the health checks, and looks for an unreachable origin's return.
func (s *server) watch(ctx context.Context) {
	period := min(s.healthInterval, recheck)
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	var nextCheck instant
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		now := clock()
		s.pool.expire(now - idleTimeout)
		switch {
		case s.healthPath != "" && (now >= nextCheck || !s.health.up()):
			nextCheck = now + s.healthInterval - period/2
			if err := s.check(ctx); ctx.Err() == nil && (err == nil || originsFault(err)) {
				s.health.checked(err)
			}
		case s.health.isUnreachable():
			if c, err := s.connect(ctx); err == nil {
				c.close()
			}
		}
	}
}

// check asks for health_path on a connection of its own, outside max_fetches and the counters.
func (s *server) check(ctx context.Context) error {
	c, err := s.connect(ctx)
	if err != nil {
		return err
	}
	request := &Request{
		Method: http.MethodGet, Target: s.healthPath,
		Header: header.List{{Name: "User-Agent", Value: "terrace-health-check"}, {Name: "Connection", Value: "close"}},
	}
	response := &Response{server: s}
	defer response.detach()
	timeout := min(s.responseTimeout, max(s.healthInterval, recheck))
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	defer context.AfterFunc(ctx, response.Interrupt)()

	switch err := response.exchange(c, request, false); {
	case errors.Is(err, errInterrupted):
		return fmt.Errorf("health check: no response within %v", timeout)
	case err != nil:
		return fmt.Errorf("health check: %w", err)
	case response.Status >= http.StatusBadRequest:
		return fmt.Errorf("health check: status %d for %s", response.Status, s.healthPath)
	}
	return nil
}
