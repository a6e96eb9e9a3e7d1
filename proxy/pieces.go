package proxy

import (
	"runtime"

	"github.com/terrace-cache/terrace/internal/object"
)

// A write keeps its bytes alive for as long as the client takes over them. A
// piece that the memory tier does not pay for, because it was read from disk, is
// being downloaded or may be evicted, is therefore counted while it is sent. When
// slow clients have used up their share of memory, it goes out in sips: small
// copies, between which the piece is let go.

const sipSize = int64(len(copyBuffer{}))

// sendPiece sends bytes [from, to) of o's own body, and returns the offset that it reached.
// The error is errChunkLost if o was let go and could not be read again.
func (x *exchange) sendPiece(o *object.Object, from, to int64) (int64, error) {
	switch {
	case o.Size <= sipSize:
	case o.Borrowed() && x.store.ReserveSpare(o.Size):
		defer x.store.Unreserve(o.Size)
	case o.Borrowed() || len(o.Body().Bytes) == 0:
		// The latter is a stand-in, or was let go for an earlier range.
		return x.sendSips(o, from, to)
	}
	if err := x.w.Send(o.Body(), int(from), int(to)); err != nil {
		return from, err
	}
	x.bytes += to - from
	return to, nil
}

// mayOutstay reports whether a slow client could keep o's body alive after the memory
// tier has stopped paying for it. The arena bounds the bodies that are paged.
func mayOutstay(o *object.Object) bool {
	body := o.Body()
	return int64(len(body.Bytes)) > sipSize && !body.Paged && !o.Borrowed()
}

// standIn returns o without its body, which sendPiece then takes from the store in sips.
func standIn(o *object.Object) *object.Object { return &object.Object{Meta: o.Meta} }

// sendChunk is sendPiece for a chunk, which it releases.
func (x *exchange) sendChunk(chunk *object.Object, from, to int64) (int64, error) {
	if mayOutstay(chunk) {
		if !x.store.ReserveSpare(chunk.Size) {
			return x.sendPiece(standIn(chunk), from, to)
		}
		defer x.store.Unreserve(chunk.Size)
	}
	reached, err := x.sendPiece(chunk, from, to)
	if err == nil {
		chunk.Release()
	}
	return reached, err
}

func (x *exchange) sendSips(o *object.Object, from, to int64) (int64, error) {
	for key := []byte(o.Key); from < to; {
		source := o
		if !o.Borrowed() {
			if source = x.store.Inspect(x.proxy.ctx, key, x.now).Object; source == nil || source.ID != o.ID || source.Size != o.Size {
				return from, errChunkLost
			}
		}
		sip, body := copyBuffers.Get().(*copyBuffer), source.Body()
		n := copy(sip[:], body.Bytes[from:to])
		runtime.KeepAlive(body)
		source.Release()
		if err := x.writeSip(sip, n); err != nil {
			return from, err
		}
		from += int64(n)
	}
	return to, nil
}

// writeFromWindow sends a download's bytes, or a sip of them, and returns how many.
func (x *exchange) writeFromWindow(data []byte) (int, error) {
	if x.store.ReserveSpare(object.ChunkSize) {
		defer x.store.Unreserve(object.ChunkSize)
		return len(data), x.write(data)
	}
	sip := copyBuffers.Get().(*copyBuffer)
	n := copy(sip[:], data)
	return n, x.writeSip(sip, n)
}

// writeSip does not reuse the buffer after a failed write, since HTTP/2 may still be reading it.
func (x *exchange) writeSip(sip *copyBuffer, n int) error {
	err := x.write(sip[:n])
	if err == nil {
		copyBuffers.Put(sip)
	}
	return err
}
