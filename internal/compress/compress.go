// Package compress applies the content codings "br", "zstd" and "gzip". Any
// other name is a mistake in the program, and panics.
package compress

import (
	"bytes"
	"errors"
	"io"
	"iter"
	"runtime"
	"sync"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

type encoder interface {
	io.WriteCloser
	Flush() error
	Reset(io.Writer)
}

// codec pools a coding's encoders: thorough ones for bodies that are compressed
// once and stored, and fast ones with small windows for streams, of which there may be many.
type codec struct{ thorough, fast sync.Pool }

var codecs = map[string]*codec{
	"br": {
		thorough: sync.Pool{New: func() any { return newBrotli(6, 19) }},
		fast:     sync.Pool{New: func() any { return newBrotli(2, 16) }},
	},
	"zstd": {
		thorough: sync.Pool{New: func() any { return newZstd(zstd.SpeedBetterCompression, 512<<10) }},
		fast:     sync.Pool{New: func() any { return newZstd(zstd.SpeedFastest, 64<<10) }},
	},
	"gzip": {
		thorough: sync.Pool{New: func() any { return must(gzip.NewWriterLevel(nil, 8)) }},
		fast:     sync.Pool{New: func() any { return must(gzip.NewWriterLevel(nil, gzip.BestSpeed)) }},
	},
}

func newBrotli(quality, windowBits int) encoder {
	return brotli.NewWriterOptions(nil, brotli.WriterOptions{Quality: quality, LGWin: windowBits})
}

func newZstd(level zstd.EncoderLevel, window int) encoder {
	return must(zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithWindowSize(window),
		zstd.WithEncoderConcurrency(1), zstd.WithLowerEncoderMem(true), zstd.WithZeroFrames(true)))
}

// must is for constructors that fail only on invalid options.
func must(e encoder, err error) encoder {
	if err != nil {
		panic(err)
	}
	return e
}

func codecFor(coding string) *codec {
	c := codecs[coding]
	if c == nil {
		panic("compress: unknown coding " + coding)
	}
	return c
}

// turns bounds the thorough encoders at work, which hold megabytes each. More
// of them than processors would finish no sooner.
var turns = make(chan struct{}, runtime.GOMAXPROCS(0))

// Parts compresses the parts as one body, for storing, and is done with each before
// it takes the next. The result has no spare capacity to speak of.
func Parts(coding string, parts iter.Seq[[]byte]) []byte {
	pool := &codecFor(coding).thorough
	turns <- struct{}{}
	defer func() { <-turns }()

	var out bytes.Buffer
	e := pool.Get().(encoder)
	e.Reset(&out)
	for part := range parts {
		_, _ = e.Write(part) // an encoder fails only if its writer does
	}
	_ = e.Close()
	e.Reset(nil)
	pool.Put(e)
	return bytes.Clone(out.Bytes())
}

// Writer compresses a stream. It is not safe for concurrent use.
type Writer struct {
	// encoder is nil after Close.
	encoder encoder
	pool    *sync.Pool
}

var errClosed = errors.New("compress: the writer is closed")

// NewWriter returns a Writer that writes to w. One that is dropped without
// Close leaks nothing, and leaves its stream visibly unfinished.
func NewWriter(coding string, w io.Writer) *Writer {
	pool := &codecFor(coding).fast
	e := pool.Get().(encoder)
	e.Reset(w)
	return &Writer{encoder: e, pool: pool}
}

func (w *Writer) Write(p []byte) (int, error) {
	if w.encoder == nil {
		return 0, errClosed
	}
	return w.encoder.Write(p)
}

// Flush passes on all that has been written, in a form that can be decoded at once.
func (w *Writer) Flush() error {
	if w.encoder == nil {
		return errClosed
	}
	return w.encoder.Flush()
}

// Close ends the stream, but does not close the underlying writer. Further calls do nothing.
func (w *Writer) Close() error {
	e := w.encoder
	if e == nil {
		return nil
	}
	w.encoder = nil
	if err := e.Close(); err != nil {
		return err
	}
	e.Reset(nil)
	w.pool.Put(e)
	return nil
}
