package proxy

import (
	"hash/maphash"
	"sync"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/reason"
)

// A flight is one fetch that many requests may wait for. Its leader runs it
// until the head is known, and ignores its own client meanwhile; a body that is
// still on its way then becomes a download, which belongs to nobody.
type flight struct {
	// key is its place in the table, or empty if it was never there.
	key string
	// stamp is the ledger's position before the fetch began.
	stamp       uint64
	credentials bool
	// releaseLease lets other nodes go on. It is nil if no lease is held.
	releaseLease func()

	// decided is closed once the fields below are set. It is nil for a flight that nobody can join.
	decided chan struct{}
	ending  ending
	// object is the response, for endShared. If download is not nil, it has no body yet.
	object    *object.Object
	download  *download
	validated bool
	// fault is the cause of endFailed.
	fault reason.Reason
}

// ending tells a flight's followers what to do.
type ending uint8

const (
	undecided ending = iota
	// endShared: take the response, if it suits.
	endShared
	// endStored: the cache has it after all, so look again.
	endStored
	// endPrivate: the response was the leader's alone, so fetch your own.
	endPrivate
	// endFailed: there was no response, or a server error.
	endFailed
)

func (f *flight) joinable() bool { return f.decided != nil }

// decide wakes the followers.
func (f *flight) decide(how ending) {
	f.ending = how
	if f.joinable() {
		close(f.decided)
	}
}

func (f *flight) isDecided() bool {
	select {
	case <-f.decided:
		return true
	default:
		return false
	}
}

func (f *flight) dropLease() {
	if f.releaseLease != nil {
		f.releaseLease()
		f.releaseLease = nil
	}
}

// flightTable holds the flights that can be joined. Each has a request or an
// origin connection behind it, and the limits on those bound the table.
type flightTable [64]struct {
	sync.Mutex
	flights map[string]*flight
}

// enter puts f at its key, and returns nil. If a flight other than spurned is
// there, it returns that instead.
func (t *flightTable) enter(f, spurned *flight) *flight {
	shard := &t[maphash.String(seed, f.key)%uint64(len(t))]
	shard.Lock()
	defer shard.Unlock()
	if other := shard.flights[f.key]; other != nil && other != spurned {
		return other
	}
	if shard.flights == nil {
		shard.flights = map[string]*flight{}
	}
	shard.flights[f.key] = f
	return nil
}

// leave takes f out, unless another has taken its place.
func (t *flightTable) leave(f *flight) {
	if f.key == "" {
		return
	}
	shard := &t[maphash.String(seed, f.key)%uint64(len(t))]
	shard.Lock()
	defer shard.Unlock()
	if shard.flights[f.key] == f {
		delete(shard.flights, f.key)
	}
}

// land ends a flight that has no download.
func (p *Proxy) land(f *flight, how ending) {
	p.flights.leave(f)
	f.dropLease()
	f.decide(how)
}
