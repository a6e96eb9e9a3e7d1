package proxy

import (
	"errors"
	"iter"
	"runtime"
	"time"

	"github.com/terrace-cache/terrace/internal/compress"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/wire"
	"github.com/terrace-cache/terrace/policy"
)

// encodeWait is how long a body waits for a core to compress it, before it is sent as it is.
const encodeWait = time.Second

// deliverEncoded answers with o's body in a content coding. It reports false,
// having sent nothing, if that cannot be had now.
func (x *exchange) deliverEncoded(o *object.Object, r *reader, coding string) bool {
	if r != nil && r.streams(o) {
		return x.streamEncoded(coding, func() {
			x.startStored(o, int(o.Status), policy.AppendEncodedHead(x.head[:0], o.Head, coding), wire.Unknown)
			x.check(x.sendBody(o, r, 0, o.Size))
		})
	}
	if o.Trailer != "" {
		return false
	}
	x.pieceKey = o.ID.AppendEncodedKey(x.pieceKey[:0], coding)
	form := x.storedForm(x.pieceKey, nearby)
	if form == nil {
		if form = x.encodeOnce(o, string(x.pieceKey), coding); form == nil {
			return false
		}
	}
	x.startStored(o, int(o.Status), policy.AppendEncodedHead(x.head[:0], o.Head, coding), form.Size)
	// A slow client would hold the disk's buffer for nothing.
	o.Release()
	if x.headOnly() {
		form.Release()
	} else {
		x.check(x.sendForm(form))
	}
	return true
}

// sendForm sends all of an Encoded object, which no origin can send again if a piece is lost.
func (x *exchange) sendForm(form *object.Object) error {
	if form.Chunked() {
		form.Release()
		return x.sendBody(form, nil, 0, form.Size)
	}
	_, err := x.sendAndRelease(form, 0, form.Size)
	if errors.Is(err, errChunkLost) {
		return x.logAbort(err)
	}
	return err
}

// storedForm returns the Encoded object at key, if all of it is there.
func (x *exchange) storedForm(key []byte, far reach) *object.Object {
	form := x.get(key, far).Object
	if form != nil && (form.Kind != object.Encoded || form.Chunked() && !x.canFinish(form)) {
		form.Release()
		return nil
	}
	return form
}

// encodeOnce compresses o's body and stores the result, once for all who ask at the same time.
func (x *exchange) encodeOnce(o *object.Object, key, coding string) *object.Object {
	form, _, _ := x.proxy.encodings.Do(key, func() (any, error) {
		// Another request may just have done it, or another node.
		if form := x.storedForm([]byte(key), everywhere); form != nil {
			form.Own()
			return form, nil
		}
		return x.encode(o, key, coding), nil
	})
	return form.(*object.Object)
}

func (x *exchange) encode(o *object.Object, key, coding string) *object.Object {
	select {
	case x.proxy.encodeSlots <- struct{}{}:
		defer x.proxy.encodeSlots.give()
	case <-time.After(encodeWait):
		return nil
	}
	// The result is held whole, and may be as long as the body.
	if !x.store.Reserve(o.Size) {
		return nil
	}
	defer x.store.Unreserve(o.Size)
	var read int64
	data := compress.Parts(coding, func(yield func([]byte) bool) {
		for body := range x.bodies(o) {
			read += int64(len(body.Bytes))
			more := yield(body.Bytes)
			if runtime.KeepAlive(body); !more {
				return
			}
		}
	})
	if read != o.Size {
		return nil
	}

	form := &object.Object{Meta: object.Meta{
		Kind: object.Encoded, Key: key, ID: object.NewID(), Size: int64(len(data)),
		Priority: o.Priority, Fetched: x.now, Expires: o.Expires,
	}}
	if !form.Chunked() {
		form.SetBody(&object.Body{Bytes: data})
	}
	for index := range form.Chunks() {
		// A copy, so that one chunk does not keep the others' bytes alive.
		part := append([]byte(nil), data[index*object.ChunkSize:min(len(data), (index+1)*object.ChunkSize)]...)
		if !x.store.PutChunk(x.proxy.ctx, form.NewChunk(index, part), form.Size) {
			return nil
		}
	}
	x.store.Put(form)
	return form
}

// bodies yields the pieces of o's body one at a time, up to the first that is lost.
func (x *exchange) bodies(o *object.Object) iter.Seq[*object.Body] {
	return func(yield func(*object.Body) bool) {
		if !o.Chunked() {
			if len(o.Body().Bytes) > 0 {
				yield(o.Body())
			} else if stored := x.reread(o); stored != nil {
				yield(stored.Body())
				stored.Release()
			}
		}
		for index := range o.Chunks() {
			chunk := x.chunk(&o.Meta, index)
			if chunk == nil || !yield(chunk.Body()) {
				return
			}
			chunk.Release()
		}
	}
}

// streamEncoded runs respond with all that it writes being compressed. It
// reports false, having run nothing, if too many such responses are under way.
func (x *exchange) streamEncoded(coding string, respond func()) bool {
	if !x.proxy.streamSlots.tryTake() {
		return false
	}
	defer x.proxy.streamSlots.give()
	client := x.w
	encoder := compress.NewWriter(coding, client)
	x.w = &encodingResponder{Responder: client, encoder: encoder}
	respond()
	if x.w = client; !x.aborted {
		x.check(encoder.Close())
	}
	return true
}

type encodingResponder struct {
	wire.Responder
	encoder *compress.Writer
}

func (e *encodingResponder) Write(p []byte) (int, error) { return e.encoder.Write(p) }

func (e *encodingResponder) Send(body *object.Body, from, to int) error {
	defer runtime.KeepAlive(body)
	_, err := e.encoder.Write(body.Bytes[from:to])
	return err
}

func (e *encodingResponder) Flush() error {
	if err := e.encoder.Flush(); err != nil {
		return err
	}
	return e.Responder.Flush()
}
