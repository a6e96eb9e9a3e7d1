package proxy

import (
	"io"
	"time"

	"github.com/terrace-cache/terrace/internal/object"
)

// reader is one client's place in a download.
type reader struct {
	download *download
	// offset is that of the first byte that it still wants. The download's lock guards it.
	offset int64
}

// attach returns a reader at the body's start, or nil if that is out of reach.
func (d *download) attach() *reader {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.err != nil || !d.storing && (d.window[0].offset > 0 || d.abandoned()) {
		return nil
	}
	r := &reader{download: d}
	d.readers[r] = struct{}{}
	return r
}

// detach stops the download from waiting for the reader. It does nothing for a nil one.
func (r *reader) detach() {
	if r == nil {
		return
	}
	d := r.download
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.readers, r)
	d.lastLeft = time.Now()
	d.moved.Signal()
	if len(d.readers) == 0 && d.spare > 0 {
		d.proxy.parts.Store.Unreserve(d.spare)
		d.spare = 0
	}
	if d.abandoned() {
		d.body.Interrupt()
	}
}

// next returns the bytes at offset, or else a channel that is closed when there
// may be some, or else the end: io.EOF or a failure. If it returns none of
// these, the bytes have left the window.
func (r *reader) next(offset int64) (data []byte, wait <-chan struct{}, err error) {
	d := r.download
	d.mu.Lock()
	defer d.mu.Unlock()
	r.offset = offset
	d.moved.Signal()
	switch {
	case offset < d.received:
		for _, p := range d.window {
			if p.offset <= offset && offset < p.end() {
				return p.data[offset-p.offset:], nil, nil
			}
		}
		return nil, nil, nil
	case d.whole != nil:
		return nil, nil, io.EOF
	case d.err != nil:
		return nil, nil, d.err
	}
	if d.progress == nil {
		d.progress = make(chan struct{})
	}
	return nil, d.progress, nil
}

// streams reports whether o's body can be had only through the reader, and not from o or the store.
func (r *reader) streams(o *object.Object) bool {
	d := r.download
	d.mu.Lock()
	defer d.mu.Unlock()
	return o == d.head || !d.storing || d.window == nil
}

// state returns how many bytes have come, and the response if that is all of them.
func (r *reader) state() (received int64, whole *object.Object) {
	d := r.download
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.received, d.whole
}
