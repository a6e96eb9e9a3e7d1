package lane

import (
	"bytes"
	"sync"
	"time"
	"unsafe"

	"github.com/terrace-cache/terrace/internal/wire"
)

const (
	inputSize = 4 << 10
	// maxLaneHead is the longest head that the lane reads. A longer one is net/http's to judge.
	maxLaneHead = 64 << 10
)

// workspace is the memory that a connection needs while it has a request.
type workspace struct {
	input      []byte
	start, end int
	request    wire.Request
	response   responder
}

var workspaces = sync.Pool{New: func() any { return &workspace{input: make([]byte, inputSize)} }}

func (w *workspace) unread() []byte { return w.input[w.start:w.end] }

// room returns space to read into. It moves the unread bytes, so no request may be in progress.
func (w *workspace) room() []byte {
	if w.start > 0 {
		w.start, w.end = 0, copy(w.input, w.unread())
	}
	if w.end == len(w.input) {
		w.input = append(w.input, make([]byte, len(w.input))...)
	}
	return w.input[w.end:]
}

// takeWorkspace makes sure that the connection has one.
func (c *conn) takeWorkspace() *workspace {
	if c.work == nil {
		c.work = workspaces.Get().(*workspace)
	}
	return c.work
}

// spareWorkspace gives the workspace up, if it holds no input.
func (c *conn) spareWorkspace() {
	if work := c.work; work.start == work.end {
		c.work, work.response.conn = nil, nil
		if len(work.input) <= 4*inputSize {
			workspaces.Put(work)
		}
	}
}

// fill waits for more input.
func (c *conn) fill() error {
	if c.direct != nil {
		return c.direct.fill()
	}
	work := c.takeWorkspace()
	n, err := c.stream.Read(work.room())
	if work.end += n; n > 0 {
		return nil
	}
	return err
}

// readHead waits for the next head, and returns it unconsumed, in the
// connection's buffer. Of one that is too long it returns the start.
func (c *conn) readHead(afterPost bool) (string, error) {
	// Old clients end a POST with a spare line break (RFC 9112 §2.2).
	spare := 0
	if afterPost {
		spare = 2 * len(crlf)
	}
	// The first request's time runs from the accept.
	timed := c.phase.Load() == phaseNew
	for searched := 0; ; {
		if work := c.work; work != nil {
			for ; spare > 0 && work.start < work.end && isLineBreak(work.input[work.start]); spare-- {
				work.start++
			}
			if input := work.unread(); len(input) > 0 {
				if size := headSize(input, searched); size > 0 {
					return unsafe.String(&input[0], size), nil
				}
				searched, spare = len(input), 0
				if !timed {
					timed, c.readDeadline = true, 0
					c.phase.Store(phaseNew)
					_ = c.socket.SetReadDeadline(time.Now().Add(c.server.Clients.HeaderTimeout.Std()))
				}
			}
		}
		if err := c.fill(); err != nil {
			return "", err
		}
	}
}

func isLineBreak(c byte) bool { return c == '\r' || c == '\n' }

// headSize returns how much of input is worth parsing, or 0 to wait for more.
// That is up to the first empty line, or to a line that ends in a bare line
// feed, which the lane will decline. The first bytes were searched before.
func headSize(input []byte, searched int) int {
	for at := searched; ; at++ {
		next := bytes.IndexByte(input[at:], '\n')
		if next < 0 {
			break
		}
		if at += next; at < len(crlf) || input[at-1] != '\r' || input[at-2] == '\n' {
			return at + 1
		}
	}
	// What starts with no letter is not HTTP, and need not be waited for.
	if first := input[0] | 0x20; len(input) >= maxLaneHead || first < 'a' || first > 'z' {
		return len(input)
	}
	return 0
}
