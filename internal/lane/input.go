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
	work := c.work
	n, err := c.stream.Read(work.room())
	if work.end += n; n > 0 {
		return nil
	}
	return err
}

// nextHead returns the next head unconsumed, in the connection's buffer, or "" if
// more of it must come first. Of one that is too long it returns the start.
func (c *conn) nextHead() string {
	work := c.work
	for ; c.spareBreaks > 0 && work.start < work.end && isLineBreak(work.input[work.start]); c.spareBreaks-- {
		work.start++
	}
	input := work.unread()
	if len(input) == 0 {
		return ""
	}
	c.spareBreaks = 0
	if size := headSize(input, c.searched); size > 0 {
		c.searched = 0
		return unsafe.String(&input[0], size)
	}
	c.searched = len(input)
	// The first request's time runs from the accept.
	if c.phase.Swap(phaseNew) != phaseNew {
		c.readDeadline = 0
		_ = c.socket.SetReadDeadline(time.Now().Add(c.server.Clients.HeaderTimeout.Std()))
	}
	return ""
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
