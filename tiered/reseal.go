package tiered

import (
	"errors"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/disk"
	"github.com/terrace-cache/terrace/internal/ledger"
)

// Reseal follows a change to the ring's keys, and must not overlap itself or Close.
// If there are keys, and the disk tier has run without, it erases the tier's files:
// their objects are misses, but anyone could read them until they were overwritten.
// A failure is logged, and the next call or start tries again.
func (s *Store) Reseal() {
	sealed := s.ring.Enabled()
	// A tier that is off writes nothing, so its files stay sealed when the keys go.
	if sealed == s.ledger.Noted(ledger.DiskSealed) || !sealed && s.disk == nil {
		return
	}
	if sealed {
		if err := s.eraseDisk(); err != nil {
			s.log.Error("the disk tier may still hold what was stored without a key", zap.Error(err))
			return
		}
	}
	s.ledger.Note(ledger.DiskSealed, sealed)
	_ = s.ledger.Sync() // It logs a failure, and the next one tries again.
}

func (s *Store) eraseDisk() error {
	if s.disk == nil {
		return s.eraseUnusedFiles()
	}
	old := s.disk.cache.Load()
	objects := old.Stats().Objects
	erasing := old.Erase()
	cache, opening := disk.Open(s.files)
	if opening == nil {
		s.disk.cache.Store(cache)
	}
	if erasing == nil && objects > 0 {
		s.log.Info("the disk tier was not encrypted, so it starts afresh", zap.Int64("objects_erased", objects))
	}
	return errors.Join(erasing, opening)
}
