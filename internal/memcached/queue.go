package memcached

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"
)

const (
	lanes      = 8
	laneLength = 1024
	// Writes may fill half of a lane, so that a flood of them leaves room for deletes and releases.
	maxLaneWrites  = laneLength / 2
	maxQueuedBytes = 16 << 20
	drainTimeout   = time.Second
)

// job is queued work. Every queued job runs, but after Close with a context that has ended.
type job func(context.Context)

// queue runs jobs in the background, those of one key in order. Adding never blocks.
type queue struct {
	lanes [lanes]lane
	bytes atomic.Int64

	// mu keeps jobs from being sent to a closed lane.
	mu      sync.RWMutex
	closed  bool
	abandon context.CancelFunc
	workers sync.WaitGroup
}

type lane struct {
	jobs chan job
	// unfinished counts the running job too.
	unfinished atomic.Int64
}

func newQueue() *queue {
	ctx, abandon := context.WithCancel(context.Background())
	q := &queue{abandon: abandon}
	for i := range q.lanes {
		l := &q.lanes[i]
		l.jobs = make(chan job, laneLength)
		q.workers.Go(func() {
			for work := range l.jobs {
				work(ctx)
				l.unfinished.Add(-1)
			}
		})
	}
	return q
}

func (q *queue) laneOf(key string) *lane { return &q.lanes[xxh3.HashString(key)%lanes] }

func (q *queue) add(key string, work job) bool { return q.push(q.laneOf(key), work) }

// addWrite adds a job that holds on to size bytes.
func (q *queue) addWrite(key string, size int64, work job) bool {
	l := q.laneOf(key)
	queued := q.bytes.Add(size) <= maxQueuedBytes && len(l.jobs) < maxLaneWrites && q.push(l, func(ctx context.Context) {
		work(ctx)
		q.bytes.Add(-size)
	})
	if !queued {
		q.bytes.Add(-size)
	}
	return queued
}

// addAfterAll adds a job that runs after all that is queued now, whatever its
// key: each busy lane gets a marker, and the last to reach its own runs the job.
func (q *queue) addAfterAll(key string, work job) bool {
	var awaited atomic.Int32
	arrive := func(ctx context.Context) {
		if awaited.Add(-1) == 0 {
			work(ctx)
		}
	}
	own := q.laneOf(key)
	awaited.Store(1)
	for i := range q.lanes {
		if l := &q.lanes[i]; l != own && l.unfinished.Load() > 0 {
			awaited.Add(1)
			if !q.push(l, arrive) {
				return false
			}
		}
	}
	return q.push(own, arrive)
}

func (q *queue) push(l *lane, work job) bool {
	q.mu.RLock()
	defer q.mu.RUnlock()
	if q.closed {
		return false
	}
	l.unfinished.Add(1)
	select {
	case l.jobs <- work:
		return true
	default:
		l.unfinished.Add(-1)
		return false
	}
}

func (q *queue) length() (n int64) {
	for i := range q.lanes {
		n += q.lanes[i].unfinished.Load()
	}
	return n
}

func (q *queue) close() {
	q.mu.Lock()
	if !q.closed {
		q.closed = true
		for i := range q.lanes {
			close(q.lanes[i].jobs)
		}
	}
	q.mu.Unlock()
	defer q.abandon()
	defer time.AfterFunc(drainTimeout, q.abandon).Stop()
	q.workers.Wait()
}
