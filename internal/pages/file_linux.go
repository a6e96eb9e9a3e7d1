package pages

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

var pageSize = unix.Getpagesize()

// file is a sparse memfd, mapped whole.
type file struct {
	fd      int
	mapping []byte
}

func openFile(size int64) (*file, error) {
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
	f.mapping, err = unix.Mmap(f.fd, 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_NORESERVE)
	if err != nil {
		return fmt.Errorf("mapping a memfd: %w", err)
	}
	// A hole in part of a huge page is zeroed in place, under any socket that holds
	// it. EINVAL is the answer of a kernel that has no huge pages.
	if err := unix.Madvise(f.mapping, unix.MADV_NOHUGEPAGE); err != nil && !errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("refusing huge pages: %w", err)
	}
	if err := f.punch(0, slotSize); err != nil {
		return fmt.Errorf("punching a memfd: %w", err)
	}
	return nil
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
	if f.mapping != nil {
		_ = unix.Munmap(f.mapping)
	}
	_ = unix.Close(f.fd)
}
