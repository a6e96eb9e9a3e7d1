package proxy

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/origin"
	"github.com/terrace-cache/terrace/internal/wire"
	"github.com/terrace-cache/terrace/policy"
)

// flushAfter is how long what has been written waits for more of a download, to go out with it.
const flushAfter = 2 * time.Millisecond

var (
	errClientGone = errors.New("the client has left")
	errChunkLost  = errors.New("a chunk of the body is lost, and the origin cannot send it again")
)

// sendBody sends bytes [from, to) of o's body, or all from there if to is wire.Unknown.
// r is not nil if the body is being downloaded.
func (x *exchange) sendBody(o *object.Object, r *reader, from, to int64) error {
	if r == nil && !o.Chunked() {
		return x.sendPiece(o, from, to)
	}
	if to == wire.Unknown {
		to = math.MaxInt64
	}
	for from < to {
		var data []byte
		if r != nil {
			var err error
			if data, err = x.awaitData(r, from); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
		}
		if len(data) > 0 {
			data = data[:min(int64(len(data)), to-from)]
			if err := x.write(data); err != nil {
				return err
			}
			from += int64(len(data))
			continue
		}

		index := from / object.ChunkSize
		chunk := x.chunk(&o.Meta, int(index))
		if chunk == nil {
			r.detach()
			return x.resume(o, r == nil, from, to)
		}
		start := index * object.ChunkSize
		end := min(chunk.Size, to-start)
		if err := x.sendPiece(chunk, from-start, end); err != nil {
			return err
		}
		chunk.Release()
		from = start + end
	}
	return nil
}

func (x *exchange) sendPiece(o *object.Object, from, to int64) error {
	err := x.w.Send(o.Body(), int(from), int(to))
	if err == nil {
		x.bytes += to - from
	}
	return err
}

// awaitData returns a download's bytes at offset, or none if they have left its window.
func (x *exchange) awaitData(r *reader, offset int64) ([]byte, error) {
	for {
		data, progress, err := r.next(offset)
		if progress == nil {
			return data, err
		}
		if waitBriefly(progress, flushAfter) {
			continue
		}
		if err := x.w.Flush(); err != nil {
			return nil, err
		}
		if !x.await(progress) {
			return nil, errClientGone
		}
	}
}

// resume sends the rest of a body from the origin, after a chunk was lost. If
// the response was stored it is removed, so that the next request fetches it whole.
func (x *exchange) resume(o *object.Object, stored bool, from, to int64) error {
	if stored {
		x.store.Delete(o.Key)
	}
	if o.Kind == object.Response && o.Has(object.Resumable) && o.Status == http.StatusOK {
		target, fields := x.plan.Fill(nil)
		last := ""
		if to != math.MaxInt64 {
			last = fmt.Sprint(to - 1)
		}
		fields.Set("Range", fmt.Sprintf("bytes=%d-%s", from, last))
		fields.Set("If-Range", policy.IfRange(&o.Meta))
		r, err := x.send(&origin.Request{Method: http.MethodGet, Target: target, Header: fields}, true)
		if err != nil {
			return err
		}
		defer r.body.Close()
		if continues(r.Response, &o.Meta, from, last) {
			return x.copyFrom(r.body)
		}
	}
	x.proxy.parts.Log.Warn("aborted a response", zap.String("url", x.from.host+x.r.Target), zap.Error(errChunkLost))
	return errChunkLost
}

// continues reports whether r holds the same body as m, from one byte to the last one asked for.
func continues(r policy.Response, m *object.Meta, from int64, last string) bool {
	var first, final, size int64
	_, err := fmt.Sscanf(r.Header.Get("Content-Range"), "bytes %d-%d/%d", &first, &final, &size)
	if err != nil || r.Status != http.StatusPartialContent || first != from || m.Size != wire.Unknown && size != m.Size {
		return false
	}
	if last == "" {
		last = fmt.Sprint(size - 1)
	}
	// An origin that ignores If-Range gives itself away by another validator.
	validator, name := policy.IfRange(m), "Last-Modified"
	if strings.HasPrefix(validator, `"`) {
		name = "ETag"
	}
	got := r.Header.Get(name)
	return fmt.Sprint(final) == last && r.Header.Get("Content-Encoding") == m.Head.Get("Content-Encoding") &&
		(got == validator || got == "" && name != "ETag")
}
