package h2

import (
	"errors"
	"math"
	"time"

	"golang.org/x/net/http2"

	"github.com/terrace-cache/terrace/internal/wire"
)

// readFrame reads one frame and acts on it. An error ends the connection.
func (c *Conn) readFrame(first bool) error {
	var frame http2.Frame
	c.input.N = 2 * wire.MaxHead
	head, err := c.framer.ReadFrameHeader()
	if err == nil {
		frame, err = c.framer.ReadFrameForHeader(head)
	}
	var streamErr http2.StreamError
	if err != nil {
		var ofStream bool
		// Without a cause, a header block has gone undecoded, and HPACK's table is out of step.
		if streamErr, ofStream = errors.AsType[http2.StreamError](err); !ofStream || head.Type == http2.FrameHeaders && streamErr.Cause == nil {
			return c.asFault(err)
		}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.awaitRoom(); err != nil {
		return err
	}
	if first && (head.Type != http2.FrameSettings || head.Flags.Has(http2.FlagSettingsAck)) {
		return fault{http2.ErrCodeProtocol, "the first frame is not SETTINGS"}
	} else if first && !c.draining {
		_ = c.session.SetReadDeadline(time.Time{})
	}
	if err := c.checkStreamID(head); err != nil {
		return err
	}
	if err != nil {
		c.lastSeen = max(c.lastSeen, head.StreamID)
		c.reset(head.StreamID, streamErr.Code)
		return nil
	}
	return c.act(frame)
}

// asFault gives an error of the framer's the code that the client is to be told.
func (c *Conn) asFault(err error) error {
	cause := err.Error()
	if detail := c.framer.ErrorDetail(); detail != nil {
		cause = detail.Error()
	}
	if c.input.N == 0 {
		return fault{http2.ErrCodeEnhanceYourCalm, "a header block does not end"}
	}
	if code, ok := errors.AsType[http2.ConnectionError](err); ok {
		return fault{http2.ErrCode(code), cause}
	}
	if streamErr, ok := errors.AsType[http2.StreamError](err); ok {
		return fault{streamErr.Code, cause}
	}
	if errors.Is(err, http2.ErrFrameTooLarge) {
		return fault{http2.ErrCodeFrameSize, cause}
	}
	return err
}

// checkStreamID refuses a frame for a stream that the client cannot have opened (RFC 9113 §5.1).
func (c *Conn) checkStreamID(head http2.FrameHeader) error {
	id := head.StreamID
	switch head.Type {
	case http2.FrameHeaders:
		if id%2 == 0 {
			return fault{http2.ErrCodeProtocol, "a client's streams have odd numbers"}
		}
	case http2.FrameData, http2.FrameRSTStream, http2.FrameWindowUpdate:
		if id != 0 && (id%2 == 0 || id > c.lastSeen) {
			return fault{http2.ErrCodeProtocol, head.Type.String() + " came for a stream that was never opened"}
		}
	}
	return nil
}

func (c *Conn) act(frame http2.Frame) error {
	s := c.streams[frame.Header().StreamID]
	switch f := frame.(type) {
	case *http2.MetaHeadersFrame:
		if s == nil {
			return c.open(f)
		}
		s.receiveTrailer(f)
	case *http2.DataFrame:
		return c.receiveData(s, f)
	case *http2.RSTStreamFrame:
		if s != nil {
			s.close()
		}
	case *http2.WindowUpdateFrame:
		return c.widen(s, f)
	case *http2.SettingsFrame:
		if !f.IsAck() {
			return c.applySettings(f)
		}
	case *http2.PingFrame:
		if !f.IsAck() {
			_ = c.framer.WritePing(true, f.Data)
			c.flush()
		} else if c.warned {
			c.drain()
		}
	case *http2.GoAwayFrame:
		c.drain()
	case *http2.PushPromiseFrame:
		return fault{http2.ErrCodeProtocol, "a client cannot push"}
	}
	// Priorities, like frames of unknown types, are ignored: streams take equal turns.
	return nil
}

func (c *Conn) open(f *http2.MetaHeadersFrame) error {
	id := f.StreamID
	if id <= c.lastSeen {
		if len(f.PseudoFields()) == 0 {
			// A trailer has crossed its stream's reset.
			return nil
		}
		return fault{http2.ErrCodeProtocol, "a new stream's number is not above the last one's"}
	}
	c.lastSeen = id
	headSize := 0
	for _, field := range f.Fields {
		headSize += int(field.Size())
	}
	if c.draining || len(c.streams) >= wire.MaxStreams || c.handlers >= maxHandlers || c.heads+headSize > maxHeads {
		c.reset(id, http2.ErrCodeRefusedStream)
		return nil
	}
	s := &stream{conn: c, id: id, headSize: headSize, window: c.firstWindow, patience: c.Clients.StallTimeout.Std()}
	s.wake.L = &c.mu
	handler := s.readRequest(f)
	if handler == nil {
		c.reset(id, http2.ErrCodeProtocol)
		return nil
	}
	c.streams[id], c.lastUsed = s, id
	c.handlers, c.heads = c.handlers+1, c.heads+headSize
	c.running.Add(1)
	go s.run(handler)
	return nil
}

// reset ends a stream for both sides.
func (c *Conn) reset(id uint32, code http2.ErrCode) {
	if s := c.streams[id]; s != nil {
		s.close()
	}
	c.lastReset = max(c.lastReset, id)
	_ = c.framer.WriteRSTStream(id, code)
	c.flush()
}

func (c *Conn) widen(s *stream, f *http2.WindowUpdateFrame) error {
	switch {
	case f.StreamID == 0:
		if c.window += int64(f.Increment); c.window > math.MaxInt32 {
			return fault{http2.ErrCodeFlowControl, "the connection's window is too large"}
		}
		c.callNext()
	case s != nil:
		if s.window += int64(f.Increment); s.window > math.MaxInt32 {
			c.reset(s.id, http2.ErrCodeFlowControl)
		}
		s.wake.Broadcast()
	}
	return nil
}

func (c *Conn) applySettings(f *http2.SettingsFrame) error {
	before := c.firstWindow
	err := f.ForeachSetting(func(setting http2.Setting) error {
		switch setting.ID {
		case http2.SettingHeaderTableSize:
			c.encoder.SetMaxDynamicTableSize(setting.Val)
		case http2.SettingInitialWindowSize:
			c.firstWindow = int64(setting.Val)
		}
		return setting.Valid()
	})
	if err != nil {
		return c.asFault(err)
	}
	for _, s := range c.streams {
		if s.window += c.firstWindow - before; s.window > math.MaxInt32 {
			return fault{http2.ErrCodeFlowControl, "a stream's window is too large"}
		}
		if c.firstWindow > before {
			s.wake.Broadcast()
		}
	}
	_ = c.framer.WriteSettingsAck()
	c.flush()
	return nil
}
