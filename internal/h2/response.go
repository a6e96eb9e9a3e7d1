package h2

import (
	"context"
	"errors"
	"io"
	"net/http"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/wire"
)

// A stream is the wire.Responder of its request.

var (
	errTooLong  = errors.New("the body is longer than declared")
	errNoSwitch = errors.New("HTTP/2 cannot switch protocols")
)

func (s *stream) Context() context.Context {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if s.ctx == nil {
		if s.ctx, s.cancel = context.WithCancel(context.Background()); s.closed {
			s.cancel()
		}
	}
	return s.ctx
}

func (s *stream) Interim(status int, head []byte) {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.awaitRoom() == nil && !s.closed && !s.started {
		s.queueFields(status, header.Block(head), wire.Unknown)
		c.flush()
	}
}

func (s *stream) Start(status int, head []byte, length int64) {
	if !wire.HasBody(status) {
		s.headOnly, length = true, wire.Unknown
	}
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.awaitRoom() == nil && !s.closed {
		s.started, s.succeeded, s.owed = true, status < http.StatusMultipleChoices, length
		s.queueFields(status, header.Block(head), length)
	}
}

// queueFields queues a head, or with no status a trailer.
func (s *stream) queueFields(status int, fields header.Block, length int64) {
	c := s.conn
	c.block.Reset()
	if status != 0 {
		c.encode(":status", strconv.Itoa(status))
	}
	for field := range fields.All() {
		if len(fields) > tableSize {
			// Each entry of HPACK's table would keep a whole head alive.
			field = header.Field{Name: strings.Clone(field.Name), Value: strings.Clone(field.Value)}
		}
		c.encode(strings.ToLower(field.Name), field.Value)
	}
	if length != wire.Unknown {
		c.encode("content-length", strconv.FormatInt(length, 10))
	}

	for kind := http2.FrameHeaders; kind == http2.FrameHeaders || c.block.Len() > 0; kind = http2.FrameContinuation {
		part, flags := c.block.Next(frameSize), http2.Flags(0)
		if c.block.Len() == 0 {
			flags = http2.FlagHeadersEndHeaders
		}
		if at := c.out.frame(kind, flags, s.id, part); kind == http2.FrameHeaders {
			s.last = at
		}
	}
}

func (c *Conn) encode(name, value string) {
	_ = c.encoder.WriteField(hpack.HeaderField{Name: name, Value: value})
}

func (s *stream) Write(p []byte) (sent int, err error) {
	if s.headOnly {
		return len(p), nil
	}
	for sent < len(p) && err == nil {
		var n int
		n, err = s.queueData(p[sent:])
		sent += n
	}
	return sent, err
}

// queueData queues as much of p as one frame may hold.
func (s *stream) queueData(p []byte) (int, error) {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if !s.started {
		return 0, errClosed
	}
	if !s.closed && s.owed != wire.Unknown && int64(len(p)) > s.owed {
		c.reset(s.id, http2.ErrCodeInternal)
		return 0, errTooLong
	}
	if err := s.awaitTurn(); err != nil {
		return 0, err
	}
	n := min(int64(len(p)), frameSize, s.window, c.window)
	s.last = c.out.frame(http2.FrameData, 0, s.id, p[:n])
	s.window, c.window, c.sent = s.window-n, c.window-n, c.sent+n
	s.credit(n)
	if s.owed != wire.Unknown {
		s.owed -= n
	}
	return int(n), nil
}

func (s *stream) Send(body *object.Body, from, to int) error {
	_, err := s.Write(body.Bytes[from:to])
	runtime.KeepAlive(body)
	return err
}

func (s *stream) Flush() error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if s.conn.flush(); s.closed {
		return errClosed
	}
	return nil
}

func (s *stream) Trailer(fields header.List) { s.trailer = fields }

func (s *stream) Abort() {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	s.finish(false)
}

func (s *stream) Switch([]byte) (io.ReadWriteCloser, error) { return nil, errNoSwitch }

// finish ends the response, visibly broken unless it is whole.
func (s *stream) finish(whole bool) {
	c := s.conn
	hasTrailer := len(s.trailer) > 0 && !s.headOnly
	if hasTrailer {
		_ = c.awaitRoom()
	}
	// A stream that is closed may have left frames in the queue.
	defer c.flush()
	if s.closed {
		return
	}
	if !whole || !s.started || !s.headOnly && s.owed > 0 {
		c.reset(s.id, http2.ErrCodeInternal)
		return
	}
	if hasTrailer {
		s.queueFields(0, s.trailer.Block(), wire.Unknown)
	}
	c.out.endStream(s.id, s.last)
	s.answered = true
	if s.upload == nil || s.upload.ended {
		s.close()
		return
	}
	// A reset stops the upload and leaves the response valid (RFC 9113 §8.1), but curl loses one that comes with it.
	// After a success, though, curl reads no more and sends on: with no reset it would wait for a window for good.
	const readingTime = 100 * time.Millisecond
	if !s.succeeded || s.upload.fitsWindows() {
		_ = s.await(readingTime, func() bool { return false })
	}
	if !s.closed {
		c.reset(s.id, http2.ErrCodeNo)
	}
}
