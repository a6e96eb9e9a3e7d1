package disk

import (
	"bytes"
	"io"
	"os"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/terrace-cache/terrace/internal/vfs"
)

// The version-1 fixture has two checkpoints. The second deleted "gone" and replaced "moved".
var (
	fixtureValues = map[string][]byte{
		"small": []byte("a value in a bucket"),
		"large": bytes.Repeat([]byte("a value in a region. "), 100),
		"moved": []byte("it was large once"),
	}
	fixtureOptions = Options{FS: vfs.OS, Dir: "testdata/v1", Config: settings(minDiskSize)}
)

// withFiles returns options for a folder in memory that holds these files.
func withFiles(t testing.TB, all map[string][]byte) Options {
	_, o := inMemory(minDiskSize)
	for name, data := range all {
		overwrite(t, o, name, 0, data)
	}
	return o
}

func TestVersion1Opens(t *testing.T) {
	c := start(t, withFiles(t, files(t, fixtureOptions)))
	for k, want := range fixtureValues {
		if got, ok := c.Get([]byte(k), vfs.Aligned); !ok || !bytes.Equal(got, want) {
			t.Errorf("%s is %q, %v", k, got, ok)
		}
	}
	if s := c.Stats(); c.Contains([]byte("gone")) || s.Objects != 3 || s.Errors != 0 {
		t.Errorf("stats: %+v", s)
	}
}

// FuzzOpen patches or cuts one file of the fixture.
func FuzzOpen(f *testing.F) {
	fixture := files(f, fixtureOptions)
	names, err := vfs.OS.ReadDir(fixtureOptions.Dir)
	must(f, err)
	for i := range names {
		f.Add(uint8(i), uint16(20), []byte{0xff}, false)
		f.Add(uint8(i), uint16(dataOffset+9), []byte{}, true)
	}
	f.Fuzz(func(t *testing.T, which uint8, offset uint16, patch []byte, cut bool) {
		o, name := withFiles(t, fixture), names[int(which)%len(names)]
		overwrite(t, o, name, int64(offset), patch)
		if cut {
			file, err := o.FS.OpenFile(o.Dir+"/"+name, os.O_WRONLY)
			must(t, err)
			must(t, file.Truncate(int64(offset)))
		}
		c, err := Open(o)
		if err != nil {
			if head := files(t, o)[name]; le.Uint32(head[8:]) <= formatVersion || !bytes.Equal(head[8:12], head[12:16]) {
				t.Fatal(err)
			}
			return
		}
		defer c.release()
		for _, k := range []string{"small", "large", "moved", "gone"} {
			if got, ok := c.Get([]byte(k), vfs.Aligned); ok && !bytes.Equal(got, fixtureValues[k]) {
				t.Errorf("%s is %q", k, got)
			}
		}
		must(t, c.Close())
	})
}

// The targets below give their input a valid sum, so that the fuzzer gets past it.

func FuzzManifest(f *testing.F) {
	f.Add(files(f, fixtureOptions)[checkpointName][:manifestSize-8])
	f.Fuzz(func(t *testing.T, data []byte) {
		data = le.AppendUint64(slices.Clip(data), xxh3.Hash(data))
		if m, err := decodeManifest(data); err == nil && (!bytes.Equal(m.encode(), data) || m.head < 0 || m.head > m.ringSize) {
			t.Errorf("%x was read as %+v", data, m)
		}
	})
}

func FuzzRecord(f *testing.F) {
	f.Add((&item{key: []byte("key"), parts: [][]byte{[]byte("value")}, size: 5}).appendEntry(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		decodeRecord(data, 1)
		e := decodeRecord(append(le.AppendUint64(nil, xxh3.HashSeed(data, 1)), data...), 1)
		if e == nil {
			return
		}
		it := item{key: e.key(), parts: [][]byte{e.value()}, size: len(e.value())}
		if !bytes.Equal(it.appendEntry(nil), data) {
			t.Errorf("%x was read as %q: %q", data, e.key(), e.value())
		}
	})
}

func FuzzBucket(f *testing.F) {
	f.Add([]byte("\x01\x01\x00\x00\x00kv\x02\x00\x00\x00\x00k2"))
	f.Fuzz(func(t *testing.T, data []byte) {
		openBucket(data, 1)
		image := append(make([]byte, bucketHead), data...)
		sealBucket(image, len(data), 1)
		entries, ok := openBucket(image, 1)
		if _, elsewhere := openBucket(image, 2); !ok || elsewhere {
			t.Fatalf("valid: %v in its place, %v in another", ok, elsewhere)
		}
		var walked []byte
		for e := range eachEntry(entries) {
			if _, ok := findValue(entries, e.key()); !ok {
				t.Errorf("%q is not found", e.key())
			}
			walked = append(walked, e...)
		}
		if !bytes.HasPrefix(data, walked) {
			t.Errorf("%x was read as %x", data, walked)
		}
	})
}

// FuzzIndexFile starts a cache on the fixture with one more section, of any content.
func FuzzIndexFile(f *testing.F) {
	fixture := files(f, fixtureOptions)
	m, err := decodeManifest(fixture[checkpointName])
	must(f, err)
	f.Add(byte(shardSection), byte(0), newSlot(1, extent{0, granule}, 0).append(nil))
	f.Add(byte(deltaSection), byte(9), newSlot(1, extent{100 * kib, 100 * kib}, 0).append(nil))
	f.Add(byte(filterSection), byte(1), []byte("\x01\x00\x00\x00\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, kind, part byte, items []byte) {
		_, _ = replay(io.NewSectionReader(bytes.NewReader(items), 0, mib), 1, int64(len(items)), new(index), &table{})
		o := withFiles(t, fixture)
		file, err := o.FS.OpenFile(o.Dir+"/"+indexName(m.indexID), os.O_WRONLY)
		must(t, err)
		j, longer := newJournal(file, m.indexID, m.indexLength), m
		must(t, j.add(kind, part, items))
		must(t, j.out.Flush())
		longer.indexLength = j.length
		overwrite(t, o, checkpointName, 0, longer.encode())
		c := start(t, o)
		for k, want := range fixtureValues {
			if got, ok := c.Get([]byte(k), vfs.Aligned); ok && !bytes.Equal(got, want) {
				t.Errorf("%s is %q", k, got)
			}
		}
		fill(t, c, 0, 30, large)
		fill(t, c, 30, 35, small)
		wantAll(t, c, 25, 35)
		must(t, c.Close())
	})
}
