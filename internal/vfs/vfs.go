// Package vfs is the narrow file system that the disk tier and the ledger store through,
// so that tests can put one that fails in its place.
//
// Nothing is durable until it is synced: a file's bytes by File.Sync, and its name, or the
// lack of it, by SyncDir. Files and folders are private to the user.
package vfs

import (
	"errors"
	"io"
	"unsafe"
)

// Direct is a flag for OpenFile that bypasses the page cache. Offsets, lengths and buffer
// addresses must then be multiples of DirectAlignment. Some file systems refuse it.
const Direct = 1 << 30

// DirectAlignment suits direct I/O on devices with sectors of up to 4 KiB.
const DirectAlignment = 4096

// Aligned returns n bytes that suit direct I/O.
func Aligned(n int) []byte {
	gap := func(b []byte) int {
		return int(-uintptr(unsafe.Pointer(unsafe.SliceData(b))) % DirectAlignment)
	}
	// The allocator aligns most multiples of a page as it is, though it does not promise to.
	b := make([]byte, n)
	if gap(b) != 0 {
		b = make([]byte, n+DirectAlignment)
	}
	return b[gap(b):][:n:n]
}

// ErrLocked is the cause of Lock's failure when another holder has the folder.
var ErrLocked = errors.New("in use by another process")

// FS is a file system. Errors match fs.ErrNotExist and the like, as those of package os do.
type FS interface {
	// OpenFile takes the flags of os.OpenFile, other than O_APPEND, and Direct.
	OpenFile(name string, flag int) (File, error)
	// Rename replaces newName atomically. Both names are in one folder.
	Rename(oldName, newName string) error
	Remove(name string) error
	// ReadDir returns the sorted base names of what is in dir.
	ReadDir(dir string) ([]string, error)
	MkdirAll(dir string) error
	// SyncDir makes the creations, renames and removals in dir durable.
	SyncDir(dir string) error
	// Lock claims an existing folder until the result is closed or the process ends.
	Lock(dir string) (io.Closer, error)
}

// File is an open file, safe for concurrent use.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// Sync makes the file's bytes and size durable. If it fails, what was written since the
	// last Sync may never become durable, even if a later Sync succeeds.
	Sync() error
	Truncate(size int64) error
	Size() (int64, error)
}
