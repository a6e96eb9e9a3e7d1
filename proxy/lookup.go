package proxy

import (
	"net/http"
	"slices"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/policy"
	"github.com/terrace-cache/terrace/tiered"
)

// reach is how far a lookup goes.
type reach bool

const (
	// nearby costs no round trip.
	nearby     reach = false
	everywhere reach = true
)

func (x *exchange) get(key []byte, far reach) tiered.Found {
	if far {
		return x.store.Get(x.proxy.ctx, key, x.now)
	}
	return x.store.Local(key, x.now)
}

// lookUp finds the stored response that the request selects, and sets x.key to where it lies.
func (x *exchange) lookUp(far reach) tiered.Found {
	x.key, x.course = x.plan.Key, forwardURIMiss
	found := x.get(x.key, far)
	if marker := found.Object; marker != nil && marker.Kind == object.Variants {
		marker.Release()
		x.selectVariant(marker.Vary)
		x.course = forwardVaryMiss
		if found = x.get(x.key, far); found.Object != nil && found.Object.Fetched < marker.Fetched {
			found.Object.Release()
			return tiered.Found{}
		}
	}
	if found.Object != nil && found.Object.Kind != object.Response {
		return tiered.Found{}
	}
	return found
}

// selectVariant sets x.key to where the request's response lies if responses vary so.
func (x *exchange) selectVariant(vary string) {
	x.key = x.plan.Key
	if vary != "" {
		x.variantKey = x.plan.AppendVariantKey(x.variantKey[:0], vary)
		x.key = x.variantKey
	}
}

// useStored answers from what was found, if it may, and reports whether it did.
// Otherwise it leaves in found what is worth validating.
func (x *exchange) useStored(found *tiered.Found) bool {
	use := x.judge(found)
	if use == policy.Validate || use == policy.Unusable {
		return false
	}
	x.deliverHit(found, use)
	return true
}

// judge says how what was found may be used. It empties found if not at all.
func (x *exchange) judge(found *tiered.Found) policy.Use {
	o := found.Object
	if o == nil {
		return policy.Unusable
	}
	use := x.plan.Judge(&o.Meta, found.StaleSince, x.now)
	if use == policy.Unusable || o.Chunked() && !x.canFinish(o) {
		if use == policy.Unusable {
			x.course = forwardRequest
		}
		o.Release()
		*found = tiered.Found{}
		return policy.Unusable
	}
	if !x.suffices(use) {
		// Validation shares the body with the renewed response.
		o.Own()
	}
	if use != policy.Fresh {
		x.course = forwardStale
		if x.remainingLife(*found) > 0 && !o.Has(object.AlwaysValidate) {
			x.course = forwardRequest
		}
	}
	return use
}

func (x *exchange) deliverHit(found *tiered.Found, use policy.Use) {
	if o := found.Object; mayOutstay(o) {
		if x.store.ReserveSpare(o.Size) {
			defer x.store.Unreserve(o.Size)
		} else {
			found.Object = standIn(o)
		}
	}
	if use == policy.StaleRevalidate {
		x.refreshBehind()
	}
	x.course, x.source, x.stale = hit, found.Source, use != policy.Fresh
	x.deliverStored(*found)
}

// canFinish reports whether a body in chunks, or the ranges of it that are asked for, can be sent to the end.
// Resuming is no substitute: by then the head has gone out, and the origin may have changed or be down.
func (x *exchange) canFinish(o *object.Object) bool {
	if x.r.Method == http.MethodHead {
		return true
	}
	if o.Has(object.Resumable) {
		if answer := x.plan.Answer(&o.Meta, x.ranges[:0]); answer.Status == http.StatusPartialContent {
			return !slices.ContainsFunc(answer.Ranges, func(part policy.Range) bool {
				return !x.hasChunks(o, int(part.From/object.ChunkSize), int((part.To-1)/object.ChunkSize)+1)
			})
		}
	}
	return x.hasChunks(o, 0, o.Chunks())
}

// hasChunks reports whether some tier has each of the chunks in [from, to).
func (x *exchange) hasChunks(o *object.Object, from, to int) bool {
	if x.store.Holds(&o.Meta, from, to) {
		return true
	}
	if !x.store.HasShared() || o.Size > int64(x.Config.Memcached.MaxObject) {
		return false
	}
	for index := from; index < to; index++ {
		chunk := x.chunk(&o.Meta, index)
		if chunk == nil {
			return false
		}
		chunk.Release()
	}
	return true
}

// chunk returns one piece of a body, to be released, or nil if it is lost.
func (x *exchange) chunk(m *object.Meta, index int) *object.Object {
	x.pieceKey = m.ID.AppendChunkKey(x.pieceKey[:0], index)
	chunk := x.get(x.pieceKey, everywhere).Object
	want := int64(object.ChunkSize)
	if m.Size >= 0 {
		want = min(want, m.Size-int64(index)*object.ChunkSize)
	}
	if chunk != nil && (chunk.Kind != object.Chunk || chunk.Size != want) {
		chunk.Release()
		return nil
	}
	return chunk
}

// remainingLife returns how many nanoseconds the response stays fresh, or has been stale.
func (x *exchange) remainingLife(found tiered.Found) int64 {
	left := int64(found.Object.Lifetime) - max(0, x.now-found.Object.Born)
	if found.StaleSince != 0 {
		return min(left, found.StaleSince-x.now, 0)
	}
	return left
}
