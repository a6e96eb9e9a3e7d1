package tiered

import (
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/memlimit"
	"github.com/terrace-cache/terrace/internal/pages"
)

const (
	// pageAfter is how many hits make a body worth its copy.
	pageAfter = 2
	// collectInterval spaces the collections that are forced to get pages back.
	collectInterval = time.Second
)

// pager moves large bodies that are being hit to the arena.
type pager struct {
	arena  *pages.Arena
	memory *memory
	// slack bounds the pages of bodies that have left the tier but not yet been collected.
	slack int64
	// claimed is what the memory guard keeps free for the arena: up to half the slack more than that uses.
	claimed   atomic.Int64
	requests  chan *entry
	collected time.Time
}

// newPager returns nil where bodies cannot be paged.
func newPager(m *memory, log *zap.Logger) *pager {
	slack := max(m.size/8, 4*mib)
	arena, err := pages.New(m.size+slack, m.size/8)
	if err != nil {
		if !errors.Is(err, errors.ErrUnsupported) {
			log.Warn("large bodies will be sent without sendfile", zap.Error(err))
		}
		return nil
	}
	return &pager{arena: arena, memory: m, slack: slack, requests: make(chan *entry, 256)}
}

// consider never waits. The sweep asks again for what was passed over.
func (p *pager) consider(e *entry, hits uint32) {
	if p == nil {
		return
	}
	if body := e.object.Body(); hits >= pageAfter && pages.Suits(body) || p.arena.Stranded(body) {
		select {
		case p.requests <- e:
		default:
		}
	}
}

func (p *pager) run(stop <-chan struct{}) {
	ticker := time.NewTicker(collectInterval)
	defer ticker.Stop()
	for {
		select {
		case <-stop:
			return
		case e := <-p.requests:
			p.move(e)
		case <-ticker.C:
			p.collect()
			p.claimed.Store(min(p.claimed.Load(), p.arena.Used()+p.slack/2))
		}
	}
}

func (p *pager) move(e *entry) {
	m := p.memory
	m.mu.Lock()
	resident := e.resident()
	m.mu.Unlock()
	if body := e.object.Body(); !resident || !pages.Suits(body) && !p.arena.Stranded(body) {
		return
	}
	if p.awaiting() > p.slack {
		p.collect()
		return
	}
	if used := p.arena.Used(); used+pages.Cost(len(e.object.Body().Bytes)) > p.claimed.Load() {
		p.claimed.Store(used + p.slack/2)
		memlimit.MakeRoom()
	}
	if paged := p.arena.Copy(e.object.Body()); paged != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		e.object.SetBody(paged)
		m.countPages(e)
	}
}

func (p *pager) awaiting() int64 {
	p.memory.mu.Lock()
	defer p.memory.mu.Unlock()
	return p.arena.Used() - p.memory.pagedBytes
}

// collect is needed because the runtime does not see what a dead paged body holds.
func (p *pager) collect() {
	if p.awaiting() > p.slack && time.Since(p.collected) >= collectInterval {
		runtime.GC()
		p.collected = time.Now()
	}
}
