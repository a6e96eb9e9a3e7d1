package disk

import (
	"sync/atomic"
	"time"

	"go.uber.org/zap"
)

// logInterval is the least time between two lines about faults.
const logInterval = 10 * time.Second

// health counts and logs faults, and holds the counters that the engines share.
type health struct {
	log *zap.Logger

	errors    atomic.Uint64
	evictions atomic.Uint64

	// Each is set by a failure and cleared by the next success.
	readsFail, writesFail atomic.Bool

	born    time.Time
	nextLog atomic.Int64 // as a time since born
}

func (h *health) report(message string, err error) {
	total := h.errors.Add(1)
	now, next := int64(time.Since(h.born)), h.nextLog.Load()
	if now >= next && h.nextLog.CompareAndSwap(next, now+int64(logInterval)) {
		h.log.Warn(message, zap.Error(err), zap.Uint64("errors", total))
	}
}

func (h *health) read(err error) { h.note(&h.readsFail, "disk read failed", err) }

func (h *health) wrote(err error) { h.note(&h.writesFail, "disk write failed", err) }

func (h *health) note(failing *atomic.Bool, message string, err error) {
	if err != nil {
		failing.Store(true)
		h.report(message, err)
	} else if failing.Load() {
		failing.Store(false)
	}
}

func (h *health) damaged(err error) { h.report("disk data dropped", err) }
