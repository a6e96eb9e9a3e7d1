package soak

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/terrace-cache/terrace/e2e/harness"
)

// fillsLive says that a disk fills and frees without a restart of its node.
const fillsLive = true

// limitedDisk fails every write to a file, by a limit on the size of files.
func limitedDisk(t testing.TB, n *harness.Node) disk {
	var usual unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_FSIZE, &usual); err != nil {
		t.Fatal(err)
	}
	limit := func(size uint64) {
		if !n.Running() {
			return
		}
		if err := unix.Prlimit(n.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: usual.Max}, nil); err != nil {
			t.Fatalf("limiting the files of %s: %v", n.Name, err)
		}
	}
	return disk{"file size limit", unix.EFBIG.Error(), func() { limit(0) }, func() { limit(usual.Cur) }}
}

// smallVolume mounts a tmpfs, if this process may, and returns a data_dir on it.
func smallVolume(t testing.TB) (dataDir string, d disk, ok bool) {
	point := t.TempDir()
	if unix.Mount("tmpfs", point, "tmpfs", 0, fmt.Sprint("size=", 2*diskSize)) != nil {
		return "", disk{}, false
	}
	// It is detached at once and reached through a descriptor, so that it cannot outlive the test.
	root, err := os.Open(point)
	if err := errors.Join(err, unix.Unmount(point, unix.MNT_DETACH)); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { root.Close() })
	top := fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), root.Fd())
	ballast, err := os.Create(filepath.Join(top, "ballast"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { ballast.Close() })

	var size int64
	fill := func() {
		for step := int64(1 << 20); step >= 4<<10; {
			switch err := unix.Fallocate(int(ballast.Fd()), 0, size, step); {
			case err == nil:
				size += step
			case errors.Is(err, unix.ENOSPC):
				step /= 2
			case !errors.Is(err, unix.EINTR):
				t.Fatalf("filling the volume: %v", err)
			}
		}
	}
	free := func() {
		size = 0
		if err := ballast.Truncate(0); err != nil {
			t.Fatal(err)
		}
	}
	return filepath.Join(top, "data"), disk{"tmpfs", unix.ENOSPC.Error(), fill, free}, true
}
