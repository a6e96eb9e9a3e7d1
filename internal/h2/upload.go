package h2

import (
	"bytes"
	"io"
	"net"
	"net/http"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/wire"
)

// How much of its requests' bodies a client may send ahead of their being read.
// One that is stuck at a slow origin leaves room for the others.
const (
	connInflow   = 1 << 20
	streamInflow = connInflow / 2
)

// inflow is a window that the client sends into.
type inflow struct{ left, freed int }

func (w *inflow) take(n int) bool {
	w.left -= n
	return w.left >= 0
}

// free gives bytes back to the window of a stream, or with no id the connection's, once they are worth a frame.
func (c *Conn) free(w *inflow, id uint32, n int) {
	if w.freed += n; w.freed >= frameSize {
		_ = c.framer.WriteWindowUpdate(id, uint32(w.freed))
		w.left, w.freed = w.left+w.freed, 0
		c.flush()
	}
}

// upload is a request's body. It may be read by a goroutine that outlives the handler.
type upload struct {
	stream *stream
	inflow inflow
	unread net.Buffers
	// owed is how much of a declared length is still to come, or wire.Unknown.
	owed    int64
	ended   bool
	trailer header.List
	// invite is set while the client waits for a 100.
	invite bool
}

func (c *Conn) receiveData(s *stream, f *http2.DataFrame) error {
	size, data := int(f.Length), f.Data()
	if !c.inflow.take(size) {
		return fault{http2.ErrCodeFlowControl, "DATA overruns the connection's window"}
	}
	var code http2.ErrCode
	switch {
	case s == nil && f.StreamID <= c.lastReset, s != nil && s.answered:
		// The client sent this before it could know better.
		if c.free(&c.inflow, 0, size); s != nil && f.StreamEnded() {
			s.close()
		}
		return nil
	case s == nil || s.upload == nil || s.upload.ended:
		code = http2.ErrCodeStreamClosed
	case !s.upload.inflow.take(size):
		code = http2.ErrCodeFlowControl
	case !s.upload.add(data, f.StreamEnded()):
		code = http2.ErrCodeProtocol
	default:
		s.upload.free(size - len(data))
		return nil
	}
	c.free(&c.inflow, 0, size)
	c.reset(f.StreamID, code)
	return nil
}

func (s *stream) receiveTrailer(f *http2.MetaHeadersFrame) {
	switch u := s.upload; {
	case s.answered:
		s.close()
	case u == nil || u.ended:
		s.conn.reset(s.id, http2.ErrCodeStreamClosed)
	case !f.StreamEnded() || f.Truncated || len(f.PseudoFields()) > 0 || !u.add(nil, true):
		s.conn.reset(s.id, http2.ErrCodeProtocol)
	default:
		for _, field := range f.Fields {
			if httpguts.ValidTrailerHeader(field.Name) {
				u.trailer.Add(http.CanonicalHeaderKey(field.Name), header.Trim(field.Value))
			}
		}
	}
}

// add reports false, and keeps nothing, if the body turns out not to be as long as declared.
func (u *upload) add(data []byte, last bool) bool {
	if u.owed != wire.Unknown {
		if u.owed -= int64(len(data)); u.owed < 0 || last && u.owed > 0 {
			return false
		}
	}
	// Small frames share a piece, so that the window bounds the number of pieces too.
	const small = 1 << 10
	if newest := len(u.unread) - 1; newest >= 0 && len(u.unread[newest]) < small {
		u.unread[newest] = append(u.unread[newest], data...)
	} else if len(data) > 0 {
		u.unread = append(u.unread, bytes.Clone(data))
	}
	u.ended, u.invite = last, false
	u.stream.wake.Broadcast()
	return true
}

func (u *upload) fitsWindows() bool {
	return u.owed != wire.Unknown && u.owed <= int64(min(u.inflow.left, u.stream.conn.inflow.left))
}

func (u *upload) free(n int) {
	c := u.stream.conn
	if c.free(&c.inflow, 0, n); !u.ended {
		c.free(&u.inflow, u.stream.id, n)
	}
}

func (u *upload) discard() {
	c := u.stream.conn
	for _, piece := range u.unread {
		c.free(&c.inflow, 0, len(piece))
	}
	u.unread = nil
}

func (u *upload) Read(p []byte) (int, error) {
	s := u.stream
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if u.invite && !s.started && !s.closed {
		u.invite = false
		s.queueFields(http.StatusContinue, "", wire.Unknown)
	}
	for {
		err := s.await(s.conn.Clients.StallTimeout.Std(), func() bool { return len(u.unread) > 0 || u.ended })
		if err == nil {
			break
		}
		// A client has not stalled while its other uploads fill the window.
		if s.closed || s.conn.inflow.left > 0 {
			return 0, err
		}
	}
	n, _ := u.unread.Read(p)
	if u.free(n); u.ended && len(u.unread) == 0 {
		return n, io.EOF
	}
	return n, nil
}

func (u *upload) readTrailer() header.List {
	u.stream.conn.mu.Lock()
	defer u.stream.conn.mu.Unlock()
	return u.trailer
}
