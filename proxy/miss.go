package proxy

import (
	"net/http"
	"time"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/policy"
	"github.com/terrace-cache/terrace/tiered"
)

const (
	// maxFollowed is how many flights a request follows in vain before it fetches alone.
	maxFollowed = 4
	// doubtWait is how long a request waits for a flight that a purge may have
	// matched. Only the response's tags can tell, and they may be long in coming.
	doubtWait = 250 * time.Millisecond
	// watchAfter is how long a wait lasts before it is worth watching for the client to leave.
	watchAfter = 250 * time.Millisecond
)

// step is what a follower does next.
type step uint8

const (
	answered step = iota
	lookAgain
	// joinAgain joins or leads a flight for x.key, though not the same one.
	joinAgain
	retry
	goAlone
)

// miss gets a response for a request that nothing nearby can answer as it is.
// stale holds the response to validate, if there is one.
func (x *exchange) miss(stale tiered.Found) {
	p := x.proxy
	switch marked := p.passes.has(x.passHash(), x.now); {
	case x.plan.OnlyIfCached:
		if found := x.lookUp(everywhere); !x.useStored(&found) {
			x.course = answeredHere
			x.refuse(http.StatusGatewayTimeout, reason.OnlyIfCached, reason.OnlyIfCached.Help())
		}
	case x.headOnly():
		if marked || !x.useShared(&stale) {
			x.passHead(stale)
		}
	case marked && stale.Object == nil && x.asksForPart():
		x.reason = p.refusals.get(x.plan.Key)
		x.pass()
	case marked || x.plan.Refresh:
		// A refresh wants a fetch that begins after it arrived.
		x.fetchAlone(stale)
	default:
		x.share(stale)
	}
}

// asksForPart reports whether the origin could spare itself the whole body, given the request as it is.
func (x *exchange) asksForPart() bool {
	return x.fields.Has("Range") || x.fields.Has("If-None-Match") || x.fields.Has("If-Modified-Since")
}

func (x *exchange) fetchAlone(stale tiered.Found) {
	x.fetch(&flight{stamp: x.proxy.parts.Ledger.Position()}, stale)
}

func (x *exchange) newFlight() *flight {
	return &flight{
		key: string(x.key), stamp: x.proxy.parts.Ledger.Position(), credentials: x.plan.Credentials,
		decided: make(chan struct{}),
	}
}

// share leads a flight for the request's key, or follows the one that there is.
func (x *exchange) share(stale tiered.Found) {
	arrival := x.proxy.parts.Ledger.Position()
	var followed *flight
	retried := false
	for range maxFollowed {
		own := x.newFlight()
		if followed = x.proxy.flights.enter(own, followed); followed == nil {
			x.lead(own)
			return
		}
		switch x.follow(followed, arrival, stale, retried) {
		case answered:
			return
		case goAlone:
			x.fetchAlone(stale)
			return
		case lookAgain:
			if stale = x.lookUp(everywhere); x.useStored(&stale) {
				return
			}
		case retry:
			retried = true
		case joinAgain:
		}
	}
	x.fetchAlone(stale)
}

// follow waits for another request's flight. arrival is the ledger's position when this one came.
func (x *exchange) follow(f *flight, arrival uint64, stale tiered.Found, retried bool) step {
	late := f.isDecided()
	if !late && f.stamp < arrival && !waitBriefly(f.decided, doubtWait) {
		return joinAgain
	}
	if !x.await(f.decided) {
		return answered
	}
	x.tick()

	switch f.ending {
	case endShared:
		return x.takeShare(f, arrival, late)
	case endPrivate:
		if f.credentials && !x.plan.Credentials {
			return joinAgain
		}
		return goAlone
	case endFailed:
		switch {
		case x.deliverOnError(stale, f.fault):
		case f.fault == reason.OriginTimeout, f.fault == reason.OriginBusy && retried:
			// More requests would only add to the waiting.
			x.collapsed = true
			x.fail(f.fault, stale.Object)
		case f.fault == reason.OriginError || retried:
			// Something in the leader's request may have provoked it, and in the next leader's too.
			return goAlone
		default:
			return retry
		}
		return answered
	default:
		return lookAgain
	}
}

// takeShare answers with a flight's response, if that is right for this request.
func (x *exchange) takeShare(f *flight, arrival uint64, late bool) step {
	o := f.object
	if x.selectVariant(o.Vary); string(x.key) != o.Key {
		return joinAgain
	}
	if f.stamp < arrival {
		if verdict := x.proxy.parts.Ledger.Check(o); verdict.Gone || verdict.StaleSince != 0 {
			return joinAgain
		}
	}
	if !x.plan.MayShare(&o.Meta) {
		return goAlone
	}
	// One who comes after the head is held to the same freshness as a hit.
	if late && x.plan.Judge(&o.Meta, 0, x.now) >= policy.Validate {
		return joinAgain
	}
	var reader *reader
	if f.download != nil {
		if reader = f.download.attach(); reader == nil {
			return joinAgain
		}
	}
	x.collapsed, x.validated = true, f.validated
	x.deliver(o, reader)
	return answered
}

// lead runs a flight that has just entered the table.
func (x *exchange) lead(f *flight) {
	p := x.proxy
	defer func() {
		// Only after a panic.
		if f.ending == undecided {
			p.land(f, endPrivate)
		}
	}()
	// An earlier flight may have landed between this request's lookup and its entry.
	found := x.lookUp(nearby)
	use := x.judge(&found)
	if x.store.HasShared() && !x.suffices(use) {
		use = x.askCluster(f, &found)
	}
	if !x.suffices(use) {
		x.fetch(f, found)
		return
	}
	p.land(f, endStored)
	if x.w != nil {
		x.deliverHit(&found, use)
	}
}

// suffices reports whether a response that may be used so makes a fetch needless.
func (x *exchange) suffices(use policy.Use) bool {
	return use == policy.Fresh || x.w != nil && use < policy.Validate
}

// askCluster looks in the shared tier, and takes the lease or waits for the node that has it.
func (x *exchange) askCluster(f *flight, found *tiered.Found) policy.Use {
	if use := x.lookFurther(found); x.suffices(use) {
		return use
	}
	// The second round is for a URL that proves to vary, or whose holder failed.
	for round := 0; ; round++ {
		release, won := x.store.Lease(x.proxy.ctx, x.key)
		ended := false
		if won {
			f.releaseLease = release
		} else {
			ended = x.store.Await(x.proxy.ctx, x.key)
		}
		// Also after a win: the last holder may have finished since the look above.
		leased := len(x.key)
		use := x.lookFurther(found)
		if x.suffices(use) || !ended || round > 0 || len(x.key) == leased {
			return use
		}
	}
}

// lookFurther puts in found a better response from the shared tier, if that has one.
func (x *exchange) lookFurther(found *tiered.Found) policy.Use {
	x.tick()
	if found.Object == nil {
		*found = x.lookUp(everywhere)
	} else if newer := x.store.Newer(x.proxy.ctx, x.key, found.Object.Fetched, x.now); newer.Object != nil {
		if *found = newer; newer.Object.Kind != object.Response {
			*found = x.lookUp(everywhere)
		}
	}
	return x.judge(found)
}

// useShared is useStored for what the shared tier has.
func (x *exchange) useShared(found *tiered.Found) bool {
	if !x.store.HasShared() {
		return false
	}
	x.lookFurther(found)
	return x.useStored(found)
}

// waitBriefly reports whether done is closed within the limit.
func waitBriefly(done <-chan struct{}, limit time.Duration) bool {
	select {
	case <-done:
		return true
	default:
	}
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-done:
		return true
	case <-timer.C:
		return false
	}
}

// await waits for something that the origin's timeouts bound. It reports false if the client leaves first.
func (x *exchange) await(done <-chan struct{}) bool {
	if waitBriefly(done, watchAfter) {
		return true
	}
	select {
	case <-done:
		return true
	case <-x.w.Context().Done():
		return false
	}
}
