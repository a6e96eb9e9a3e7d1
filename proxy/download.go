package proxy

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/origin"
	"github.com/terrace-cache/terrace/internal/wire"
)

// A download brings a storable body from the origin, while any number of
// readers send it on, each at its own pace. It holds only its last few pieces:
// a reader that falls behind those takes chunks from the store.
//
// It ends complete, failed (every reader is aborted, and nothing is stored), or
// abandoned: it can no longer be stored, and its last reader has left.
type download struct {
	proxy  *Proxy
	flight *flight
	head   *object.Object
	body   *origin.Response
	// reserved is what it holds of the store's budget for buffers.
	reserved int64

	mu sync.Mutex
	// spare is what it holds of that budget after its end, for readers that lag.
	spare int64
	// window holds the last pieces, of which the last is being filled.
	window   []piece
	received int64
	storing  bool
	readers  map[*reader]struct{}
	// lastLeft is when a reader last left.
	lastLeft time.Time
	// progress is closed at the next change, and moved signalled when a reader has moved or left.
	progress chan struct{}
	moved    sync.Cond
	// whole is the complete response, and err why there is none. Either closes ended.
	// Unless storing is set, whole has no body: that is only in the window.
	whole *object.Object
	err   error
	// kept means that whole was given to the store.
	kept  bool
	ended chan struct{}
}

// piece is a part of the body. The bytes that it has never change.
type piece struct {
	offset int64
	data   []byte
}

func (p piece) end() int64 { return p.offset + int64(len(p.data)) }

const (
	windowPieces = 3
	// smallPiece is where a body of unknown length starts, and the size of pieces that are not for storing.
	smallPiece = 32 << 10
)

var (
	errAbandoned = errors.New("the body has no reader and cannot be stored")
	errPanicked  = errors.New("the download panicked")
)

// firstReserve is what a download needs of the budget in order to begin.
func firstReserve(size int64) int64 {
	if size == wire.Unknown {
		return smallPiece
	}
	return min(size, windowPieces*object.ChunkSize)
}

// download reads o's body and shares it through f. If the body came at once, o has it and the
// result is nil. Otherwise f.download takes over the body and what is reserved for it.
func (p *Proxy) download(f *flight, o *object.Object, body *origin.Response, reserved int64) *reader {
	data := make([]byte, 0, min(reserved, object.ChunkSize))
	var err error
	for err == nil && len(data) < cap(data) && body.Ready() {
		var n int
		n, err = body.Read(data[len(data):cap(data)])
		data = data[:len(data)+n]
	}
	if o.Size == 0 || errors.Is(err, io.EOF) {
		o.Size, o.Trailer = int64(len(data)), body.Trailer().Block()
		o.SetBody(&object.Body{Bytes: fitted(data)})
		body.Close()
		p.put(o)
		f.object = o
		p.land(f, endShared)
		return nil
	}

	d := &download{
		proxy: p, flight: f, head: o, body: body, reserved: reserved, storing: true,
		window: []piece{{0, data}}, received: int64(len(data)), readers: map[*reader]struct{}{}, ended: make(chan struct{}),
	}
	d.moved.L = &d.mu
	leader := d.attach()
	if f.key != "" && f.key != o.Key {
		// From now on requests know that the URL varies, and look for the flight at their variant's key.
		p.flights.leave(f)
		f.key = o.Key
		p.flights.enter(f, nil)
	}
	f.object, f.download = o, d
	f.decide(endShared)
	p.background.Go(func() { d.run(err) })
	return leader
}

// fitted returns data without much spare capacity, which the cache would pay for.
func fitted(data []byte) []byte {
	if cap(data)-len(data) > len(data)/8 {
		return slices.Clone(data)
	}
	return data
}

// run reads the rest of the body. err is how the reads so far ended.
func (d *download) run(err error) {
	p := d.proxy
	defer p.containPanic()
	p.counters.fetches.Add(1)
	defer p.counters.fetches.Add(-1)
	defer context.AfterFunc(p.ctx, d.body.Interrupt)()
	ending := func() { d.err = errPanicked }
	defer func() { d.finish(ending) }()

	for err == nil {
		last := d.window[len(d.window)-1].data
		if len(last) == cap(last) && d.received != d.head.Size {
			err = d.makeRoom()
			continue
		}
		var n int
		n, err = d.body.Read(last[len(last):cap(last)])
		if err == nil && d.received+int64(n) == d.head.Size {
			err = io.EOF
		}
		if errors.Is(err, io.EOF) {
			// Readers get the last bytes only once it is stored, so that a client's next request finds it.
			ending = d.complete(last[:len(last)+n])
			return
		}
		d.change(func() { d.extend(last[:len(last)+n]) })
		if err == nil && d.giveUpIfUnread() {
			err = errAbandoned
		}
	}

	d.mu.Lock()
	abandoned := d.abandoned()
	d.mu.Unlock()
	if !abandoned {
		p.logFault(err, d.head.Host, d.head.Target)
	}
	ending = func() { d.err = err }
}

// change makes one under the lock, and wakes the readers.
func (d *download) change(apply func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	apply()
	if d.progress != nil {
		close(d.progress)
		d.progress = nil
	}
}

func (d *download) extend(data []byte) {
	last := &d.window[len(d.window)-1]
	last.data = data
	d.received = last.end()
}

// makeRoom gives the window space after its last piece, which is full.
func (d *download) makeRoom() error {
	last := d.window[len(d.window)-1]
	if d.storing && len(last.data) < object.ChunkSize {
		if size := min(2*len(last.data), object.ChunkSize); d.reserve(int64(size)) {
			grown := append(make([]byte, 0, size), last.data...)
			d.change(func() { d.extend(grown) })
			return nil
		}
		d.stopStoring()
	}
	if d.storing && (d.received >= d.proxy.parts.Store.MaxObject() || !d.reserve(windowPieces*object.ChunkSize) || !d.putChunk(last)) {
		d.stopStoring()
	}

	size := int64(smallPiece)
	if d.storing {
		size = object.ChunkSize
	}
	if d.head.Size != wire.Unknown {
		size = min(size, d.head.Size-d.received)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.window) == windowPieces {
		for d.mustKeep(d.window[0]) {
			d.moved.Wait()
		}
		d.window = slices.Delete(d.window, 0, 1)
	}
	if d.abandoned() {
		return errAbandoned
	}
	d.window = append(d.window, piece{d.received, make([]byte, 0, size)})
	return nil
}

// reserve raises the download's share of the budget to total.
func (d *download) reserve(total int64) bool {
	if d.head.Size != wire.Unknown || total <= d.reserved {
		return true
	}
	if !d.proxy.parts.Store.Reserve(total - d.reserved) {
		return false
	}
	d.reserved = total
	return true
}

// mustKeep reports whether the download has to wait before it lets go of a
// piece. The wait is bounded by the timeout for stalled clients.
//
// A reader that is left behind can turn to the store, and to the origin if the
// response is resumable. With both, nobody is waited for; with one, the fastest
// reader; with neither, the slowest.
func (d *download) mustKeep(oldest piece) bool {
	behind := 0
	for r := range d.readers {
		if r.offset < oldest.end() {
			behind++
		}
	}
	switch resumable := d.head.Has(object.Resumable); {
	case behind == 0 || d.storing && resumable:
		return false
	case d.storing || resumable:
		return behind == len(d.readers)
	default:
		return true
	}
}

// giveUpIfUnread abandons a body of unknown length that has long had no reader, and reports
// whether it did. Such a body may be endless, and would hold its origin connection for good.
func (d *download) giveUpIfUnread() bool {
	if d.head.Size != wire.Unknown {
		return false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.readers) == 0 && time.Since(d.lastLeft) > d.proxy.settings.Load().Config.Clients.StallTimeout.Std() {
		d.storing = false
	}
	return d.abandoned()
}

func (d *download) abandoned() bool { return !d.storing && len(d.readers) == 0 }

func (d *download) putChunk(p piece) bool {
	chunk := d.head.NewChunk(int(p.offset/object.ChunkSize), p.data)
	return d.proxy.parts.Store.PutChunk(d.proxy.ctx, chunk, max(d.head.Size, p.end()))
}

func (d *download) stopStoring() {
	d.proxy.flights.leave(d.flight)
	d.flight.dropLease()
	d.change(func() { d.storing = false })
}

// complete stores the response, whose last piece is data, and returns the ending for finish.
func (d *download) complete(data []byte) (ending func()) {
	last := piece{d.window[len(d.window)-1].offset, fitted(data)}
	whole := &object.Object{Meta: d.head.Meta}
	whole.Size, whole.Trailer = last.end(), d.body.Trailer().Block()
	whole.Advance(d.head.Stamp())
	keep := d.storing && whole.Encodable()
	if !whole.Chunked() && d.storing {
		// A body of exactly one chunk has an empty piece after it.
		if last.offset == 0 {
			whole.SetBody(&object.Body{Bytes: last.data})
		} else {
			whole.SetBody(&object.Body{Bytes: d.window[0].data})
		}
	} else if keep && len(last.data) > 0 {
		keep = d.putChunk(last)
	}
	keep = keep && d.proxy.put(whole)
	return func() {
		d.extend(last.data)
		d.whole, d.kept = whole, keep
	}
}

// finish gives up all that the download holds but its window, and tells the readers how it ended.
func (d *download) finish(ending func()) {
	d.body.Close()
	d.proxy.flights.leave(d.flight)
	d.flight.dropLease()
	d.proxy.parts.Store.Unreserve(d.reserved)
	d.change(func() {
		ending()
		d.settleWindow()
	})
	close(d.ended)
}

// settleWindow counts the pieces that lagging readers keep alive, or else leaves them to the store.
func (d *download) settleWindow() {
	size := d.received - d.window[0].offset
	switch {
	case size <= sipSize || len(d.readers) == 0:
	case d.proxy.parts.Store.ReserveSpare(size):
		d.spare = size
	case d.kept:
		d.window, d.whole = nil, standIn(d.whole)
	}
}
