package disk

import (
	"errors"
	"sync"
	"time"
)

var (
	errStalled = errors.New("the device is not keeping up")
	errClosed  = errors.New("the disk cache is closed")
)

// patience bounds each wait for the device.
type patience struct {
	read       time.Duration // for a turn to read
	write      time.Duration // for room in a buffer
	checkpoint time.Duration
	rehash     time.Duration // of Open, for small objects to move to a new table
}

var defaultPatience = patience{
	read: 500 * time.Millisecond, write: 5 * time.Second, checkpoint: 30 * time.Second, rehash: time.Second,
}

// A monitor is a lock under which callers wait, for a bounded time, on a goroutine that writes.
type monitor struct {
	sync.Mutex
	moved   sync.Cond
	stalled bool
	closed  bool
}

func (m *monitor) init() { m.moved.L = &m.Mutex }

// await waits, with the lock held, until ready is true. Once a wait has run out, others fail
// at once until there is progress, so that a hung device delays only its first callers.
func (m *monitor) await(limit time.Duration, ready func() bool) error {
	if !m.closed && !m.stalled && !ready() {
		expired := false
		timer := time.AfterFunc(limit, func() {
			m.Lock()
			defer m.Unlock()
			expired = true
			m.moved.Broadcast()
		})
		for !m.closed && !expired && !ready() {
			m.moved.Wait()
		}
		timer.Stop()
	}
	switch {
	case m.closed:
		return errClosed
	case !ready():
		m.stalled = true
		return errStalled
	}
	return nil
}

// progress wakes those who wait. The lock is held.
func (m *monitor) progress() {
	m.stalled = false
	m.moved.Broadcast()
}
