package disk

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/vfs"
)

const (
	// dataOffset is where an engine's data starts in its file.
	dataOffset = vfs.DirectAlignment
	// maxReads caps the callers, and so the threads, that a hung device can hold.
	maxReads = 64
)

// A folder is the place that the engines share.
type folder struct {
	fs       vfs.FS
	dir      string
	patience patience
	health

	readers      chan struct{}
	readsStalled atomic.Bool
}

func newFolder(o Options, p patience) *folder {
	f := &folder{fs: o.FS, dir: o.Dir, patience: p, readers: make(chan struct{}, maxReads)}
	f.log, f.born = o.Log, time.Now()
	if f.fs == nil {
		f.fs = vfs.OS
	}
	if f.log == nil {
		f.log = zap.NewNop()
	}
	return f
}

func (f *folder) path(name string) string { return filepath.Join(f.dir, name) }

// remove deletes a file that nothing refers to. If it stays, the next start tries again.
func (f *folder) remove(name string) {
	if err := f.fs.Remove(f.path(name)); err != nil && !errors.Is(err, os.ErrNotExist) {
		f.wrote(err)
	}
}

func (f *folder) erase() error {
	names, err := f.fs.ReadDir(f.dir)
	for _, name := range slices.DeleteFunc(names, isForeign) {
		if failure := f.fs.Remove(f.path(name)); !errors.Is(failure, os.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	return errors.Join(err, f.fs.SyncDir(f.dir))
}

// admitRead takes one of the turns to read. Once a wait for one has run out, nobody waits
// until a read has ended.
func (f *folder) admitRead() bool {
	select {
	case f.readers <- struct{}{}:
		return true
	default:
	}
	if f.readsStalled.Load() {
		return false
	}
	timer := time.NewTimer(f.patience.read)
	defer timer.Stop()
	select {
	case f.readers <- struct{}{}:
		return true
	case <-timer.C:
		f.readsStalled.Store(true)
		return false
	}
}

func (f *folder) endRead() {
	<-f.readers
	if f.readsStalled.Load() {
		f.readsStalled.Store(false)
	}
}

// A device is an engine's file. Offsets count from dataOffset. If the file cannot be opened,
// on a full disk for instance, each later use tries again.
type device struct {
	*folder
	name   string
	kind   byte
	size   int64
	direct bool // asked for; the file system may have refused

	file    atomic.Pointer[vfs.File]
	opening sync.Mutex
	closed  atomic.Bool

	synced atomic.Bool // nothing was written since the last sync
	named  bool        // the file's name is durable
}

func (f *folder) newDevice(name string, kind byte, size int64, direct bool) *device {
	d := &device{folder: f, name: name, kind: kind, size: size, direct: direct}
	if _, err := d.open(); err != nil {
		f.wrote(err)
	}
	return d
}

func (d *device) open() (vfs.File, error) {
	if file := d.file.Load(); file != nil {
		return *file, nil
	}
	d.opening.Lock()
	defer d.opening.Unlock()
	if file := d.file.Load(); file != nil {
		return *file, nil
	}
	if d.closed.Load() {
		return nil, errClosed
	}
	flag := 0
	if d.direct {
		flag = vfs.Direct
	}
	file, err := d.openWith(flag)
	if d.direct && (errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported)) {
		d.log.Warn("direct I/O refused, using buffered I/O", zap.Error(err))
		file, err = d.openWith(0)
	}
	if err != nil {
		return nil, err
	}
	d.file.Store(&file)
	if d.closed.Load() {
		file.Close()
	}
	return file, nil
}

func (d *device) openWith(flag int) (vfs.File, error) {
	if err := d.fs.MkdirAll(d.dir); err != nil {
		return nil, err
	}
	file, err := d.fs.OpenFile(d.path(d.name), os.O_RDWR|os.O_CREATE|flag)
	if err != nil {
		return nil, err
	}
	if err := d.prepare(file); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

// prepare gives the file a header if it lacks one, and cuts off what lies beyond its size.
func (d *device) prepare(file vfs.File) error {
	page := vfs.Aligned(dataOffset)
	size, err := file.Size()
	if err != nil {
		return err
	}
	if size >= dataOffset {
		if _, err := file.ReadAt(page, 0); err != nil {
			return err
		}
	}
	if err := checkHeader(page, d.kind); errors.Is(err, errNewer) {
		return fmt.Errorf("%s was %w", d.path(d.name), err)
	} else if err != nil {
		clear(page)
		appendHeader(page[:0], d.kind)
		if _, err := file.WriteAt(page, 0); err != nil {
			return err
		}
	}
	if size > dataOffset+d.size {
		return file.Truncate(dataOffset + d.size)
	}
	return nil
}

// readAt reads at least need bytes into p. If the file ends before them, that is errDamaged.
func (d *device) readAt(p []byte, offset int64, need int) error {
	file, err := d.open()
	if err == nil {
		var n int
		if n, err = file.ReadAt(p, dataOffset+offset); n >= need {
			err = nil
		} else if errors.Is(err, io.EOF) {
			return errDamaged
		}
	}
	if !d.closed.Load() {
		d.read(err)
	}
	return err
}

// readInTurn is readAt for the cache's callers, whose number has no bound of its own.
func (d *device) readInTurn(p []byte, offset int64, need int) error {
	if !d.admitRead() {
		d.read(errStalled)
		return errStalled
	}
	defer d.endRead()
	return d.readAt(p, offset, need)
}

func (d *device) writeAt(p []byte, offset int64) error {
	file, err := d.open()
	if err == nil {
		_, err = file.WriteAt(p, dataOffset+offset)
		d.synced.Store(false)
	}
	if !d.closed.Load() {
		d.wrote(err)
	}
	return err
}

// trim gives back the space from offset on, if it can.
func (d *device) trim(offset int64) {
	if file := d.file.Load(); file != nil {
		_ = (*file).Truncate(dataOffset + offset)
	}
}

// sync is called by one checkpoint at a time.
func (d *device) sync() error {
	file := d.file.Load()
	if file == nil || d.synced.Swap(true) {
		return nil
	}
	err := (*file).Sync()
	if err == nil && !d.named {
		err = d.fs.SyncDir(d.dir)
		d.named = err == nil
	}
	if err != nil {
		d.synced.Store(false)
	}
	return err
}

func (d *device) close() {
	d.closed.Store(true)
	if file := d.file.Load(); file != nil {
		(*file).Close() // What matters was synced.
	}
}

// A scratch lends the same aligned memory again and again.
type scratch struct{ data []byte }

func (s *scratch) bytes(n int) []byte {
	if n > len(s.data) {
		s.data = vfs.Aligned(n)
	}
	return s.data[:n]
}
