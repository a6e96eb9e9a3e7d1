package disk

import (
	"fmt"
	"math/bits"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/vfs"
)

const (
	maxKey   = 255
	maxValue = object.MaxEncoded + 4<<10

	minDiskSize   = 256 << 10
	maxDiskSize   = granule << addressBits
	sectorSize    = 512
	maxBucketSize = 256 << 10

	// fixedOverhead is set aside for the files' headers and the heads of index sections.
	fixedOverhead = 32 << 10
	// indexCopies is how many times over the index files can hold the same fact: in the
	// journal, in its last addition, and in the journal that replaces it.
	indexCopies = 4
)

// ringLayout is the shape of the block cache. A size of 0 means that it is off.
type ringLayout struct {
	size      int64 // a multiple of region
	region    int64 // a multiple of block
	block     int64 // the unit of writing
	reserve   int64 // kept clean ahead of the head
	headroom  int64 // the part of the reserve that only reinsertion may use
	maxRecord int64 // a multiple of block
}

// tableLayout is the shape of BigHash. No buckets means that it is off.
type tableLayout struct {
	buckets    int64
	bucketSize int64
	filterSize int64
}

func (t tableLayout) home(hash uint64) int64 {
	bucket, _ := bits.Mul64(hash, uint64(t.buckets))
	return int64(bucket)
}

type geometry struct {
	ring     ringLayout
	table    tableLayout
	maxSmall int // the longest value for BigHash, or -1
	maxValue int
}

// newGeometry divides the disk, and bends the other settings to what its size and the kind
// of I/O allow.
func newGeometry(cfg config.Disk) (geometry, error) {
	if cfg.Size < minDiskSize {
		return geometry{}, fmt.Errorf("disk.size is %d bytes: it must be at least %d KiB, or 0 to turn the tier off",
			int64(cfg.Size), minDiskSize>>10)
	}
	unit := int64(sectorSize)
	if cfg.DirectIO {
		unit = vfs.DirectAlignment
	}
	usable := min(int64(cfg.Size), maxDiskSize) - fixedOverhead
	small := usable * int64(clamp(cfg.BigHashPercent, 0, 100)) / 100
	g := geometry{ring: newRingLayout(cfg, usable-small, unit), table: newTableLayout(cfg, small, unit), maxSmall: -1}
	if g.table.buckets > 0 {
		g.maxSmall = int(min(int64(cfg.BigHashMaxItem), g.table.bucketSize-bucketHead-entryHead-maxKey))
	}
	g.maxValue = max(g.maxSmall, min(maxValue, int(g.ring.maxRecord)-recordHead-entryHead-maxKey))
	if g.maxValue < 0 {
		return geometry{}, fmt.Errorf("disk.size is %d bytes, too little for one bucket or region", int64(cfg.Size))
	}
	return g, nil
}

func newRingLayout(cfg config.Disk, space, unit int64) ringLayout {
	const minRegions = 16
	unit = max(unit, minRecord)
	if space < minRegions*unit {
		return ringLayout{}
	}
	// The reserve, with the region being filled, takes no more than an eighth of the ring.
	clean := clamp(int64(cfg.CleanRegions), 1, space/unit/8-1)
	largest := alignDown(space/(8*(clean+1)), unit)
	var r ringLayout
	r.block = clamp(alignUp(int64(cfg.BlockSize), unit), unit, min(largest, sealAt))
	r.region = max(r.block, alignDown(min(int64(cfg.RegionSize), largest), r.block))
	r.size = alignDown(space, r.region)
	r.reserve = clean * r.region
	r.maxRecord = min(alignUp(recordHead+entryHead+maxKey+maxValue, r.block), alignDown(r.size/6, r.block))
	// Records that move need the room that they leave, and some more for padding.
	r.headroom = min(r.reserve/2, 2*r.maxRecord)
	return r
}

func newTableLayout(cfg config.Disk, space, unit int64) tableLayout {
	var t tableLayout
	t.bucketSize = clamp(alignUp(int64(cfg.BucketSize), unit), unit, maxBucketSize)
	t.filterSize = clamp(int64(cfg.BloomBytes), 0, t.bucketSize)
	t.buckets = min(space/(t.bucketSize+indexCopies*t.itemSize()), 1<<32-1)
	if t.buckets == 0 {
		return tableLayout{}
	}
	return t
}

func clamp[T int | int64](n, low, high T) T { return max(low, min(n, high)) }

func alignDown(n, unit int64) int64 { return n - n%unit }

func alignUp(n, unit int64) int64 { return alignDown(n+unit-1, unit) }
