package purge

import (
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/terrace-cache/terrace/internal/status"
)

const (
	recentKept = 50
	// forbiddenPerSecond bounds the log lines that senders who may not purge can cause.
	forbiddenPerSecond = 10
)

// Tally is one kind of request. Outcome is "ok", "pending", "not-durable", "malformed" or "forbidden".
type Tally struct{ Dialect, Outcome string }

// journal logs, counts and remembers purge requests.
type journal struct {
	log, sampled *zap.Logger

	mu      sync.Mutex
	latest  []status.Purge // oldest first
	tallies map[Tally]uint64
}

func newJournal(log *zap.Logger) *journal {
	sampled := log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core {
		return zapcore.NewSamplerWithOptions(core, time.Second, forbiddenPerSecond, 0)
	}))
	return &journal{log: log, sampled: sampled, tallies: map[Tally]uint64{}}
}

// applied takes a purge, and why it is not durable if it is not.
func (j *journal) applied(p status.Purge, notDurable error) {
	// Always at info, since warnings and errors are sampled and this is the record of who purged what.
	j.log.Info("purge",
		zap.String("sender", p.Sender), zap.String("dialect", p.Dialect), zap.String("meaning", p.Meaning),
		zap.Bool("soft", p.Soft), zap.String("id", p.Receipt.ID), zap.Int("confirmed", p.Receipt.Confirmed),
		zap.Strings("pending", p.Receipt.Pending), zap.Error(notDurable))
	outcome := "ok"
	switch {
	case notDurable != nil:
		outcome = "not-durable"
		j.log.Error("a purge is not durable", zap.String("id", p.Receipt.ID), zap.Error(notDurable))
	case len(p.Receipt.Pending) > 0:
		outcome = "pending"
		j.log.Warn("some nodes have not confirmed a purge", zap.String("id", p.Receipt.ID), zap.Strings("pending", p.Receipt.Pending))
	}

	j.mu.Lock()
	defer j.mu.Unlock()
	j.tallies[Tally{p.Dialect, outcome}]++
	if len(j.latest) == recentKept {
		j.latest = slices.Delete(j.latest, 0, 1)
	}
	j.latest = append(j.latest, p)
}

func (j *journal) refused(sender, dialect string, code int, cause error) {
	log, outcome := j.log, "malformed"
	switch code {
	case http.StatusForbidden:
		log, outcome = j.sampled, "forbidden"
	case http.StatusServiceUnavailable:
		outcome = "not-durable"
	}
	log.Warn("purge refused", zap.String("sender", sender), zap.String("dialect", dialect), zap.Int("status", code), zap.Error(cause))

	j.mu.Lock()
	defer j.mu.Unlock()
	j.tallies[Tally{dialect, outcome}]++
}

func (j *journal) recent() []status.Purge {
	j.mu.Lock()
	defer j.mu.Unlock()
	newestFirst := append([]status.Purge{}, j.latest...)
	slices.Reverse(newestFirst)
	return newestFirst
}

func (j *journal) counts() map[Tally]uint64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	return maps.Clone(j.tallies)
}
