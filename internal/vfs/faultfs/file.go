package faultfs

import (
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"unsafe"

	"github.com/terrace-cache/terrace/internal/vfs"
)

// sectorSize is the unit in which a write is torn.
const sectorSize = 512

type inode struct {
	data     []byte // what a read sees
	durable  []byte // what a power cut is sure to leave
	unsynced []change
}

// A change writes data at offset, or truncates the file to offset.
type change struct {
	offset   int
	data     []byte
	truncate bool
}

func (c change) apply(to []byte) []byte {
	if c.truncate {
		to = to[:min(len(to), c.offset)]
	} else if len(c.data) == 0 {
		return to
	}
	if old, end := len(to), c.offset+len(c.data); end > old {
		to = slices.Grow(to, end-old)[:end]
		clear(to[old:])
	}
	copy(to[c.offset:], c.data)
	return to
}

func (n *inode) change(c change) {
	n.data = c.apply(n.data)
	n.unsynced = append(n.unsynced, c)
}

func (n *inode) settleAll() {
	for _, c := range n.unsynced {
		n.durable = c.apply(n.durable)
	}
	n.unsynced = nil
}

// settleSome keeps, loses or tears each unsynced change.
func (n *inode) settleSome(r *rand.Rand) {
	for _, c := range n.unsynced {
		switch r.IntN(3) {
		case 0:
			n.durable = c.apply(n.durable)
		case 1:
			for len(c.data) > 0 {
				size := min(len(c.data), sectorSize-c.offset%sectorSize)
				if r.IntN(2) == 0 {
					n.durable = change{offset: c.offset, data: c.data[:size]}.apply(n.durable)
				}
				c.offset, c.data = c.offset+size, c.data[size:]
			}
		}
	}
	n.unsynced = nil
}

type file struct {
	fs      *FS
	name    string
	node    *inode
	flag    int
	process int
	closed  bool
}

func (f *file) dead() bool { return f.closed || f.process != f.fs.process }

func (f *file) do(op Op, run func(fault error) error) error {
	return f.fs.do(op, f.name, func(fault error) error {
		if f.dead() {
			return fs.ErrClosed
		}
		if (op == Write || op == Truncate) && f.flag&(os.O_WRONLY|os.O_RDWR) == 0 {
			return syscall.EBADF
		}
		return run(fault)
	})
}

func (f *file) misplaced(p []byte, offset int64) bool {
	address := int64(uintptr(unsafe.Pointer(unsafe.SliceData(p))))
	return offset < 0 || f.flag&vfs.Direct != 0 && (address|offset|int64(len(p)))%vfs.DirectAlignment != 0
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.do(Read, func(fault error) error {
		if fault != nil {
			return fault
		}
		if f.misplaced(p, offset) {
			return syscall.EINVAL
		}
		if n = copy(p, f.node.data[min(offset, int64(len(f.node.data))):]); n < len(p) {
			return io.EOF
		}
		return nil
	})
	return n, err
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.do(Write, func(fault error) error {
		if f.misplaced(p, offset) {
			return syscall.EINVAL
		}
		if n = len(p); fault != nil {
			n = f.fs.rand.IntN(n + 1)
		}
		f.node.change(change{offset: int(offset), data: slices.Clone(p[:n])})
		return fault
	})
	return n, err
}

func (f *file) Sync() error {
	return f.do(Sync, func(fault error) error {
		if fault != nil {
			f.node.settleSome(f.fs.rand)
		} else {
			f.node.settleAll()
		}
		return fault
	})
}

func (f *file) Truncate(size int64) error {
	return f.do(Truncate, func(fault error) error {
		if fault == nil {
			f.node.change(change{offset: int(size), truncate: true})
		}
		return fault
	})
}

func (f *file) Size() (int64, error) {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	if f.dead() {
		return 0, fs.ErrClosed
	}
	return int64(len(f.node.data)), nil
}

func (f *file) Close() error {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	if f.closed {
		return fs.ErrClosed
	}
	f.closed = true
	return nil
}
