package ledger

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/seal"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

const testPath = testDir + "/" + fileName

func keysOf(fills ...byte) (keys [][]byte) {
	for _, fill := range fills {
		keys = append(keys, bytes.Repeat([]byte{fill}, 32))
	}
	return keys
}

func ringOf(t testing.TB, fills ...byte) *seal.Ring {
	ring, err := seal.NewRing(keysOf(fills...))
	if err != nil {
		t.Fatal(err)
	}
	return ring
}

func contents(t testing.TB, fs *faultfs.FS) []byte {
	f, err := fs.OpenFile(testPath, os.O_RDONLY)
	if err != nil {
		t.Fatal(err)
	}
	data, err := io.ReadAll(io.NewSectionReader(f, 0, 1<<40))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func diskWith(t testing.TB, data []byte) *faultfs.FS {
	fs := faultfs.New(1)
	mkdirErr := fs.MkdirAll(testDir)
	f, _ := fs.OpenFile(testPath, os.O_RDWR|os.O_CREATE)
	if _, err := f.WriteAt(data, 0); err != nil || mkdirErr != nil {
		t.Fatal(err, mkdirErr)
	}
	return fs
}

func hasPurged(l *Ledger, tag string) bool { return l.Check(stamped(page("/", tag), 0)).Gone }

func fullDisk(op faultfs.Op, _ string) error {
	if op == faultfs.Write {
		return syscall.ENOSPC
	}
	return nil
}

func TestARestartOnARealDisk(t *testing.T) {
	o := Options{Dir: t.TempDir() + "/new"}
	l, _ := Open(o)
	apply(t, l, hard(tag("a")))
	l.Note(HadPeers, true)
	if err := l.Close(); err != nil {
		t.Fatal(err)
	}
	next, _ := Open(o)
	defer next.Close()
	if next.ID() != l.ID() || next.Position() != 1 || !hasPurged(next, "a") || !next.Noted(HadPeers) || next.Noted(Established) {
		t.Errorf("after a clean stop: %+v", next.Stats())
	}
}

func TestAnyDamageKeepsThePurgesOrChangesTheID(t *testing.T) {
	fs := faultfs.New(1)
	l := open(t, Options{FS: fs})
	apply(t, l, hard(tag("first")))
	apply(t, l, hard(tag("last")))
	whole := contents(t, fs)
	for at := range whole {
		inRoot := at%secondRootAt < rootSize && at < framesAt
		if !inRoot && at < framesAt {
			continue
		}
		flipped := bytes.Clone(whole)
		flipped[at] ^= 2
		next := open(t, Options{FS: diskWith(t, flipped)})
		if kept := next.ID() == l.ID(); kept != inRoot || kept && (!hasPurged(next, "first") || !hasPurged(next, "last")) {
			t.Errorf("with byte %d flipped, the ID is kept: %v", at, kept)
		}
		if open(t, Options{FS: diskWith(t, whole[:at])}).ID() == l.ID() {
			t.Errorf("cut at byte %d, it keeps its ID", at)
		}
	}
	if next := open(t, Options{FS: diskWith(t, append(whole, "a torn frame"...))}); next.ID() != l.ID() || !hasPurged(next, "last") {
		t.Error("a torn tail lost the ledger")
	}
}

func TestANewerFormatIsRefusedUntouched(t *testing.T) {
	newer := []byte(fileMagic + "\x02\x00\xfd\xff and whatever version 2 holds")
	fs := diskWith(t, newer)
	_, err := Open(Options{FS: fs, Dir: testDir})
	if !errors.Is(err, errNewerFormat) || !strings.Contains(err.Error(), testPath) || !bytes.Equal(contents(t, fs), newer) {
		t.Errorf("got %v", err)
	}
}

func TestAStartOnAFullDisk(t *testing.T) {
	for _, hadLedger := range []bool{false, true} {
		fs := faultfs.New(1)
		if hadLedger {
			apply(t, open(t, Options{FS: fs}), hard(tag("old")))
			fs.Kill()
		}
		fs.SetHook(fullDisk)
		l := open(t, Options{FS: fs})
		err := tryApply(t, l, hard(tag("new")))
		if !errors.Is(err, ErrNotDurable) || !hasPurged(l, "new") || hasPurged(l, "old") != hadLedger || l.Stats().Durable {
			t.Fatalf("got %v, %+v", err, l.Stats())
		}
		fs.SetHook(nil)
		if err := l.Sync(); err != nil || !l.Stats().Durable {
			t.Fatal("it did not heal:", err)
		}
		fs.Restart()
		if next := open(t, Options{FS: fs}); next.ID() != l.ID() || !hasPurged(next, "new") {
			t.Error("what was applied on the full disk is lost")
		}
	}
}

func TestPositionsAreReservedAhead(t *testing.T) {
	fs := faultfs.New(1)
	l := open(t, Options{FS: fs})
	l.position.Store(l.reserved - 1)
	add(t, l, purger, hard(tag("a")))
	body, _ := Encode(hard(tag("b")))
	if _, err := l.Add(Record{l.Next(purger), body}, Local); err == nil {
		t.Fatal("a position past the reservation was used")
	}
	if err := l.Sync(); err != nil {
		t.Fatal(err)
	}
	last := add(t, l, purger, hard(tag("b")))
	fs.Restart()
	if next := open(t, Options{FS: fs}); next.ID() != l.ID() || next.Position() < last {
		t.Errorf("it resumes at %d after %d", next.Position(), last)
	}
}

func TestKeysCanBeAddedAndRotated(t *testing.T) {
	fs := faultfs.New(1)
	l := open(t, Options{FS: fs})
	id := l.ID()
	apply(t, l, hard(tag("secret-one"), matching(PartTarget, "secret-two")))
	l.Close()
	if !bytes.Contains(contents(t, fs), []byte("secret")) {
		t.Fatal("the test could not see a leak")
	}

	ring := ringOf(t, 1)
	l = open(t, Options{FS: fs, Ring: ring})
	apply(t, l, hard(tag("secret-three")))
	if l.ID() != id || bytes.Contains(contents(t, fs), []byte("secret")) {
		t.Fatal("turning encryption on lost the ledger, or left plain text")
	}
	if err := errors.Join(ring.SetKeys(keysOf(2, 1)), l.Reseal()); err != nil {
		t.Fatal(err)
	}
	fs.Restart()

	l = open(t, Options{FS: fs, Ring: ringOf(t, 2)})
	if l.ID() != id || !hasPurged(l, "secret-one") || !hasPurged(l, "secret-three") {
		t.Fatal("the old key is still needed")
	}
	l.Close()
	if open(t, Options{FS: fs, Ring: ringOf(t, 3)}).ID() == id {
		t.Error("a ledger that cannot be read kept its ID")
	}
}

func TestGoingBackFromAFailedRotationKeepsTheLedger(t *testing.T) {
	fs, ring := faultfs.New(1), ringOf(t, 1)
	l := open(t, Options{FS: fs, Ring: ring})
	id := l.ID()
	apply(t, l, hard(tag("before")))
	fs.SetHook(func(op faultfs.Op, _ string) error {
		if op == faultfs.Open {
			return syscall.ENOSPC
		}
		return nil
	})
	if err := errors.Join(ring.SetKeys(keysOf(2, 1)), l.Reseal()); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the rotation ended with %v", err)
	}
	apply(t, l, hard(tag("during")))
	fs.SetHook(nil)
	if err := errors.Join(ring.SetKeys(keysOf(1)), l.Reseal()); err != nil {
		t.Fatal(err)
	}
	fs.Restart()

	if l = open(t, Options{FS: fs, Ring: ringOf(t, 1)}); l.ID() != id || !hasPurged(l, "during") {
		t.Error("the key that was given up is still needed")
	}
}

func TestResealUnderTheSameKeyDoesNotWaitForAHungCommit(t *testing.T) {
	fs := faultfs.New(1)
	l := open(t, Options{FS: fs, Ring: ringOf(t, 1)})
	hung, thaw := make(chan struct{}), make(chan struct{})
	hang := sync.OnceFunc(func() {
		close(hung)
		<-thaw
	})
	fs.SetHook(func(faultfs.Op, string) error {
		hang()
		return nil
	})
	var calls sync.WaitGroup
	defer calls.Wait()
	defer close(thaw)
	calls.Go(func() { _ = tryApply(t, l, hard(tag("x"))) })
	<-hung

	resealed := make(chan error, 1)
	calls.Go(func() { resealed <- l.Reseal() })
	select {
	case err := <-resealed:
		if err != nil {
			t.Error(err)
		}
	case <-time.After(20 * time.Second):
		t.Error("Reseal waits for the disk")
	}
}

func TestCompactionBoundsTheFile(t *testing.T) {
	fs := faultfs.New(1)
	l := open(t, Options{FS: fs, Size: 10})
	padding := strings.Repeat("x", 10_000)
	for i := range 600 {
		apply(t, l, hard(tag(fmt.Sprint(i, padding))))
		if size, _ := l.file.Size(); size > 3*compactionSlack/2 {
			t.Fatalf("the file has %d bytes", size)
		}
	}
	fs.Restart()
	l = open(t, Options{FS: fs, Size: 10})
	if names, _ := fs.ReadDir(testDir); len(names) != 1 || !hasPurged(l, "0"+padding) || hasPurged(l, "other") {
		t.Errorf("after compaction: %v, %+v", names, l.Stats())
	}
}

func TestLargePurgesAreBoundedByBytes(t *testing.T) {
	l := open(t, Options{Size: 1000})
	for i := range 20 {
		add(t, l, purger, hard(tag(fmt.Sprint(i, strings.Repeat("x", 1<<20)))))
	}
	if got := l.Stats().Records; got >= minCostBudget>>20 {
		t.Errorf("%d records of 1 MiB are remembered", got)
	}
}

func TestOverlappingPurgesShareACommit(t *testing.T) {
	fs := faultfs.New(1)
	l := open(t, Options{FS: fs})
	const purges = 50
	var syncs atomic.Int64
	var added, applied sync.WaitGroup
	added.Add(purges)
	fs.SetHook(func(op faultfs.Op, _ string) error {
		if op == faultfs.Sync {
			syncs.Add(1)
			added.Wait()
		}
		return nil
	})
	for i := range purges {
		applied.Go(func() {
			add(t, l, PurgeWriter(uint64(2*i)), hard(tag("a")))
			added.Done()
			if err := l.Sync(); err != nil {
				t.Error(err)
			}
		})
	}
	applied.Wait()
	if syncs.Load() > 4 || l.Durable() != purges {
		t.Errorf("%d syncs made %d purges durable", syncs.Load(), l.Durable())
	}
}

func fixture(t testing.TB, name string) []byte {
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// The fixtures hold each kind of selector, once folded, once kept and once added after the
// snapshot, and a retirement.
func TestOpensVersion1(t *testing.T) {
	for name, ring := range map[string]*seal.Ring{"v1-plain.ledger": nil, "v1-sealed.ledger": ringOf(t, 1)} {
		l := open(t, Options{FS: diskWith(t, fixture(t, name)), Ring: ring})
		for _, age := range []string{"folded", "kept", "added"} {
			for _, m := range []object.Meta{
				page("/url/"+age, ""), page("/prefix/"+age+"/x", ""), page("/pattern/"+age, ""), page("/", "Tag-"+age),
				{Host: age + ".test"}, {FoldedTags: "tag-" + age},
			} {
				if !l.Check(stamped(m, 0)).Gone {
					t.Errorf("%s: %+v is not gone", name, m)
				}
			}
		}
		if got := l.Check(stamped(page("/", "soft"), 0)); got != (Verdict{StaleSince: 42}) || hasPurged(l, "other") {
			t.Errorf("%s: the soft purge gives %+v", name, got)
		}
		if want := (Vector{{4, 4}}); !slices.Equal(l.Vector(), want) || !l.Has(Dot{purger, 1}) || !l.Noted(Established) {
			t.Errorf("%s: the vector is %v", name, l.Vector())
		}
	}
}

// exercise uses a ledger that was opened from a strange file.
func exercise(t *testing.T, fs *faultfs.FS) {
	l, err := Open(Options{FS: fs, Dir: testDir, Size: 2})
	if err != nil {
		if !errors.Is(err, errNewerFormat) {
			t.Fatal(err)
		}
		return
	}
	m := page("/prefix/a", "a")
	l.Check(stamped(m, 0))
	l.StampOf(l.VectorAt(1))
	l.Since(nil, 1<<20)
	o := stamped(m, l.Position())
	if apply(t, l, hard(tag("a"))); !l.Check(o).Gone {
		t.Error("a new purge has no effect")
	}
}

func FuzzFile(f *testing.F) {
	f.Add(fixture(f, "v1-plain.ledger"))
	f.Fuzz(func(t *testing.T, data []byte) { exercise(t, diskWith(t, data)) })
}

// FuzzFrames writes true checksums around what it makes up, to get past them.
func FuzzFrames(f *testing.F) {
	var payloads [][]byte
	l := open(f, Options{FS: diskWith(f, fixture(f, "v1-plain.ledger"))})
	if err := l.file.readFrames(func(_ byte, payload []byte) error {
		payloads = append(payloads, bytes.Clone(payload))
		return nil
	}); err != nil {
		f.Fatal(err)
	}
	f.Add(payloads[0], payloads[1], payloads[2])
	f.Fuzz(func(t *testing.T, snapshot, kept, added []byte) {
		fs := diskWith(t, nil)
		handle, _ := fs.OpenFile(testPath, os.O_RDWR)
		file := &file{File: handle, root: root{reserved: 1000}}
		end, _ := file.writeFrame(framesAt, snapshotFrame, snapshot)
		end, _ = file.writeFrame(end, keptFrame, kept)
		file.root.length, _ = file.writeFrame(end, addedFrame, added)
		if err := file.writeRoot(); err != nil {
			t.Fatal(err)
		}
		exercise(t, fs)
	})
}
