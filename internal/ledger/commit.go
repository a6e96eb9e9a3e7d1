package ledger

import (
	"fmt"
	"iter"
	"os"
	"time"

	"go.uber.org/zap"
)

const (
	// The file is compacted when it has grown to twice what is remembered, plus this.
	compactionSlack = 1 << 20
	compactionRetry = int64(5 * time.Second)
)

// Durable returns the position up to which records survive a power cut.
func (l *Ledger) Durable() uint64 { return l.durable.Load() }

// Sync makes durable all that was added before it was called; callers that overlap share a
// commit. It does no I/O if there is nothing to do. Its errors match ErrNotDurable, and a
// later call tries again.
func (l *Ledger) Sync() error {
	wanted := l.position.Load()
	behind := l.durable.Load() < wanted
	l.commitMu.Lock()
	defer l.commitMu.Unlock()
	if behind && l.durable.Load() >= wanted {
		return nil
	}
	if l.isClosed() {
		return fmt.Errorf("%w: %w", ErrNotDurable, ErrClosed)
	}
	return l.report(l.commit())
}

// Reseal rewrites the file under the ring's first key. If it is under it already, Reseal
// does not even wait for a commit in progress. After a failure Sync keeps trying.
func (l *Ledger) Reseal() error {
	if l.durableKey.Load() == l.options.Ring.Primary() {
		return nil
	}
	l.commitMu.Lock()
	defer l.commitMu.Unlock()
	if l.isClosed() {
		return ErrClosed
	}
	if l.file != nil && l.file.root.key == l.options.Ring.Primary() {
		return nil
	}
	if err := l.rewrite(); err != nil {
		return fmt.Errorf("reseal the purge ledger: %w", err)
	}
	return l.report(l.commit())
}

func (l *Ledger) isClosed() bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.closed
}

// report counts the outcome of a commit, and logs when it differs from the last.
func (l *Ledger) report(err error) error {
	failed := l.failing.Swap(err != nil)
	if err == nil {
		if failed {
			l.options.Log.Info("the purge ledger can be written again")
		}
		return nil
	}
	l.fileErrors.Add(1)
	if !failed {
		l.options.Log.Error("the purge ledger cannot be written; purges apply, but are not confirmed", zap.Error(err))
	}
	return fmt.Errorf("%w: %w", ErrNotDurable, err)
}

func (l *Ledger) commit() error {
	l.compactIfDue()

	l.mu.RLock()
	rewrite := l.needsSnapshot || l.file == nil
	position, written, notes, reserved := l.position.Load(), l.written, l.notes, l.reserved
	entries := l.entriesAfter(written)
	if l.closed {
		reserved = position
	} else if reserved-position < reservationBlock/2 {
		reserved += reservationBlock
	}
	l.mu.RUnlock()

	var err error
	switch {
	case rewrite:
		err = l.rewrite()
	case position > written:
		err = l.appendEntries(entries, position)
	}
	if err != nil {
		return err
	}
	if f := l.file; !f.sound || !f.named || f.root.notes != notes || f.root.reserved != reserved {
		if err := l.commitRoot(notes, reserved); err != nil {
			return err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reserved = reserved
	l.durable.Store(l.written)
	l.durableKey.Store(l.file.root.key)
	return nil
}

// appendEntries writes at the end of the synced frames. After a failure it starts there
// again, since bytes that one sync failed on may be skipped by the next.
func (l *Ledger) appendEntries(entries iter.Seq[entry], position uint64) error {
	f, keyBefore := l.file, l.options.Ring.Primary()
	end, err := f.writeEntries(f.root.length, addedFrame, entries)
	if err == nil {
		err = f.Sync()
	}
	if err != nil {
		return err
	}
	f.root.length, f.sound = end, false
	if f.root.key != keyBefore || f.root.key != l.options.Ring.Primary() {
		f.root.key = mixedKeys
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.written = position
	return nil
}

func (f *file) writeEntries(offset uint64, kind byte, entries iter.Seq[entry]) (_ uint64, err error) {
	var payload []byte
	for e := range entries {
		if payload = e.append(payload); len(payload) >= frameTarget {
			if offset, err = f.writeFrame(offset, kind, payload); err != nil {
				return 0, err
			}
			payload = payload[:0]
		}
	}
	if len(payload) == 0 {
		return offset, nil
	}
	return f.writeFrame(offset, kind, payload)
}

func (l *Ledger) commitRoot(notes Notes, reserved uint64) error {
	f := l.file
	f.root.id, f.root.notes, f.root.reserved, f.sound = l.id, notes, reserved, false
	if err := f.writeRoot(); err != nil {
		return err
	}
	// A file that was opened needs this too: its writer may have been killed after the rename.
	if !f.named {
		if err := l.options.FS.SyncDir(l.options.Dir); err != nil {
			return err
		}
	}
	f.sound, f.named = true, true
	return nil
}

// compactIfDue rewrites a file that is mostly forgotten records, or under an old key.
// That needs more room than an append, so its failure does not fail the commit.
func (l *Ledger) compactIfDue() {
	f := l.file
	if f == nil {
		return
	}
	l.mu.RLock()
	live := uint64(l.purgeJournal.bytes + l.invalidationJournal.bytes)
	l.mu.RUnlock()
	wasteful := f.root.length > f.snapshotEnd+2*live+compactionSlack
	if !wasteful && f.root.key == l.options.Ring.Primary() || l.options.Now() < l.compactAt {
		return
	}
	if err := l.rewrite(); err != nil {
		l.fileErrors.Add(1)
		if l.compactAt == 0 {
			l.options.Log.Warn("the purge ledger could not be compacted", zap.Error(err))
		}
		l.compactAt = l.options.Now() + compactionRetry
	}
}

// rewrite replaces the file by a snapshot and the remembered entries. The new one is not
// sure to keep its name until commitRoot has run.
func (l *Ledger) rewrite() error {
	l.mu.Lock()
	snapshot, entries := l.snapshot(), l.entriesAfter(0)
	position, needed := l.position.Load(), l.needsSnapshot
	l.needsSnapshot = false
	next := root{id: l.id, notes: l.notes, reserved: l.reserved, salt: l.options.Rand(), key: l.options.Ring.Primary()}
	l.mu.Unlock()

	f, err := l.createFile(next, snapshot, entries)
	if err == nil {
		if l.file != nil {
			l.file.Close()
		}
		l.file, l.compactAt = f, 0
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		// If the rename failed, we cannot be sure that the open file still has the name.
		l.needsSnapshot = l.needsSnapshot || needed || f != nil
		return err
	}
	l.written = position
	return nil
}

// createFile returns a file with its error only if the rename failed.
func (l *Ledger) createFile(r root, snapshot []byte, entries iter.Seq[entry]) (_ *file, err error) {
	fsys, path := l.options.FS, l.path(nextFileName)
	if err := fsys.MkdirAll(l.options.Dir); err != nil {
		return nil, err
	}
	handle, err := fsys.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			handle.Close()
			_ = fsys.Remove(path) // to free its room; the next try truncates it anyway
		}
	}()
	f := &file{File: handle, ring: l.options.Ring, root: r}
	if f.snapshotEnd, err = f.writeFrame(framesAt, snapshotFrame, snapshot); err != nil {
		return nil, err
	}
	if f.root.length, err = f.writeEntries(f.snapshotEnd, keptFrame, entries); err != nil {
		return nil, err
	}
	if err := f.writeRoot(); err != nil {
		return nil, err
	}
	return f, fsys.Rename(path, l.path(fileName))
}
