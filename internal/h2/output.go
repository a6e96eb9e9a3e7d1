package h2

import (
	"encoding/binary"
	"runtime"
	"sync"
	"time"

	"golang.org/x/net/http2"
)

const (
	// batchSize is how much may be queued before bodies wait. A client must take it within the stall timeout.
	batchSize = 4 * frameSize
	// maxQueued is how much may be queued before everything waits.
	maxQueued = 2 * batchSize
)

// output gathers frames, so that many responses share one TLS record and one system call.
type output struct {
	// queued is nil while there is nothing, which keeps idle connections small.
	queued  *[]byte
	batches uint64
	sending bool
	// err is why nothing more can be sent.
	err  error
	room sync.Cond
}

var buffers = sync.Pool{New: func() any { return new([]byte) }}

func (o *output) size() int {
	if o.queued == nil {
		return 0
	}
	return len(*o.queued)
}

// Write queues p, whatever is queued already.
func (o *output) Write(p []byte) (int, error) {
	if o.queued == nil {
		o.queued = buffers.Get().(*[]byte)
	}
	*o.queued = append(*o.queued, p...)
	return len(p), nil
}

// mark is where a queued frame has its flags.
type mark struct {
	batch uint64
	at    int
}

// frame queues a frame without the framer, which would copy its payload twice.
func (o *output) frame(kind http2.FrameType, flags http2.Flags, id uint32, payload []byte) mark {
	const flagsAt = 4
	var head [9]byte
	binary.BigEndian.PutUint32(head[:], uint32(len(payload))<<8|uint32(kind))
	head[flagsAt] = byte(flags)
	binary.BigEndian.PutUint32(head[flagsAt+1:], id)
	m := mark{o.batches, o.size() + flagsAt}
	_, _ = o.Write(head[:])
	_, _ = o.Write(payload)
	return m
}

// endStream ends a stream with its last frame if that is still queued, and else with an empty one.
func (o *output) endStream(id uint32, last mark) {
	if last.batch == o.batches {
		// HEADERS has this flag in the same place.
		(*o.queued)[last.at] |= byte(http2.FlagDataEndStream)
	} else {
		o.frame(http2.FrameData, http2.FlagDataEndStream, id, nil)
	}
}

// awaitRoom waits until a frame that is not a body's may be queued.
func (c *Conn) awaitRoom() error {
	for c.out.err == nil && c.out.size() >= maxQueued {
		c.flush()
		c.out.room.Wait()
	}
	return c.out.err
}

// flush has what is queued sent soon.
func (c *Conn) flush() {
	if !c.out.sending && c.out.queued != nil {
		c.out.sending = true
		c.running.Add(1)
		go c.send()
	}
}

func (c *Conn) send() {
	defer c.running.Done()
	growStack()
	var err error
	for batch := c.nextBatch(nil); batch != nil; batch = c.nextBatch(err) {
		_ = c.session.SetWriteDeadline(time.Now().Add(c.Clients.StallTimeout.Std()))
		_, err = c.session.Write(*batch)
		if *batch = (*batch)[:0]; cap(*batch) <= 2*maxQueued {
			buffers.Put(batch)
		}
	}
}

// nextBatch is told how the last batch fared, and returns nil when there is no other to send.
func (c *Conn) nextBatch(err error) *[]byte {
	// Streams that are ready to run get into this batch.
	runtime.Gosched()
	c.mu.Lock()
	defer c.mu.Unlock()
	out := &c.out
	if err != nil {
		out.err, c.draining = err, true
		c.stopReading()
	}
	batch := out.queued
	if out.err != nil {
		batch = nil
	}
	out.queued, out.sending = nil, batch != nil
	out.batches++
	out.room.Broadcast()
	c.callNext()
	return batch
}

// growStack gives a new goroutine the stack that it will need, while there is little of it to copy.
//
//go:noinline
func growStack() {
	var room [5 << 10]byte
	runtime.KeepAlive(&room)
}
