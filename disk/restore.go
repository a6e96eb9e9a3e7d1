package disk

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"

	"github.com/zeebo/xxh3"
)

// readStart returns the first n bytes of a file, or all of a shorter one.
func (f *folder) readStart(name string, n int) ([]byte, error) {
	file, err := f.fs.OpenFile(f.path(name), os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data := make([]byte, n)
	if n, err = file.ReadAt(data, 0); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return data[:n], nil
}

// refuseNewer looks at every file, since a newer format may have other names.
func (f *folder) refuseNewer(names []string) error {
	for _, name := range names {
		data, _ := f.readStart(name, headerSize) // What cannot be read counts as damaged.
		if err := checkHeader(data, checkpointKind); errors.Is(err, errNewer) {
			return fmt.Errorf("%s was %w: upgrade, or remove %s to start with an empty cache", f.path(name), err, f.dir)
		}
	}
	return nil
}

// restore returns the last checkpoint or, failing that, an empty one. That has a new seed
// and salt, under which nothing left in the files is valid.
func (f *folder) restore() (manifest, *index, *table) {
	data, err := f.readStart(checkpointName, manifestSize+1)
	if err == nil {
		var m manifest
		if m, err = decodeManifest(data); err == nil {
			x, t := new(index), newTable(m.table, m.salt)
			if err = f.loadIndex(m, x, t); err == nil {
				return m, x, t
			}
		}
	} else if errors.Is(err, os.ErrNotExist) {
		err = nil
	}
	if err != nil {
		f.damaged(fmt.Errorf("starting empty: the last checkpoint: %w", err))
	}
	return manifest{seed: rand.Uint64()}, new(index), &table{}
}

func (f *folder) loadIndex(m manifest, x *index, t *table) error {
	name := indexName(m.indexID)
	file, err := f.fs.OpenFile(f.path(name), os.O_RDONLY)
	if err != nil {
		return err
	}
	defer file.Close()
	damaged, err := replay(io.NewSectionReader(file, 0, m.indexLength), m.indexID, m.indexLength, x, t)
	if err == nil && damaged > 0 {
		f.damaged(fmt.Errorf("%s: %d sections: %w", name, damaged, errDamaged))
	}
	return err
}

// isForeign reports whether a cache never has a file of this name.
func isForeign(name string) bool {
	switch name {
	case checkpointName, newCheckpointName, blocksName, bucketsName, oldBucketsName:
		return false
	}
	return !strings.HasPrefix(name, indexPrefix)
}

// tidy removes what a crash or an engine that is now off has left.
func (f *folder) tidy(names []string, m manifest, g geometry) {
	for _, name := range names {
		if name == newCheckpointName || name == oldBucketsName ||
			name == blocksName && g.ring.size == 0 ||
			strings.HasPrefix(name, indexPrefix) && name != indexName(m.indexID) {
			f.remove(name)
		}
	}
}

// restoreBlocks fits a checkpoint's index to the ring as it now is.
func (f *folder) restoreBlocks(m manifest, x *index, layout ringLayout, direct bool) *blockCache {
	head := alignUp(m.head, layout.block)
	if head >= layout.size {
		head = 0
	}
	b := newBlockCache(f.newDevice(blocksName, blocksKind, layout.size, direct), layout, x, m.seed, head)
	var top int64
	firsts := map[int64]survivor{} // by region, counted from the head
	x.sweep(func(hash uint64, at extent, _ bool) bool {
		if at.address+at.size > layout.size {
			return false
		}
		top = max(top, at.address+at.size)
		position := head + layout.ahead(head, at.address)
		if first, ok := firsts[position/layout.region]; !ok || position < first.position {
			firsts[position/layout.region] = survivor{hash, position, at}
		}
		return true
	})
	if lost := b.overwritten(firsts) - head; lost > 0 {
		x.sweep(func(_ uint64, at extent, _ bool) bool { return layout.ahead(head, at.address) >= lost })
	}
	if top = alignUp(top, layout.block); layout.size > m.ringSize && top > head {
		b.startAt(top) // Fill the new space before evicting anything.
	}
	return b
}

// overwritten returns the position up to which the ring was written after the checkpoint. It
// reads the key of the first record of each region, from the head on, until one is in place.
func (b *blockCache) overwritten(firsts map[int64]survivor) int64 {
	var memory scratch
	head := b.head.Load()
	reached := head
	for region := head / b.region; region*b.region < head+b.size; region++ {
		first, ok := firsts[region]
		if !ok {
			continue
		}
		start, err := b.read(extent{first.address, min(first.size, minRecord)}, memory.bytes)
		if err != nil && !errors.Is(err, errDamaged) {
			break
		}
		if len(start) == minRecord {
			key := entry(start[recordHead:]).key()
			if xxh3.HashSeed(key, b.seed)>>12 == first.hash>>12 {
				break
			}
		}
		reached = (region + 1) * b.region
	}
	return reached
}
