package disk

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"time"
)

var errWriteLost = errors.New("a write failed meanwhile")

// Checkpoint makes every Put and Delete that has returned survive a crash, but for values
// that a device error has cost. It writes nothing if nothing has changed, and gives up waiting
// for the device after 30 seconds. After an error the previous checkpoint, or this one, holds.
func (c *Cache) Checkpoint() error {
	if c.closed.Load() {
		return errClosed
	}
	return c.checkpoint()
}

func (c *Cache) checkpoint() error {
	timer := time.NewTimer(c.folder.patience.checkpoint)
	defer timer.Stop()
	err := errStalled
	select {
	case c.saving <- struct{}{}:
		result := make(chan error, 1)
		go func() {
			err := c.saveIfChanged()
			<-c.saving
			result <- err
		}()
		select {
		case err = <-result:
		case <-timer.C:
		}
	case <-timer.C:
	}
	if err != nil {
		err = fmt.Errorf("checkpoint: %w", err)
		c.folder.wrote(err)
	}
	return err
}

func (c *Cache) saveIfChanged() error {
	if !c.changed.Swap(false) {
		return nil
	}
	err := c.save()
	// A failed attempt has used up the engines' lists of changes.
	if c.appendable = err == nil; err != nil {
		c.changed.Store(true)
		return err
	}
	c.folder.wrote(nil)
	return nil
}

// save writes the index, syncs all that it refers to, and commits by replacing the manifest.
func (c *Cache) save() error {
	f, previous := c.folder, c.saved.indexID
	next := c.saved
	if !c.appendable || next.indexLength > c.indexSize()*3/2 {
		next.indexID, next.indexLength = rand.Uint64(), 0
	}
	err := c.saveEngines(&next)
	if err == nil {
		err = c.replaceManifest(next)
	}
	if err != nil {
		if next.indexID != previous {
			f.remove(indexName(next.indexID))
		}
		return err
	}
	c.saved = next
	err = f.fs.SyncDir(f.dir)
	if next.indexID != previous && !c.released.Load() {
		// If the sync failed a power cut may now empty the cache, but the folder cannot grow.
		f.remove(indexName(previous))
	}
	return err
}

// indexSize is about how long a new index file would be.
func (c *Cache) indexSize() int64 {
	size := int64(headerSize + shardCount*sectionHead)
	if c.blocks != nil {
		objects, _ := c.blocks.index.totals()
		size += objects * slotSize
	}
	if c.small != nil {
		objects, _, _ := c.small.totals()
		size += min(objects, c.small.buckets) * c.small.itemSize()
	}
	return size
}

// saveEngines takes the block index before it waits for BigHash. A key that moves between the
// engines leaves one before it enters the other, so a record that is saved has no older form
// left in a bucket, to show once the record is evicted.
func (c *Cache) saveEngines(m *manifest) error {
	f, whole := c.folder, m.indexLength == 0
	if err := f.fs.MkdirAll(f.dir); err != nil {
		return err
	}
	flag := os.O_WRONLY
	if whole {
		flag |= os.O_CREATE
	}
	file, err := f.fs.OpenFile(f.path(indexName(m.indexID)), flag)
	if err != nil {
		return err
	}
	defer file.Close()
	j := newJournal(file, m.indexID, m.indexLength)
	if c.blocks != nil {
		if m.head, err = c.blocks.save(j, whole); err != nil {
			return err
		}
	}
	if c.small != nil {
		for i := range c.small.stripes {
			if err := c.small.stripes[i].save(j, whole); err != nil {
				return err
			}
		}
		if err := c.small.sync(); err != nil {
			return err
		}
	}
	if err := j.out.Flush(); err != nil {
		return err
	}
	m.indexLength = j.length
	if err := file.Sync(); err != nil || !whole {
		return err
	}
	return f.fs.SyncDir(f.dir) // The manifest must not outrun the name that it refers to.
}

// save gives the journal the index, or its changes, and makes the records in it durable.
func (b *blockCache) save(j *journal, whole bool) (head int64, err error) {
	losses := b.losses.Load()
	for n := range b.index {
		items, kind := b.index[n].save(j.items[:0], whole)
		if len(items) > 0 || kind == shardSection && !whole {
			if err := j.add(kind, byte(n), items); err != nil {
				return 0, err
			}
		}
	}
	if head, err = b.sync(); err == nil && b.losses.Load() != losses {
		err = errWriteLost
	}
	return head, err
}

func (c *Cache) replaceManifest(m manifest) error {
	f := c.folder
	if c.released.Load() {
		return errClosed
	}
	file, err := f.fs.OpenFile(f.path(newCheckpointName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := file.WriteAt(m.encode(), 0); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	return f.fs.Rename(f.path(newCheckpointName), f.path(checkpointName))
}
