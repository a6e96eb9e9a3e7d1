package tiered

import (
	"time"

	"go.uber.org/zap"
)

const (
	upkeepInterval = 250 * time.Millisecond
	// sweepEntries is about how many entries one step of the sweep looks at,
	// and sweepTime ends a step sooner if checks are slow.
	sweepEntries = 8192
	sweepTime    = 5 * time.Millisecond
)

func (s *Store) upkeep() {
	ticker := time.NewTicker(upkeepInterval)
	defer ticker.Stop()
	for shard := 0; ; {
		select {
		case <-s.stop:
			return
		case <-ticker.C:
		}
		now := time.Now().UnixNano()
		shard = s.sweep(shard, now)
		s.memory.evictOrphans(now)
	}
}

// sweep discards what is purged or has expired for good, in the shards from the
// given one on, and returns the shard to go on from. It also keeps the stamps of
// objects that nobody reads within what the ledger remembers.
func (s *Store) sweep(shard int, now int64) int {
	m, start := s.memory, time.Now()
	for seen := 0; shard < shards && seen < sweepEntries && time.Since(start) < sweepTime; shard++ {
		for e := range m.index.entries(shard, shard+1) {
			seen++
			if e.object == nil {
				continue
			}
			if _, live := s.check(e.object, now); live {
				s.pager.consider(e, e.heat.hits(m.accesses.epoch.Load()))
			} else if m.queue == nil || m.queue.tombstoneBytes.Load() < maxTombstoneBytes/2 {
				m.discard(e)
			}
		}
	}
	return shard % shards
}

// shedPatience bounds how long shedding waits for the disk to take what is given up.
const shedPatience = 500 * time.Millisecond

// guarded is the store as the memory guard sees it. It implements memlimit.Cache.
type guarded struct{ *Store }

func (g guarded) Size() int64 { return g.memory.size }

func (g guarded) OffHeap() int64 {
	if g.pager == nil {
		return 0
	}
	return max(g.pager.arena.Used(), g.pager.claimed.Load()) + g.pager.arena.Idle()
}

// Shed keeps an eighth of the tier. Pressure that lasts beyond that comes from
// elsewhere, and having no cache would only add fetches to it.
func (g guarded) Shed() {
	m := g.memory
	held := m.Stats().Bytes
	target := max(held/5*4, m.size/8)
	for start := time.Now(); !m.shrink(target); {
		for m.queue.crowded() && time.Since(start) < shedPatience {
			time.Sleep(time.Millisecond)
		}
	}
	if held > target {
		g.log.Warn("memory is short; the coldest objects were given up", zap.Int64("from", held), zap.Int64("to", target))
	}
}

func (g guarded) Regrow(spare int64) { g.memory.regrow(spare) }
