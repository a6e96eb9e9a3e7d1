// Package faultfs is an in-memory file system for tests, which fails as real ones do.
//
// At a power cut each unsynced write is kept, lost or torn into sectors, whatever became of
// those before it, and each unsynced creation, rename, removal or truncation is kept or lost.
// Folders are durable at once. The same seed and the same calls give the same outcome.
package faultfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/terrace-cache/terrace/internal/vfs"
)

// ErrPowerCut is what every call returns between a power cut and Restart.
var ErrPowerCut = errors.New("the power is off")

// Op is a kind of call.
type Op int

// The calls that a hook sees.
const (
	Open Op = iota
	OpenDirect
	Read
	Write
	Sync
	Truncate
	Rename
	Remove
	SyncDir
)

// FS implements vfs.FS. It is safe for concurrent use.
type FS struct {
	mu      sync.Mutex
	rand    *rand.Rand
	hook    func(Op, string) error
	files   map[string]*inode
	durable map[string]*inode
	relinks []relink // not yet synced
	dirs    map[string]bool
	locks   map[string]bool
	process int // handles of earlier processes are dead
	fuse    int // changes left until the power goes; 0: it stays on
	off     bool
}

// A relink removes one name and adds another, atomically. Either may be empty.
type relink struct {
	dir, from, to string
	node          *inode
}

func (r relink) apply(names map[string]*inode) {
	delete(names, r.from)
	if r.to != "" {
		names[r.to] = r.node
	}
}

// New returns an empty file system.
func New(seed uint64) *FS {
	return &FS{
		rand:  rand.New(rand.NewPCG(seed, 0)),
		files: map[string]*inode{}, durable: map[string]*inode{},
		dirs: map[string]bool{".": true, "/": true}, locks: map[string]bool{},
	}
}

// SetHook has hook called before each operation, with no lock held, so that it may count,
// stall or fail it, with syscall.ENOSPC or syscall.EIO for instance. A failed Write leaves a
// random prefix behind. A failed Sync gives up on some writes, which stay readable until the
// next power cut, as on Linux. A nil hook ends the faults.
func (f *FS) SetHook(hook func(op Op, name string) error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.hook = hook
}

// CutPowerAt cuts the power during the nth write, sync, truncation, rename or removal from
// now, counted from 1.
func (f *FS) CutPowerAt(n int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fuse = n
}

// PowerIsOff reports whether the cut that CutPowerAt arranged has come.
func (f *FS) PowerIsOff() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.off
}

// Kill ends the process, as SIGKILL does: open files and locks die, and what was written
// stays, still unsynced.
func (f *FS) Kill() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.process++
	clear(f.locks)
}

// Restart cuts the power, if it is still on, and brings the machine back with what survived.
func (f *FS) Restart() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.process++
	clear(f.locks)
	for _, r := range f.relinks {
		if f.rand.IntN(2) == 0 {
			r.apply(f.durable)
		}
	}
	f.relinks, f.fuse, f.off = nil, 0, false
	for _, name := range slices.Sorted(maps.Keys(f.durable)) {
		node := f.durable[name]
		node.settleSome(f.rand)
		// A copy, since a rename that was lost can leave one file under two names.
		f.durable[name] = &inode{data: slices.Clone(node.durable), durable: slices.Clone(node.durable)}
	}
	f.files = maps.Clone(f.durable)
}

// FlipByte damages a random byte of the named file, and reports whether it had one.
func (f *FS) FlipByte(name string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	node := f.files[filepath.Clean(name)]
	if node == nil || len(node.data) == 0 {
		return false
	}
	at, mask := f.rand.IntN(len(node.data)), byte(1+f.rand.IntN(255))
	node.data[at] ^= mask
	if at < len(node.durable) {
		node.durable[at] ^= mask
	}
	return true
}

// do runs one operation under the lock, unless the power is off. The operation gets the
// fault that it is to suffer, if any.
func (f *FS) do(op Op, name string, run func(fault error) error) error {
	f.mu.Lock()
	hook := f.hook
	f.mu.Unlock()
	var fault error
	if hook != nil {
		fault = hook(op, name)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.off {
		return &fs.PathError{Op: "faultfs", Path: name, Err: ErrPowerCut}
	}
	if op >= Write && f.fuse > 0 {
		if f.fuse--; f.fuse == 0 {
			f.off, fault = true, ErrPowerCut
		}
	}
	err := run(fault)
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	return &fs.PathError{Op: "faultfs", Path: name, Err: err}
}

func (f *FS) relink(r relink) {
	r.apply(f.files)
	f.relinks = append(f.relinks, r)
}

// OpenFile implements vfs.FS.
func (f *FS) OpenFile(name string, flag int) (vfs.File, error) {
	name = filepath.Clean(name)
	op := Open
	if flag&vfs.Direct != 0 {
		op = OpenDirect
	}
	var opened vfs.File
	err := f.do(op, name, func(fault error) error {
		node, dir := f.files[name], filepath.Dir(name)
		switch {
		case fault != nil:
			return fault
		case node != nil && flag&os.O_EXCL != 0:
			return fs.ErrExist
		case node == nil && (flag&os.O_CREATE == 0 || !f.dirs[dir]):
			return fs.ErrNotExist
		case node == nil:
			node = &inode{}
			f.relink(relink{dir: dir, to: name, node: node})
		case flag&os.O_TRUNC != 0:
			node.change(change{truncate: true})
		}
		opened = &file{fs: f, name: name, node: node, flag: flag, process: f.process}
		return nil
	})
	return opened, err
}

// Rename implements vfs.FS.
func (f *FS) Rename(oldName, newName string) error {
	return f.move(Rename, filepath.Clean(oldName), filepath.Clean(newName))
}

// Remove implements vfs.FS.
func (f *FS) Remove(name string) error { return f.move(Remove, filepath.Clean(name), "") }

func (f *FS) move(op Op, from, to string) error {
	return f.do(op, from, func(fault error) error {
		if fault != nil {
			return fault
		}
		if f.files[from] == nil {
			return fs.ErrNotExist
		}
		f.relink(relink{dir: filepath.Dir(from), from: from, to: to, node: f.files[from]})
		return nil
	})
}

// SyncDir implements vfs.FS.
func (f *FS) SyncDir(dir string) error {
	dir = filepath.Clean(dir)
	return f.do(SyncDir, dir, func(fault error) error {
		if fault != nil {
			return fault
		}
		for _, r := range f.relinks {
			if r.dir == dir {
				r.apply(f.durable)
			}
		}
		f.relinks = slices.DeleteFunc(f.relinks, func(r relink) bool { return r.dir == dir })
		return nil
	})
}

// MkdirAll implements vfs.FS.
func (f *FS) MkdirAll(dir string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for dir = filepath.Clean(dir); !f.dirs[dir]; dir = filepath.Dir(dir) {
		f.dirs[dir] = true
	}
	return nil
}

// ReadDir implements vfs.FS.
func (f *FS) ReadDir(dir string) ([]string, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if dir = filepath.Clean(dir); !f.dirs[dir] {
		return nil, &fs.PathError{Op: "readdir", Path: dir, Err: fs.ErrNotExist}
	}
	var names []string
	for _, name := range slices.AppendSeq(slices.Collect(maps.Keys(f.files)), maps.Keys(f.dirs)) {
		if name != dir && filepath.Dir(name) == dir {
			names = append(names, filepath.Base(name))
		}
	}
	slices.Sort(names)
	return names, nil
}

// Lock implements vfs.FS.
func (f *FS) Lock(dir string) (io.Closer, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if dir = filepath.Clean(dir); !f.dirs[dir] {
		return nil, &fs.PathError{Op: "lock", Path: dir, Err: fs.ErrNotExist}
	}
	if f.locks[dir] {
		return nil, fmt.Errorf("%s is %w", dir, vfs.ErrLocked)
	}
	f.locks[dir] = true
	return lock{f, dir, f.process}, nil
}

type lock struct {
	fs      *FS
	dir     string
	process int
}

func (l lock) Close() error {
	l.fs.mu.Lock()
	defer l.fs.mu.Unlock()
	if l.process == l.fs.process {
		delete(l.fs.locks, l.dir)
	}
	return nil
}
