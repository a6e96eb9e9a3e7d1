package tiered

import (
	"os"
	"path/filepath"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/disk"
)

// A disk tier that is turned off keeps its files, since that may be for one run only.
// The ledger goes on meanwhile, so what is purged stays purged.

func (s *Store) reportUnusedFiles() {
	if bytes := s.unusedBytes(); bytes > 0 {
		s.log.Warn("disk.size is 0, but an earlier run's disk tier is kept; remove its folder to free the space",
			zap.String("folder", s.files.Dir), zap.Int64("bytes", bytes))
	}
}

func (s *Store) eraseUnusedFiles() error {
	before := s.unusedBytes()
	err := disk.Erase(s.files)
	if erased := before - s.unusedBytes(); erased > 0 {
		s.log.Info("an earlier run's disk tier was not encrypted, so it was erased",
			zap.String("folder", s.files.Dir), zap.Int64("bytes", erased))
	}
	return err
}

// unusedBytes leaves out what cannot be read.
func (s *Store) unusedBytes() (total int64) {
	names, _ := s.files.FS.ReadDir(s.files.Dir)
	for _, name := range names {
		if file, err := s.files.FS.OpenFile(filepath.Join(s.files.Dir, name), os.O_RDONLY); err == nil {
			size, _ := file.Size()
			total += size
			_ = file.Close()
		}
	}
	return total
}
