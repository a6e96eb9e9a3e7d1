package disk

import (
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/vfs/faultfs"
)

func TestWhatWasCheckpointedSurvives(t *testing.T) {
	for name, crash := range map[string]func(*faultfs.FS){"kill": (*faultfs.FS).Kill, "power cut": (*faultfs.FS).Restart} {
		t.Run(name, func(t *testing.T) {
			fs, o := inMemory(16 * mib)
			c := start(t, o)
			fill(t, c, 0, 50, small)
			fill(t, c, 50, 100, large)
			must(t, c.Checkpoint())
			// Keys 0 and 50 go, 1 and 51 change, and 2 and 52 change engines.
			for n, size := range map[int]int{1: small, 51: large, 2: large, 52: small} {
				must(t, c.Put(key(n), value(n, 2, size)))
			}
			must(t, errors.Join(c.Delete(key(0)), c.Delete(key(50)), c.Checkpoint()))
			fill(t, c, 100, 300, large)
			crash(fs)
			c.release()

			c = start(t, o)
			for _, first := range []int{0, 50} {
				wantVersion(t, c, first, 0)
				wantVersion(t, c, first+1, 2)
				wantVersion(t, c, first+2, 2)
				wantAll(t, c, first+3, first+50)
			}
			if s := c.Stats(); s.Objects != 98 || s.Errors != 0 {
				t.Errorf("stats: %+v", s)
			}
		})
	}
}

func TestRegionsReusedAfterACheckpointAreNotTakenForFull(t *testing.T) {
	fs, o := inMemory(4 * mib)
	c := start(t, o)
	fill(t, c, 0, 600, large)
	settle(t, c)
	fill(t, c, 600, 750, large)
	_, err := c.blocks.sync()
	must(t, err)
	fs.Kill()
	c.release()

	c = start(t, o)
	for n := range 600 {
		if c.Contains(key(n)) && versionOf(t, c, n) == 0 && c.Stats().Errors > 0 {
			t.Fatalf("key %d is in the index, but was overwritten", n)
		}
	}
	wantAll(t, c, 450, 600)
}

func TestStartReadsLittleAndWritesLess(t *testing.T) {
	_, o := inMemory(8 * mib)
	m := &meter{FS: o.FS}
	o.FS = m
	c := start(t, o)
	if written := m.bytesWritten.Load(); written > 2*dataOffset {
		t.Errorf("a first start wrote %d bytes", written)
	}
	fill(t, c, 0, 1000, small)
	fill(t, c, 1000, 2000, large)
	must(t, c.Close())
	m.bytesRead.Store(0)
	start(t, o)
	if read := m.bytesRead.Load(); read > 8*mib/100 {
		t.Errorf("a restart read %d bytes", read)
	}
}

func TestACheckpointWritesOnlyWhatChanged(t *testing.T) {
	_, o := inMemory(4 * mib)
	o.Config.BigHashPercent = 0
	m := &meter{FS: o.FS}
	o.FS = m
	c := start(t, o)
	fill(t, c, 0, 3000, 12)
	must(t, c.Checkpoint())
	m.bytesWritten.Store(0)
	must(t, c.Checkpoint())
	if written := m.bytesWritten.Load(); written != 0 {
		t.Errorf("with no change it wrote %d bytes", written)
	}
	must(t, errors.Join(c.Delete(key(0)), c.Checkpoint()))
	if written := m.bytesWritten.Load(); written != manifestSize+sectionHead+slotSize {
		t.Errorf("for one Delete it wrote %d bytes", written)
	}
	// Tiny values and many checkpoints are the worst case for the folder's size.
	for round := range 12 {
		fill(t, c, round*1500, (round+1)*1500, 12)
		must(t, c.Checkpoint())
		wantWithinSize(t, o)
	}
}

func TestAnotherGeometryKeepsWhatFits(t *testing.T) {
	for name, change := range map[string]func(*config.Disk){
		"larger":          func(d *config.Disk) { d.Size *= 4 },
		"smaller":         func(d *config.Disk) { d.Size /= 2 },
		"region_size":     func(d *config.Disk) { d.RegionSize = 20 * kib },
		"block_size":      func(d *config.Disk) { d.BlockSize = 16 * kib },
		"clean_regions":   func(d *config.Disk) { d.CleanRegions = 8 },
		"bucket_size":     func(d *config.Disk) { d.BucketSize = 8 * kib },
		"bloom_bytes":     func(d *config.Disk) { d.BloomBytes = 0 },
		"smaller items":   func(d *config.Disk) { d.BigHashMaxItem = 100 },
		"more to BigHash": func(d *config.Disk) { d.BigHashPercent = 50 },
		"no BigHash":      func(d *config.Disk) { d.BigHashPercent = 0 },
	} {
		t.Run(name, func(t *testing.T) {
			fs, o := inMemory(8 * mib)
			c := start(t, o)
			fill(t, c, 0, 100, 200)
			fill(t, c, 100, 200, large)
			must(t, c.Close())
			before := o
			change(&o.Config)
			c = start(t, o)
			wantAll(t, c, 0, 200)
			for n := 90; n < 110; n++ {
				must(t, c.Delete(key(n)))
			}
			must(t, c.Close())
			wantWithinSize(t, o)
			fs.Restart()

			c = start(t, before)
			wantAll(t, c, 0, 90)
			wantAll(t, c, 110, 200)
			if got := present(t, c, 90, 110); got != 0 {
				t.Errorf("%d deleted keys came back with the old geometry", got)
			}
		})
	}
}

func TestResizingAFullDisk(t *testing.T) {
	_, o := inMemory(4 * mib)
	c := start(t, o)
	fill(t, c, 0, 1000, small)
	fill(t, c, 1000, 1600, large)
	must(t, c.Close())

	o.Config.Size = 8 * mib
	c = start(t, o)
	held := present(t, c, 1000, 1600)
	must(t, c.Close())
	c = start(t, o) // which forgets the hits
	fill(t, c, 1600, 1900, large)
	if got := present(t, c, 1000, 1600); got != held || held < 330 {
		t.Errorf("of %d old values, %d outlived the filling of the new space", held, got)
	}
	must(t, c.Close())

	o.Config.Size = 2 * mib
	c = start(t, o)
	settle(t, c)
	wantWithinSize(t, o)
	if s := c.Stats(); s.Bytes < s.Capacity*6/10 || int64(present(t, c, 0, 1900)) != s.Objects || s.Errors != 0 {
		t.Errorf("after shrinking: %+v", s)
	}
}

func TestChangesDuringARehashWin(t *testing.T) {
	fs, o := inMemory(8 * mib)
	c := start(t, o)
	fill(t, c, 0, 30, 200)
	must(t, c.Close())

	resume, reads := make(chan struct{}), 0
	fs.SetHook(func(op faultfs.Op, name string) error {
		if op == faultfs.Read && filepath.Base(name) == oldBucketsName {
			if reads++; reads > 1 { // The first is of the header.
				<-resume
			}
		}
		return nil
	})
	o.Config.Size *= 2
	hasty := endless
	hasty.rehash = 0
	c = startWith(t, o, hasty)
	r := c.rehash.Load()
	must(t, errors.Join(c.Delete(key(0)), c.Put(key(1), value(1, 2, small)), c.Put(key(2), value(2, 2, large))))
	close(resume)
	<-r.done
	wantVersion(t, c, 0, 0)
	wantVersion(t, c, 1, 2)
	wantVersion(t, c, 2, 2)
	wantAll(t, c, 3, 30)
	if _, ok := files(t, o)[oldBucketsName]; ok {
		t.Error("the old table is still there")
	}
}

func filled(t *testing.T) Options {
	_, o := inMemory(4 * mib)
	c := start(t, o)
	fill(t, c, 0, 20, small)
	fill(t, c, 20, 40, large)
	must(t, c.Close())
	return o
}

func TestANewerFormatIsRefusedUntouched(t *testing.T) {
	for _, prefix := range []string{checkpointName, blocksName, bucketsName, indexPrefix, "unheard-of"} {
		o, name := filled(t), prefix
		for existing := range files(t, o) {
			if strings.HasPrefix(existing, prefix) {
				name = existing
			}
		}
		overwrite(t, o, name, 0, []byte("TERRACE?\x02\x00\x00\x00\x02\x00\x00\x00"))
		before := files(t, o)
		o.Config.Size /= 2
		if _, err := Open(o); !errors.Is(err, errNewer) || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: %v", name, err)
		}
		if !maps.EqualFunc(before, files(t, o), slices.Equal) {
			t.Errorf("%s: the folder was changed", name)
		}
	}
}

func TestDamageCostsWhatItTouches(t *testing.T) {
	for name, test := range map[string]struct {
		prefix      string
		offset      int64
		least, most int
	}{
		"a version":        {blocksName, 8, 40, 40},
		"a record":         {blocksName, dataOffset + 500, 39, 39},
		"a section":        {indexPrefix, headerSize + sectionHead, 35, 39},
		"a section's head": {indexPrefix, headerSize + 2, 0, 0},
		"the manifest":     {checkpointName, 30, 0, 0},
	} {
		o := filled(t)
		for file, data := range files(t, o) {
			if strings.HasPrefix(file, test.prefix) {
				overwrite(t, o, file, test.offset, []byte{^data[test.offset]})
			}
		}
		c := start(t, o)
		if got := present(t, c, 0, 40); got < test.least || got > test.most || (c.Stats().Errors == 0) != (got == 40) {
			t.Errorf("%s: %d of 40 are left; %+v", name, got, c.Stats())
		}
	}
}
