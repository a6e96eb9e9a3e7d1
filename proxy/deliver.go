package proxy

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"strconv"
	"time"
	"unsafe"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/wire"
	"github.com/terrace-cache/terrace/policy"
	"github.com/terrace-cache/terrace/tiered"
)

const (
	// wholeWait is how long an answer that is better made from the whole body waits for it.
	wholeWait = 100 * time.Millisecond
	// farAhead is how far past a download a range may start and still wait for it.
	farAhead = 4 * object.ChunkSize
)

func (x *exchange) deliverStored(found tiered.Found) {
	o := found.Object
	x.ttl = seconds(int64(o.Lifetime)) - x.age(o)
	if x.stale {
		x.ttl = min(seconds(x.remainingLife(found)), -1)
	}
	x.deliver(o, nil)
	// HTTP/2 may still be reading the body of a response that broke off.
	if !x.aborted {
		o.Release()
	}
}

func (x *exchange) age(o *object.Object) int64 { return seconds(max(0, x.now-o.Born)) }

// deliver answers with o, or the part or form of it that the request asks for.
// If its body is still being downloaded, r is the client's reader.
func (x *exchange) deliver(o *object.Object, r *reader) {
	coding := x.plan.Coding(&o.Meta)
	if r != nil {
		defer r.detach()
		if _, ranged := x.plan.RangeStart(); coding != "" || ranged && o.Size == wire.Unknown {
			waitBriefly(r.download.ended, wholeWait)
		}
		if _, whole := r.state(); whole != nil {
			o, coding = whole, x.plan.Coding(&whole.Meta)
		}
	}
	answer := x.plan.Answer(&o.Meta, x.ranges[:0])
	if cap(answer.Ranges) > cap(x.ranges) {
		x.ranges = answer.Ranges
	}

	switch {
	case answer.Status == int(o.Status):
		if coding == "" || !x.deliverEncoded(o, r, coding) {
			x.deliverWhole(o, r)
		}
	case answer.Status == http.StatusNotModified:
		head := o.Head
		if coding != "" {
			x.encodedHead = policy.AppendEncodedHead(x.encodedHead[:0], head, coding)
			head = header.Block(unsafe.String(unsafe.SliceData(x.encodedHead), len(x.encodedHead)))
		}
		x.startStored(o, answer.Status, policy.AppendNotModifiedHead(x.head[:0], head), 0)
	case answer.Status == http.StatusPartialContent:
		x.deliverRanges(o, r, answer.Ranges)
	default:
		x.answer(answer.Status, header.List{{Name: "Content-Range", Value: fmt.Sprintf("bytes */%d", o.Size)}}, nil)
	}
}

func (x *exchange) startStored(o *object.Object, status int, head []byte, length int64) {
	head = append(strconv.AppendInt(append(head, "Age: "...), x.age(o), 10), "\r\n"...)
	x.start(status, head, length)
}

func (x *exchange) deliverWhole(o *object.Object, r *reader) {
	length := o.Size
	if o.Trailer != "" && !x.headOnly() {
		length = wire.Unknown
	}
	x.startStored(o, int(o.Status), append(x.head[:0], o.Head...), length)
	if !x.headOnly() && x.check(x.sendBody(o, r, 0, o.Size)) && length == wire.Unknown {
		x.sendTrailer(o, r)
	}
}

func (x *exchange) sendTrailer(o *object.Object, r *reader) {
	if r != nil {
		_, o = r.state()
	}
	if o != nil && o.Trailer != "" {
		x.w.Trailer(o.Trailer.List())
	}
}

// check aborts the response if err is not nil, and reports whether it goes on.
func (x *exchange) check(err error) bool {
	if err != nil {
		x.aborted = true
		x.w.Abort()
	}
	return err == nil
}

func (x *exchange) deliverRanges(o *object.Object, r *reader, ranges []policy.Range) {
	if r != nil {
		if received, _ := r.state(); ranges[0].From > received+farAhead {
			// The download goes on for the cache, but this client need not wait for it.
			r.detach()
			x.own, x.collapsed = x.own[:0], false
			x.pass()
			return
		}
	}
	if len(ranges) > 1 {
		x.deliverMultipart(o, r, ranges)
		return
	}
	part := ranges[0]
	head := appendContentRange(appendWithout(x.head[:0], o.Head, "Content-Range", "Content-Digest"), part, o.Size)
	x.startStored(o, http.StatusPartialContent, head, part.To-part.From)
	x.check(x.sendBody(o, r, part.From, part.To))
}

// deliverMultipart sends several ranges as multipart/byteranges (RFC 9110 §14.6).
func (x *exchange) deliverMultipart(o *object.Object, r *reader, ranges []policy.Range) {
	boundary, mediaType := rand.Text(), o.Head.Get("Content-Type")
	closing := []byte("\r\n--" + boundary + "--\r\n")
	openings := make([][]byte, len(ranges))
	length := int64(len(closing))
	for i, part := range ranges {
		opening := []byte("\r\n--" + boundary + "\r\n")
		if mediaType != "" {
			opening = header.Append(opening, "Content-Type", mediaType)
		}
		openings[i] = append(appendContentRange(opening, part, o.Size), "\r\n"...)
		length += int64(len(openings[i])) + part.To - part.From
	}

	head := appendWithout(x.head[:0], o.Head, "Content-Type", "Content-Range", "Content-Digest")
	head = header.Append(head, "Content-Type", "multipart/byteranges; boundary="+boundary)
	x.startStored(o, http.StatusPartialContent, head, length)
	for i, part := range ranges {
		if !x.check(x.write(openings[i])) || !x.check(x.sendBody(o, r, part.From, part.To)) {
			return
		}
	}
	x.check(x.write(closing))
}

func appendContentRange(dst []byte, part policy.Range, size int64) []byte {
	dst = strconv.AppendInt(append(dst, "Content-Range: bytes "...), part.From, 10)
	dst = strconv.AppendInt(append(dst, '-'), part.To-1, 10)
	return append(strconv.AppendInt(append(dst, '/'), size, 10), "\r\n"...)
}

func appendWithout(dst []byte, head header.Block, names ...string) []byte {
fields:
	for field := range head.All() {
		for _, name := range names {
			if field.Is(name) {
				continue fields
			}
		}
		dst = header.Append(dst, field.Name, field.Value)
	}
	return dst
}
