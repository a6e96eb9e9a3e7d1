package tiered

import (
	"time"

	"go.uber.org/zap"
)

func (d *diskTier) checkpointEvery(interval time.Duration, stop <-chan struct{}) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-stop:
			return
		case <-ticker.C:
			if err := d.checkpoint(stop); err != nil {
				d.log.Warn("checkpoint failed", zap.Error(err))
			}
		}
	}
}

// checkpoint makes the disk a snapshot to start from after a crash. It writes what
// has been hit, and then the rest as eviction would, which spares eviction the write.
// Calls must not overlap.
func (d *diskTier) checkpoint(stop <-chan struct{}) error {
	// Asking for a small object costs a read: ask only if the disk has lost something.
	stats := d.cache.Load().Stats()
	recheck := stats.Evictions+stats.Errors != d.losses
	d.losses = stats.Evictions + stats.Errors

	// A memory tier larger than the disk must not turn the disk over each time.
	budget := d.size / 2
	m, mark, now := d.memory, d.mark(), time.Now().UnixNano()
	for _, hitOnly := range [...]bool{true, false} {
		for e := range m.index.entries(0, shards) {
			select {
			case <-stop:
				return nil
			default:
			}
			hit := m.wasHit(e)
			if hitOnly && !hit {
				continue
			}
			wanted := e.object != nil && budget > 0 && (hit || m.queue.admits(e.object))
			saved := e.saved.Load()
			due := saved == unsaved || wanted && (saved != mark || hitOnly && recheck)
			if due && d.save(e, wanted, now) {
				budget -= int64(e.cost)
			}
		}
	}
	return d.cache.Load().Checkpoint()
}

// flush writes all that only memory holds. What has been hit goes last, so that
// it is what a disk too small for everything keeps.
func (d *diskTier) flush() {
	now := time.Now().UnixNano()
	var hit []*entry
	for e := range d.memory.index.entries(0, shards) {
		if d.memory.wasHit(e) {
			hit = append(hit, e)
		} else {
			d.save(e, true, now)
		}
	}
	for _, e := range hit {
		d.save(e, true, now)
	}
}

func (m *memory) wasHit(e *entry) bool { return e.heat.hits(m.accesses.epoch.Load()) > 0 }
