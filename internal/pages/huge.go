package pages

import "sync/atomic"

// extentSize is that of a huge page, where ordinary ones have 4 KiB.
const extentSize = 2 << 20

// hugePool packs bodies into huge pages, which sendfile lends for about a fifth
// less. A hole in part of one is zeroed in place, under any socket that holds it,
// so an extent is filled once and punched only when its last body has gone.
//
// The Arena's lock guards all but the atomics.
type hugePool struct {
	file    *file
	extents []extent
	// filling is the extent that takes the next body, or nil.
	filling atomic.Pointer[extent]
	// idle counts the bytes of extents in use that hold no body.
	idle atomic.Int64
}

type extent struct {
	offset, filled int64
	live           atomic.Int64
}

// newHugePool returns nil if size holds no extent, or the system has no such pages.
func newHugePool(size int64) *hugePool {
	p := &hugePool{extents: make([]extent, size/extentSize)}
	if len(p.extents) == 0 {
		return nil
	}
	var err error
	if p.file, err = openHugeFile(int64(len(p.extents)) * extentSize); err != nil {
		return nil
	}
	for i := range p.extents {
		p.extents[i].offset = int64(i) * extentSize
	}
	return p
}

// take returns the offset of room for a body, if there is any.
func (p *hugePool) take(cost int64) (offset int64, ok bool) {
	e := p.filling.Load()
	if e == nil || e.filled+cost > extentSize {
		if e = p.open(); e == nil {
			p.filling.Store(nil)
			return 0, false
		}
	}
	offset = e.offset + e.filled
	e.filled += cost
	e.live.Add(cost)
	p.idle.Add(-cost)
	return offset, true
}

func (p *hugePool) open() *extent {
	for i := range p.extents {
		if e := &p.extents[i]; e.filled == 0 {
			p.file.makeHuge(e.offset)
			p.filling.Store(e)
			p.idle.Add(extentSize)
			return e
		}
	}
	return nil
}

func (p *hugePool) release(s slot) {
	e := &p.extents[s.offset/extentSize]
	p.idle.Add(s.cost)
	// An extent that kept its pages is never reused, and goes on counting.
	if e.live.Add(-s.cost) == 0 && p.file.punch(e.offset, extentSize) == nil {
		e.filled = 0
		p.filling.CompareAndSwap(e, nil)
		p.idle.Add(-extentSize)
	}
}

// sparse reports whether the extent at offset has lost more than half of its bodies' bytes.
func (p *hugePool) sparse(offset int64) bool {
	e := &p.extents[offset/extentSize]
	return e != p.filling.Load() && e.live.Load() < extentSize/2
}
