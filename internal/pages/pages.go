// Package pages keeps bodies in a file in memory, from which sendfile can send
// them without a copy, and where the collector does not count them.
//
// sendfile lends pages to the socket, which may hold them long after the call
// has returned. So a page is written once, before its body is shared, and never
// again. When a body has become unreachable, its whole slot is punched out of
// the file: the socket keeps the old pages, and the slot's next body gets new ones.
package pages

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/terrace-cache/terrace/internal/object"
)

const (
	// MinSize is the shortest body for which sendfile is cheaper than a copy.
	MinSize = 32 << 10

	// A slot is a multiple of every page size. The part that its body leaves
	// empty takes address space only.
	slotSize = object.ChunkSize
)

// Arena is a bounded store of bodies. It is safe for concurrent use.
type Arena struct {
	file  *file
	huge  *hugePool // nil if there is none
	limit int64
	used  atomic.Int64

	mu     sync.Mutex
	free   []int64 // offsets of slots that were punched
	next   int64   // offset of the first slot never used
	end    int64
	bodies int
	closed bool
}

// New returns an arena that holds up to limit bytes of bodies. It packs them into
// up to huge bytes of huge pages first, which can come to hold little. The error
// matches errors.ErrUnsupported on systems that have no such files.
func New(limit, huge int64) (*Arena, error) {
	end := (limit/MinSize + 1) * slotSize
	f, err := openFile(end)
	if err != nil {
		return nil, err
	}
	return &Arena{file: f, huge: newHugePool(huge), limit: limit, end: end}, nil
}

// Suits reports whether a body would gain from being moved to an arena.
func Suits(body *object.Body) bool {
	return !body.Paged && len(body.Bytes) >= MinSize && len(body.Bytes) <= slotSize
}

// Stranded reports whether a body keeps a mostly empty huge page from being freed, and should be copied.
func (a *Arena) Stranded(body *object.Body) bool {
	return body.Paged && a.huge != nil && body.File == a.huge.file.fd && a.huge.sparse(body.Offset)
}

// Cost returns how much of an arena a body of n bytes takes.
func Cost(n int) int64 { return int64((n + pageSize - 1) / pageSize * pageSize) }

// Copy returns a paged body with the same bytes, or nil if the body does not
// suit, and is not stranded, or there is no room. Its pages are freed once it is unreachable.
func (a *Arena) Copy(body *object.Body) *object.Body {
	if !Suits(body) && !a.Stranded(body) {
		return nil
	}
	defer runtime.KeepAlive(body)
	s, ok := a.take(Cost(len(body.Bytes)))
	if !ok {
		return nil
	}
	data, err := s.file.fill(s.offset, body.Bytes)
	if err != nil {
		a.release(s)
		return nil
	}
	paged := &object.Body{Bytes: data, Paged: true, File: s.file.fd, Offset: s.offset}
	runtime.AddCleanup(paged, a.release, s)
	return paged
}

// Used returns the bytes held, those of bodies that await the collector included.
func (a *Arena) Used() int64 { return a.used.Load() }

// Idle returns the bytes held beyond Used: the parts of huge pages that have no body.
func (a *Arena) Idle() int64 {
	if a.huge == nil {
		return 0
	}
	return a.huge.idle.Load()
}

// Close refuses further copies. The file lasts until its last body is unreachable.
func (a *Arena) Close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.closed && a.bodies == 0 {
		a.closeFiles()
	}
	a.closed = true
}

func (a *Arena) closeFiles() {
	a.file.close()
	if a.huge != nil {
		a.huge.file.close()
	}
}

// slot is the place of one body.
type slot struct {
	file         *file
	offset, cost int64
}

func (a *Arena) take(cost int64) (slot, bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	s := slot{file: a.file, cost: cost}
	if a.closed || a.used.Load()+cost > a.limit {
		return s, false
	}
	packed := false
	if a.huge != nil {
		s.offset, packed = a.huge.take(cost)
	}
	switch last := len(a.free) - 1; {
	case packed:
		s.file = a.huge.file
	case last >= 0:
		s.offset, a.free = a.free[last], a.free[:last]
	case a.next < a.end:
		s.offset = a.next
		a.next += slotSize
	default:
		return s, false
	}
	a.bodies++
	a.used.Add(cost)
	return s, true
}

func (a *Arena) release(s slot) {
	a.mu.Lock()
	defer a.mu.Unlock()
	// A slot that kept its pages can never be written again, and goes on counting.
	if s.file != a.file {
		a.huge.release(s)
		a.used.Add(-s.cost)
	} else if a.file.punch(s.offset, slotSize) == nil {
		a.free = append(a.free, s.offset)
		a.used.Add(-s.cost)
	}
	if a.bodies--; a.closed && a.bodies == 0 {
		a.closeFiles()
	}
}
