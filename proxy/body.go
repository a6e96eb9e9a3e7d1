package proxy

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strings"
	"time"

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
	errWrongRange = errors.New("the rest of the body is not as long as the origin's Content-Range says")
)

// sendBody sends bytes [from, to) of o's body, or all from there if to is wire.Unknown.
// r is not nil if the body is being downloaded.
func (x *exchange) sendBody(o *object.Object, r *reader, from, to int64) error {
	if r == nil && !o.Chunked() {
		reached, err := x.sendPiece(o, from, to)
		if errors.Is(err, errChunkLost) {
			return x.resume(o, false, reached, to)
		}
		return err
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
			n, err := x.writeFromWindow(data[:min(int64(len(data)), to-from)])
			if err != nil {
				return err
			}
			from += int64(n)
			continue
		}

		if r != nil {
			if _, whole := r.state(); whole != nil && !whole.Chunked() {
				return x.sendBody(whole, nil, from, min(to, whole.Size))
			} else if whole != nil {
				// Only now is the size of the last chunk sure.
				o = whole
			}
		}
		index := from / object.ChunkSize
		chunk := x.chunk(&o.Meta, int(index))
		if chunk == nil {
			r.detach()
			return x.resume(o, r == nil, from, to)
		}
		start := index * object.ChunkSize
		reached, err := x.sendAndRelease(chunk, from-start, min(chunk.Size, to-start))
		// The next round finds a lost chunk missing.
		if err != nil && !errors.Is(err, errChunkLost) {
			return err
		}
		from = start + reached
	}
	return nil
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
		if end, ok := continues(r.Response, &o.Meta, from, last); ok {
			return x.copyExactly(r.body, end-from)
		}
	}
	return x.logAbort(errChunkLost)
}

// copyExactly is copyFrom for a body that must have this length, whatever its framing says.
func (x *exchange) copyExactly(body *origin.Response, length int64) error {
	before := x.bytes
	if err := x.copyFrom(body); err != nil || x.bytes-before == length {
		return err
	}
	return x.logAbort(errWrongRange)
}

// continues reports whether r holds the same body as m, from one byte to the last one asked for, and where it ends.
func continues(r policy.Response, m *object.Meta, from int64, last string) (end int64, ok bool) {
	var first, final, size int64
	_, err := fmt.Sscanf(r.Header.Get("Content-Range"), "bytes %d-%d/%d", &first, &final, &size)
	if err != nil || r.Status != http.StatusPartialContent || first != from || m.Size != wire.Unknown && size != m.Size {
		return 0, false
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
	return final + 1, fmt.Sprint(final) == last && r.Header.Get("Content-Encoding") == m.Head.Get("Content-Encoding") &&
		(got == validator || got == "" && name != "ETag")
}
