// Package h2 serves one HTTP/2 connection (RFC 9113) to a wire.Handler.
//
// Frames and HPACK are x/net's to parse. This package keeps the streams' states
// and windows, which net/http does at more than twice the cost of a whole hit.
//
// One goroutine reads, each request has its own, and another lasts while there is
// something to send. They share one lock, which is never held during I/O.
//
// What a client can make the server hold is bounded: requests by MaxStreams, and
// by maxHandlers once reset; their heads by maxHeads; their bodies by the windows; and
// answers that it does not read by maxQueued, past which it is not read from either.
package h2

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/wire"
)

const (
	// maxHandlers lets a client replace all its streams at once, while those that it reset wind down.
	maxHandlers = 2 * wire.MaxStreams
	// maxHeads bounds the heads of the requests in progress, since HPACK can spell a large one in a few bytes.
	maxHeads = 2 << 20

	// The protocol's defaults, which Terrace does not raise.
	frameSize     = 16 << 10
	tableSize     = 4 << 10
	defaultWindow = 1<<16 - 1
)

// Options configure a Conn.
type Options struct {
	Handler wire.Handler
	Clients *config.Clients
	Peer    netip.Addr
	// OnPanic is given what a handler panicked with, on its stack.
	OnPanic func(cause any)
}

// Conn is the server's side of a connection.
type Conn struct {
	Options
	session net.Conn
	framer  *http2.Framer
	// input ends a header block that goes on in empty frames.
	input io.LimitedReader

	mu  sync.Mutex
	out output
	// block is where encoder writes.
	block   bytes.Buffer
	encoder *hpack.Encoder

	// streams holds those that are open, and handlers counts the closed ones' too.
	streams         map[uint32]*stream
	handlers, heads int
	// The highest streams that the client has opened, that got a handler, and that this side has reset.
	lastSeen, lastUsed, lastReset uint32

	// window is how much the client will take, and firstWindow how much on a new stream.
	window, firstWindow int64
	// line holds the streams that wait for window or for room in out, in their turn.
	line []*stream
	// sent counts the bytes of all bodies.
	sent   int64
	inflow inflow

	idle      *time.Timer
	idleSince time.Time
	// warned is set once the client has been told to open no more streams, and draining once none is taken.
	warned, draining bool
	running          sync.WaitGroup
}

// New takes over a TLS session that has agreed on HTTP/2. The session's read
// deadline holds until the client's preface has come.
func New(session net.Conn, options Options) *Conn {
	c := &Conn{
		Options: options, session: session, streams: map[uint32]*stream{},
		window: defaultWindow, firstWindow: defaultWindow, inflow: inflow{left: connInflow}, idleSince: time.Now(),
	}
	c.out.room.L, c.input.R = &c.mu, session
	c.encoder = hpack.NewEncoder(&c.block)
	c.framer = http2.NewFramer(&c.out, &c.input)
	c.framer.SetMaxReadFrameSize(frameSize)
	c.framer.SetReuseFrames()
	c.framer.ReadMetaHeaders, c.framer.MaxHeaderListSize = hpack.NewDecoder(tableSize, nil), wire.MaxHead
	_ = c.framer.WriteSettings(
		http2.Setting{ID: http2.SettingMaxConcurrentStreams, Val: wire.MaxStreams},
		http2.Setting{ID: http2.SettingInitialWindowSize, Val: streamInflow},
		http2.Setting{ID: http2.SettingMaxHeaderListSize, Val: wire.MaxHead},
	)
	_ = c.framer.WriteWindowUpdate(0, connInflow-defaultWindow)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.idle = time.AfterFunc(c.Clients.IdleTimeout.Std(), c.checkIdle)
	return c
}

// Serve returns why the connection ended, once its handlers have returned and
// nothing more can be sent. The caller lets the client read that, and closes the session.
func (c *Conn) Serve() (err error) {
	c.mu.Lock()
	c.flush()
	c.mu.Unlock()
	defer func() {
		c.end(err)
		c.running.Wait()
	}()

	var preface [len(http2.ClientPreface)]byte
	if _, err := io.ReadFull(c.session, preface[:]); err != nil {
		return err
	}
	if string(preface[:]) != http2.ClientPreface {
		return fault{http2.ErrCodeProtocol, "the connection does not start with HTTP/2's preface"}
	}
	for first := true; err == nil; first = false {
		err = c.readFrame(first)
	}
	return err
}
