package tiered

import (
	"math/rand/v2"
	"time"

	"github.com/terrace-cache/terrace/internal/object"
)

const (
	priorities = int(object.High-object.Low) + 1
	// sampleSize is how many entries of each priority are compared to find a cold one.
	sampleSize = 8
)

// residents lists the main part's entries by priority. Ristretto knows frequency
// only, and exposes no order: where anything else matters, these are sampled.
type residents struct {
	classes [priorities][]*entry
	count   int
	bytes   int64
}

func class(e *entry) int {
	return int(min(max(e.object.Priority, object.Low), object.High) - object.Low)
}

func (r *residents) add(e *entry) {
	members := &r.classes[class(e)]
	e.rank = int32(len(*members))
	*members = append(*members, e)
	r.count++
	r.bytes += int64(e.cost)
}

func (r *residents) remove(e *entry) {
	members := &r.classes[class(e)]
	last := len(*members) - 1
	moved := (*members)[last]
	(*members)[e.rank], moved.rank = moved, e.rank
	(*members)[last] = nil
	*members = (*members)[:last]
	r.count--
	r.bytes -= int64(e.cost)
}

// allLike reports whether every resident has e's priority.
func (r *residents) allLike(e *entry) bool { return len(r.classes[class(e)]) == r.count }

// random returns any resident, or nil if there is none.
func (r *residents) random() *entry {
	n := rand.IntN(max(r.count, 1))
	for _, members := range r.classes {
		if n < len(members) {
			return members[n]
		}
		n -= len(members)
	}
	return nil
}

// idle returns a resident that has expired or has no recent hit, if a sample has one.
func (r *residents) idle(epoch uint32, now int64) *entry {
	for range sampleSize {
		if e := r.random(); e != nil && (e.heat.hits(epoch) == 0 || e.object.Expires <= now) {
			return e
		}
	}
	return nil
}

// coldest returns the resident of least worth in a sample, or nil if there is none.
func (r *residents) coldest(epoch uint32, now int64) (coldest *entry, least int) {
	for _, members := range r.classes {
		for i := range min(len(members), sampleSize) {
			if len(members) > sampleSize {
				i = rand.IntN(len(members))
			}
			if w := worth(members[i], epoch, now); coldest == nil || w < least {
				coldest, least = members[i], w
			}
		}
	}
	return coldest, least
}

// worth grows with hits, and eightfold with each step of priority. It is halved in
// an object's last minute, and nothing after that.
func worth(e *entry, epoch uint32, now int64) int {
	w := int(e.heat.hits(epoch)+1) << (3 * class(e))
	switch expires := e.object.Expires; {
	case expires <= now:
		return 0
	case expires-now < int64(time.Minute):
		return w
	}
	return 2 * w
}
