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

// reread returns the stored object that o stands in for, to be released, or nil if it is lost.
func (x *exchange) reread(o *object.Object) *object.Object {
	x.pieceKey = append(x.pieceKey[:0], o.Key...)
	stored := x.store.Inspect(x.proxy.ctx, x.pieceKey, x.now).Object
	if stored == nil || stored.ID != o.ID || stored.Size != o.Size {
		return nil
	}
	return stored
}

// sendAndRelease is sendPiece for a chunk or a compressed form, which the caller does not keep.
func (x *exchange) sendAndRelease(piece *object.Object, from, to int64) (int64, error) {
	if mayOutstay(piece) {
		if !x.store.ReserveSpare(piece.Size) {
			return x.sendPiece(standIn(piece), from, to)
		}
		defer x.store.Unreserve(piece.Size)
	}
	reached, err := x.sendPiece(piece, from, to)
	if err == nil {
		piece.Release()
	}
	return reached, err
}

func (x *exchange) sendSips(o *object.Object, from, to int64) (int64, error) {
	for from < to {
		source := o
		if !o.Borrowed() {
			if source = x.reread(o); source == nil {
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
