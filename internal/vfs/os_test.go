package vfs

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestLockRefusesASecondHolder(t *testing.T) {
	dir := t.TempDir()
	first, err := OS.Lock(dir)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := OS.Lock(dir); !errors.Is(err, ErrLocked) {
		t.Fatalf("second Lock: %v, want ErrLocked", err)
	}
	first.Close()
	again, err := OS.Lock(dir)
	if err != nil {
		t.Fatalf("Lock after release: %v", err)
	}
	again.Close()
}

func TestFilesArePrivate(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a", "b")
	if err := OS.MkdirAll(dir); err != nil {
		t.Fatal(err)
	}
	name := filepath.Join(dir, "file")
	f, err := OS.OpenFile(name, os.O_CREATE|os.O_RDWR)
	if err != nil {
		t.Fatal(err)
	}
	f.Close()
	for _, path := range []string{filepath.Dir(dir), dir, name} {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s: %v, %v", path, info, err)
		}
	}
}
