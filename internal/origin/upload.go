package origin

import (
	"errors"
	"io"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/reason"
)

// lastWriteGrace is how long to wait for the news of a last write, which the
// origin's answer can overtake.
const lastWriteGrace = 50 * time.Millisecond

// upload sends a request's body while the response is read.
type upload struct {
	conn    *conn
	timeout time.Duration
	body    io.Reader
	trailer func() header.List

	// answered is set by the final head, and finishing before the last write.
	answered, finishing atomic.Bool
	// err and ended are set when done is closed.
	done  chan struct{}
	err   error
	ended instant

	// mu is held while trailer runs, so that it never does after stop.
	mu      sync.Mutex
	stopped atomic.Bool
}

func startUpload(response *Response, r *Request) *upload {
	u := &upload{
		conn: response.conn, timeout: response.server.stallTimeout,
		body: r.Body, trailer: r.Trailer, done: make(chan struct{}),
	}
	length, log := r.Length, response.server.health.log
	go func() {
		u.err = u.send(length, log)
		u.ended = clock()
		close(u.done)

		switch why := Reason(u.err); {
		case why != reason.BadRequest && why != reason.OriginTimeout:
			// If the origin hung up, it may have said why, and that is still to be read.
		case u.answered.Load():
			_ = u.conn.socket.CloseWrite() // the origin must not wait for the rest, but may finish its answer
		default:
			response.abort(u.err)
		}
	}()
	return u
}

// send turns a panic into a broken body, since nothing else would recover it on this goroutine.
func (u *upload) send(length int64, log *zap.Logger) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			log.Error("an upload panicked", zap.Any("cause", cause), zap.StackSkip("stack", 2))
			err = fail(reason.BadRequest, "reading the request's body: %v", cause)
		}
	}()
	buffer := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buffer)
	if length < 0 {
		return u.sendChunks(buffer[:])
	}
	return u.sendLength(buffer[:], length)
}

func (u *upload) sendLength(buffer []byte, left int64) error {
	for left > 0 {
		n, err := u.read(buffer[:min(int64(len(buffer)), left)])
		left -= int64(n)
		if errors.Is(err, io.EOF) && left > 0 {
			return fail(reason.BadRequest, "the request's body ended %d bytes short", left)
		}
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if err := u.write(buffer[:n], left == 0); err != nil {
			return err
		}
	}
	return nil
}

// sendChunks frames each piece in place, so that it takes one write.
func (u *upload) sendChunks(buffer []byte) error {
	const before, after = len("ffff\r\n"), len("\r\n0\r\n\r\n")
	for {
		n, err := u.read(buffer[before : len(buffer)-after])
		last := errors.Is(err, io.EOF)
		if err != nil && !last {
			return err
		}
		out := buffer[:0]
		if n > 0 {
			line := append(strconv.AppendInt(make([]byte, 0, before), int64(n), 16), "\r\n"...)
			out = append(buffer[before-len(line):before+n], "\r\n"...)
			copy(out, line)
		}
		if last {
			if out, err = u.appendEnd(out); err != nil {
				return err
			}
		}
		if err := u.write(out, last); err != nil || last {
			return err
		}
	}
}

func (u *upload) appendEnd(dst []byte) ([]byte, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.stopped.Load() {
		return nil, errInterrupted
	}
	dst = append(dst, "0\r\n"...)
	if u.trailer != nil {
		fields := u.trailer()
		if err := validateFields(fields); err != nil {
			return nil, err
		}
		dst = appendFields(dst, fields)
	}
	return append(dst, "\r\n"...), nil
}

func (u *upload) read(p []byte) (int, error) {
	if u.stopped.Load() {
		return 0, errInterrupted
	}
	n, err := u.body.Read(p)
	// Only io.EOF itself ends a body: an error that wraps it is a broken one.
	if err != nil && err != io.EOF {
		return 0, fail(reason.BadRequest, "reading the request's body: %s", err.Error())
	}
	return n, err
}

func (u *upload) write(p []byte, last bool) error {
	if len(p) == 0 {
		return nil
	}
	u.finishing.Store(last)
	err := u.conn.send(p, u.timeout)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return fail(reason.OriginTimeout, "it took no more of the request's body for %v (stall_timeout)", u.timeout)
	}
	return err
}

// activeUntil returns when the upload ended, or now if it has not.
func (u *upload) activeUntil(now instant) instant {
	select {
	case <-u.done:
		return u.ended
	default:
		return now
	}
}

// complete reports whether the whole body has been sent.
func (u *upload) complete() bool {
	if !u.finishing.Load() {
		return false
	}
	select {
	case <-u.done:
		return u.err == nil
	case <-time.After(lastWriteGrace):
		return false
	}
}

func (u *upload) stop() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.stopped.Store(true)
}
