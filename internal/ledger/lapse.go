package ledger

import (
	"sync"
	"time"
)

// ration limits how many forgotten invalidations are folded. A flood of them would fill
// the fold table, and then every object that was not hit meanwhile would look purged.
//
// URLs have no ration at all, since they can be deleted instead: see OnForget. Tags cannot,
// and get a burst and then one a second, by the times at which they were invalidated.
type ration struct {
	burst int64
	// usedUntil is when what was taken will have been earned back.
	usedUntil int64
}

const groupFoldBurst = 4096

func (r *ration) take(now int64) bool {
	next := max(r.usedUntil, now) + int64(time.Second)
	if next-now > r.burst*int64(time.Second) {
		return false
	}
	r.usedUntil = next
	return true
}

// maxLapses bounds the lapses that wait for a slow OnForget function. Further ones are lost.
const maxLapses = 4096

// OnForget has drop called with each invalidated URL that the ledger is about to stop
// hiding, so that what is still stored for it can be deleted. Purges never lapse. The calls
// come one at a time, from a goroutine of their own, and none after Close returns.
func (l *Ledger) OnForget(drop func(Selector)) {
	l.lapses.mu.Lock()
	defer l.lapses.mu.Unlock()
	l.lapses.drop = drop
}

type lapses struct {
	mu       sync.Mutex
	drop     func(Selector)
	queue    []Selector
	draining bool
	drained  sync.WaitGroup
}

func (q *lapses) add(s Selector) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.drop == nil || len(q.queue) == maxLapses {
		return
	}
	q.queue = append(q.queue, s)
	if !q.draining {
		q.draining = true
		q.drained.Go(q.drain)
	}
}

func (q *lapses) drain() {
	for {
		q.mu.Lock()
		batch, drop := q.queue, q.drop
		q.queue, q.draining = nil, len(batch) > 0 && drop != nil
		more := q.draining
		q.mu.Unlock()
		if !more {
			return
		}
		for _, s := range batch {
			drop(s)
		}
	}
}
