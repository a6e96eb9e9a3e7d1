package ledger

import (
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
)

// Check tests o against the records after its stamp. If none matches, it advances the stamp,
// so that the next check is one atomic load. It takes no lock and allocates nothing.
func (l *Ledger) Check(o *object.Object) Verdict {
	// The position is read first: every record up to it is in the indexes already.
	position, stamp := l.position.Load(), o.Stamp()
	if stamp >= position || o.Kind != object.Response {
		return Verdict{}
	}
	verdict := l.judge(&o.Meta, stamp)
	if verdict == (Verdict{}) {
		o.Advance(position)
	}
	return verdict
}

func (l *Ledger) judge(m *object.Meta, stamp uint64) Verdict {
	// Read before the indexes, into which a pattern is widened before it leaves the list.
	patterns := l.livePatterns()
	var stale int64
	for i := range l.indexes {
		x := &l.indexes[i]
		if x.latest.Load() <= stamp {
			continue
		}
		p := probe{index: x, meta: m, stamp: stamp}
		if p.run(); p.matched && !x.timed {
			return Verdict{Gone: true}
		}
		stale = earliest(stale, p.since)
	}
	for i := len(patterns) - 1; i >= 0 && patterns[i].position > stamp; i-- {
		if p := patterns[i]; p.matches(m, header.CanonicalHost(m.Host, "")) {
			if !p.soft {
				return Verdict{Gone: true}
			}
			stale = earliest(stale, p.time)
		}
	}
	return Verdict{StaleSince: stale}
}

// earliest takes zero for no time at all.
func earliest(a, b int64) int64 {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}

// probe looks for one object in one index.
type probe struct {
	*index
	meta  *object.Meta
	stamp uint64
	host  uint64 // hashed on first use

	matched bool
	since   int64
}

func (p *probe) run() {
	if p.newer(allShape) {
		p.match(p.allTime.Load())
	}
	if p.newer(hostShape) {
		key := makeKey(hostShape, p.hostHash(), 0)
		p.lookUp(key)
		// A widened pattern lies in the fold alone, and may be newer than the table's entry.
		if position, _ := p.shard(key).Load().get(key); position != 0 && position <= p.stamp {
			p.lookUpFolded(key)
		}
	}
	if p.newerInAnyScope(urlShape) {
		p.try(urlShape, p.hash(p.meta.Target))
	}
	if p.newerInAnyScope(prefixShape) {
		target := p.meta.Target
		for length := range min(len(target), maxPrefix) + 1 {
			if p.byLength[length].Load() > p.stamp {
				p.try(prefixShape, p.hash(target[:length]))
			}
		}
	}
	// A purge with capitals has a key of tagShape too, so this covers both shapes.
	if p.newerInAnyScope(tagShape) {
		p.tryTags(p.meta.Tags, false)
		p.tryTags(p.meta.FoldedTags, p.newerInAnyScope(casedShape))
	}
}

func (p *probe) newer(s shape) bool { return p.byShape[s].Load() > p.stamp }

func (p *probe) newerInAnyScope(s shape) bool { return p.newer(s) || p.newer(s+onHost) }

func (p *probe) hostHash() uint64 {
	if p.host == 0 {
		p.host = p.hash(header.CanonicalHost(p.meta.Host, ""))
	}
	return p.host
}

func (p *probe) tryTags(tags string, anyCase bool) {
	for tags != "" && (p.timed || !p.matched) {
		tag := tags
		if end := strings.IndexByte(tags, ' '); end >= 0 {
			tag, tags = tags[:end], tags[end+1:]
		} else {
			tags = ""
		}
		value := p.hash(tag)
		if p.try(tagShape, value); anyCase {
			p.try(casedShape, value)
		}
	}
}

func (p *probe) try(s shape, value uint64) {
	if p.newer(s) {
		p.lookUp(makeKey(s, 0, value))
	}
	if p.newer(s + onHost) {
		p.lookUp(makeKey(s+onHost, p.hostHash(), value))
	}
}

// lookUp reads the table before the fold, which is written before a key leaves the table.
func (p *probe) lookUp(key uint64) {
	if p.recent.Load()[recentCell(key)].Load() <= p.stamp {
		return
	}
	if position, time := p.shard(key).Load().get(key); position > p.stamp {
		p.match(time)
	} else if position == 0 {
		p.lookUpFolded(key)
	}
}

func (p *probe) lookUpFolded(key uint64) {
	if fold := p.fold.Load(); fold != nil {
		if a, b := foldCellsOf(key); min(fold[a].Load(), fold[b].Load()) > p.stamp {
			// The time is forgotten, and this is the earliest that it can have been.
			p.match(p.meta.Fetched)
		}
	}
}

func (p *probe) match(time int64) {
	p.matched = true
	if p.timed {
		p.since = earliest(p.since, max(time, 1))
	}
}
