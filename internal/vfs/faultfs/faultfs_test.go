package faultfs

import (
	"bytes"
	"errors"
	"os"
	"testing"
)

func TestPowerCutSparesOnlyWhatWasSynced(t *testing.T) {
	const size = 4 * sectorSize
	kept, lost, torn, unnamed := 0, 0, 0, 0
	for seed := range uint64(50) {
		fs := New(seed)
		f, _ := fs.OpenFile("synced", os.O_CREATE|os.O_RDWR)
		_, err := f.WriteAt(bytes.Repeat([]byte("a"), 2*size), 0)
		if err := errors.Join(err, f.Sync(), fs.SyncDir(".")); err != nil {
			t.Fatal(err)
		}
		_, _ = fs.OpenFile("unsynced", os.O_CREATE|os.O_RDWR)
		fs.CutPowerAt(2)
		if _, err := f.WriteAt(bytes.Repeat([]byte("b"), size), size); err != nil {
			t.Fatal(err)
		}
		if err := fs.Remove("synced"); !errors.Is(err, ErrPowerCut) || !fs.PowerIsOff() {
			t.Fatalf("the second change gave %v", err)
		}
		fs.Restart()
		if f.Sync() == nil {
			t.Fatal("a handle outlived the restart")
		}
		f, _ = fs.OpenFile("synced", os.O_RDONLY)
		got := make([]byte, 2*size)
		if _, err := f.ReadAt(got, 0); err != nil || bytes.Count(got[:size], []byte("a")) != size {
			t.Fatalf("seed %d: synced bytes changed (%v)", seed, err)
		}
		switch bytes.Count(got, []byte("b")) {
		case size:
			kept++
		case 0:
			lost++
		default:
			torn++
		}
		if names, _ := fs.ReadDir("."); len(names) == 1 {
			unnamed++
		}
	}
	if min(kept, lost, torn, unnamed) == 0 {
		t.Errorf("an outcome never came: %d kept, %d lost, %d torn, %d unnamed", kept, lost, torn, unnamed)
	}
}
