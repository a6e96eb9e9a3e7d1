package pages

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

var pageSize = unix.Getpagesize()

// file is a sparse memfd, mapped whole.
type file struct {
	fd      int
	mapping []byte
	// reserved is the address space around mapping.
	reserved []byte
}

// openFile returns a file that never has huge pages.
func openFile(size int64) (*file, error) {
	f, err := mapFile(size)
	if err != nil {
		return nil, err
	}
	// EINVAL is the answer of a kernel that has none anyway.
	if err := unix.Madvise(f.mapping, unix.MADV_NOHUGEPAGE); err != nil && !errors.Is(err, unix.EINVAL) {
		f.close()
		return nil, fmt.Errorf("refusing huge pages: %w", err)
	}
	return f, nil
}

// openHugeFile returns a file none of whose pages is larger than an extent.
func openHugeFile(size int64) (*file, error) {
	if pageSize != 4<<10 {
		return nil, errors.ErrUnsupported
	}
	return mapFile(size)
}

func mapFile(size int64) (*file, error) {
	fd, err := unix.MemfdCreate("terrace-bodies", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("memfd_create: %w", err)
	}
	f := &file{fd: fd}
	if err := f.prepare(size); err != nil {
		f.close()
		return nil, err
	}
	return f, nil
}

func (f *file) prepare(size int64) (err error) {
	if err := unix.Ftruncate(f.fd, size); err != nil {
		return fmt.Errorf("sizing a memfd: %w", err)
	}
	// A huge page needs an address that is a multiple of its size.
	f.reserved, err = unix.Mmap(-1, 0, int(size+extentSize), unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err == nil {
		f.mapping = f.reserved[-uintptr(unsafe.Pointer(&f.reserved[0]))%extentSize:][:size]
		_, err = unix.MmapPtr(f.fd, 0, unsafe.Pointer(&f.mapping[0]), uintptr(size),
			unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_FIXED|unix.MAP_NORESERVE)
	}
	if err != nil {
		return fmt.Errorf("mapping a memfd: %w", err)
	}
	if err := f.punch(0, slotSize); err != nil {
		return fmt.Errorf("punching a memfd: %w", err)
	}
	return nil
}

// makeHuge asks for one huge page under an empty extent, which Linux can grant
// since 6.1. If it does not, ordinary pages serve as well.
func (f *file) makeHuge(offset int64) {
	extent := f.mapping[offset:][:extentSize]
	// Only an extent that has a page is collapsed.
	if unix.Madvise(extent[:pageSize], unix.MADV_POPULATE_WRITE) == nil {
		_ = unix.Madvise(extent, unix.MADV_COLLAPSE)
	}
}

// fill writes through the mapping, since pwrite would not heed MADV_NOHUGEPAGE.
func (f *file) fill(offset int64, data []byte) ([]byte, error) {
	extent := f.mapping[offset : offset+Cost(len(data))]
	// This saves a fault for each page, and turns a SIGBUS into an error. Linux has it since 5.14.
	if err := unix.Madvise(extent, unix.MADV_POPULATE_WRITE); err != nil && !errors.Is(err, unix.EINVAL) {
		return nil, err
	}
	n := copy(extent, data)
	return extent[:n:n], nil
}

func (f *file) punch(offset, size int64) error {
	for {
		err := unix.Fallocate(f.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, size)
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func (f *file) close() {
	if f.reserved != nil {
		_ = unix.Munmap(f.reserved)
	}
	_ = unix.Close(f.fd)
}
