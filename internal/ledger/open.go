package ledger

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/ledger/codec"
)

// Positions are reserved on disk before they are used, since a stored object may carry one
// whose record a crash lost. A block outlasts years of a disk that cannot be written.
const (
	reservationBlock = 1 << 36
	maxReservation   = 1 << 62
)

// Open loads the ledger in a folder, or starts a new one. The only error is a file of a newer
// format, which is left as it is. A ledger that is damaged or unreadable is replaced, and one
// that cannot be written works in memory until it can.
func Open(o Options) (*Ledger, error) {
	l := newLedger(o)
	path := l.path(fileName)
	err := l.load()
	if errors.Is(err, errNewerFormat) {
		return nil, fmt.Errorf("%s was %w", path, err)
	}
	if err != nil {
		l = newLedger(o)
		if !errors.Is(err, fs.ErrNotExist) {
			l.fileErrors.Add(1)
			l.options.Log.Warn("the purge ledger is unusable, so all that is stored counts as purged",
				zap.String("file", path), zap.Error(err))
		}
	}
	l.written = l.position.Load()
	l.reserved = l.written + reservationBlock
	if l.file != nil {
		// Without a reservation the next start would hand out our positions again. Under
		// a new ID that is harmless: the ID is not durable before the reservation is.
		if err := l.report(l.commitRoot(l.notes, l.reserved)); err != nil {
			l.drawID()
		}
		_ = l.options.FS.Remove(l.path(nextFileName)) // a crash may have left one
	}
	_ = l.Sync() // it logs a failure, and the next one tries again
	return l, nil
}

func (l *Ledger) path(name string) string { return filepath.Join(l.options.Dir, name) }

func (l *Ledger) load() error {
	handle, err := l.options.FS.OpenFile(l.path(fileName), os.O_RDWR)
	if err != nil {
		return err
	}
	f := &file{File: handle, ring: l.options.Ring}
	if err = f.readRoot(); err == nil {
		err = f.readFrames((&loader{Ledger: l}).frame)
	}
	if err == nil && (f.root.reserved < l.position.Load() || f.root.reserved > maxReservation) {
		err = errors.New("its positions are out of range")
	}
	if err != nil {
		handle.Close()
		return err
	}
	l.file, l.id, l.notes, l.needsSnapshot = f, f.root.id, f.root.notes, false
	l.position.Store(f.root.reserved)
	return nil
}

// loader holds frames and entries to the order in which they are written.
type loader struct {
	*Ledger
	lastKind     byte
	lastPosition uint64
}

func (l *loader) frame(kind byte, payload []byte) error {
	previous := l.lastKind
	l.lastKind = kind
	switch {
	case kind == snapshotFrame && previous == 0:
		return l.restore(payload)
	case kind == keptFrame && (previous == snapshotFrame || previous == keptFrame):
		return l.entries(payload, true, l.restoreEntry)
	case kind == addedFrame && previous != 0:
		return l.entries(payload, false, l.apply)
	}
	return codec.ErrMalformed
}

func (l *loader) entries(payload []byte, inSnapshot bool, take func(entry) error) error {
	r := codec.NewReader(payload)
	for len(r.Rest()) > 0 {
		e := readEntry(&r)
		if e.position <= l.lastPosition || len(e.Body) == 0 || (e.position <= l.Position()) != inSnapshot {
			return codec.ErrMalformed
		}
		if err := take(e); err != nil {
			return err
		}
		l.lastPosition = e.position
	}
	return r.End()
}

// Close makes every record durable and gives back the positions that were not used.
func (l *Ledger) Close() error {
	l.commitMu.Lock()
	defer l.commitMu.Unlock()
	l.mu.Lock()
	closed := l.closed
	l.closed = true
	l.mu.Unlock()
	if closed {
		return nil
	}
	l.lapses.drained.Wait()
	err := l.report(l.commit())
	if l.file != nil {
		err = errors.Join(err, l.file.Close())
	}
	return err
}
