package origin

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
)

const (
	maxChunkLine = 4 << 10
	maxTrailer   = 64 << 10
	// directRead is the size from which a body is read straight into the caller's slice.
	directRead = 4 << 10
)

// source is where a decoder gets its bytes: some, or an error.
type source interface {
	receive(p []byte) (int, error)
}

// decoder reads responses from a source. It knows nothing of sockets or time.
//
// A chunked body is
//
//	{ hex-size [;extensions] CRLF data CRLF }  0 [;extensions] CRLF  { field line }  CRLF
//
// and there, unlike in a field section, only CRLF ends a line.
type decoder struct {
	source source
	// buf[from:to] has been received and not consumed. Its first scanned bytes hold no end of section.
	buf               []byte
	from, to, scanned int

	framing framing
	// remaining is what is left of the body or the chunk; next is what follows a chunk's data.
	remaining int64
	next      chunkPart
	trailer   header.List
	// err is io.EOF once the body is complete.
	err error
}

type chunkPart uint8

const (
	sizeLine chunkPart = iota
	dataEnd
	trailerSection
)

func (d *decoder) buffered() []byte { return d.buf[d.from:d.to] }

// fill receives more bytes, and grows the buffer if it is full. Its callers bound that.
func (d *decoder) fill() error {
	if d.from > 0 {
		d.from, d.to = 0, copy(d.buf, d.buffered())
	}
	if d.to == len(d.buf) {
		d.buf = append(d.buf[:d.to:d.to], make([]byte, d.to)...)
	}
	n, err := d.source.receive(d.buf[d.to:])
	d.to += n
	return err
}

// section consumes the lines up to and including an empty one, or returns "" if that has yet to come.
func (d *decoder) section(what string, limit int) (string, error) {
	data := d.buffered()
	data = data[:min(len(data), limit)]
	for {
		length := bytes.IndexByte(data[d.scanned:], '\n')
		if length < 0 {
			if len(data) == limit {
				return "", invalid("its %s is larger than %d KiB", what, limit>>10)
			}
			d.scanned = len(data)
			return "", nil
		}
		end := d.scanned + length
		d.scanned = end + 1
		if end > 0 && data[end-1] == '\r' {
			end--
		}
		if end == 0 || data[end-1] == '\n' {
			text := string(data[:d.scanned])
			d.from, d.scanned = d.from+d.scanned, 0
			return text, nil
		}
	}
}

// readHead reads the next head, interim or final, and prepares for its body.
func (d *decoder) readHead(method string) (head, error) {
	for {
		text, err := d.section("head", maxHead)
		if err != nil {
			return head{}, err
		}
		if text != "" {
			h, err := parseHead(text, method)
			d.beginBody(h)
			return h, err
		}
		// Another protocol's greeting may never be followed by an empty line.
		const prefix = "HTTP/"
		if data := d.buffered(); len(data) >= len(prefix) && string(data[:len(prefix)]) != prefix {
			return head{}, invalid("it starts with %.16q", data)
		}
		if err := d.fill(); errors.Is(err, io.EOF) {
			return head{}, errors.New("the connection closed before a response head")
		} else if err != nil {
			return head{}, err
		}
	}
}

func (d *decoder) beginBody(h head) {
	d.framing, d.remaining, d.next, d.err = h.framing, 0, sizeLine, nil
	switch h.framing {
	case noBody:
		d.err = io.EOF
	case byLength:
		d.remaining = h.length
	case byClose:
		d.remaining = math.MaxInt64
	case byChunks:
		d.advance()
	}
}

// ready reports whether read would return without receiving.
func (d *decoder) ready() bool { return d.err != nil || d.remaining > 0 && d.from < d.to }

// read gives all of the body that is at hand, and waits only if there is none.
func (d *decoder) read(p []byte) (n int, err error) {
	for d.err == nil && n < len(p) && (n == 0 || d.ready()) {
		room := p[n:]
		room = room[:min(int64(len(room)), d.remaining)]
		var got int
		var err error
		switch {
		case d.ready():
			got = copy(room, d.buffered())
			d.from += got
		case len(room) >= directRead:
			// Bytes past the declared end stay in the socket, where the check before reuse finds them.
			got, err = d.source.receive(room)
		default:
			err = d.fill()
		}
		n += got
		d.remaining -= int64(got)
		if err != nil {
			d.err = d.ending(err)
		}
		d.advance()
	}
	return n, d.err
}

// ending interprets the source's error. Only a body that ends with its connection may end so.
func (d *decoder) ending(err error) error {
	switch {
	case !errors.Is(err, io.EOF):
		return err
	case d.framing == byClose:
		return io.EOF
	case d.framing == byLength:
		return fmt.Errorf("the connection closed %d bytes before the end of the body: %w", d.remaining, io.ErrUnexpectedEOF)
	}
	return fmt.Errorf("the connection closed before the last chunk: %w", io.ErrUnexpectedEOF)
}

// advance consumes the framing that is at hand, up to the next data or the end.
func (d *decoder) advance() {
	for progress := true; progress && d.err == nil && d.remaining == 0; {
		switch {
		case d.framing != byChunks:
			d.err = io.EOF
		case d.next == sizeLine:
			progress, d.err = d.takeSizeLine()
		case d.next == dataEnd:
			progress, d.err = d.takeDataEnd()
		default:
			progress, d.err = false, d.takeTrailer()
		}
	}
}

func (d *decoder) takeSizeLine() (bool, error) {
	data := d.buffered()
	end := bytes.IndexByte(data[:min(len(data), maxChunkLine)], '\n')
	if end < 0 {
		if len(data) >= maxChunkLine {
			return false, invalid("a chunk's size line is longer than %d bytes", maxChunkLine)
		}
		return false, nil
	}
	line, ended := strings.CutSuffix(string(data[:end]), "\r")
	digits, extensions, _ := strings.Cut(line, ";")
	size, err := strconv.ParseUint(strings.TrimRight(digits, " \t"), 16, 63)
	if !ended || err != nil || !header.ValidValue(extensions) {
		return false, invalid("a chunk's size line is %.32q", data[:end+1])
	}
	d.from += end + 1
	d.remaining, d.next = int64(size), dataEnd
	if size == 0 {
		d.next = trailerSection
	}
	return true, nil
}

func (d *decoder) takeDataEnd() (bool, error) {
	data := d.buffered()
	if len(data) < 2 {
		return false, nil
	}
	if data[0] != '\r' || data[1] != '\n' {
		return false, invalid("a chunk is longer than its size says")
	}
	d.from, d.next = d.from+2, sizeLine
	return true, nil
}

// takeTrailer returns io.EOF if the whole trailer section was at hand.
func (d *decoder) takeTrailer() error {
	if bytes.HasPrefix(d.buffered(), []byte("\r\n")) {
		d.from += 2
		return io.EOF
	}
	text, err := d.section("trailer", maxTrailer)
	if text == "" {
		return err
	}
	if !strings.HasSuffix(text, "\r\n") {
		return invalid("the chunked body does not end with CRLF")
	}
	fields, err := parseFields(text)
	if err != nil {
		return err
	}
	d.trailer = slices.DeleteFunc(fields, func(f header.Field) bool { return isFraming(f) || f.Is("Connection") })
	d.trailer.DelHopByHop()
	return io.EOF
}

// atBoundary reports whether the response has been received to its end, and nothing after it.
func (d *decoder) atBoundary() bool {
	if d.err == nil {
		return d.framing == byLength && d.remaining == int64(d.to-d.from)
	}
	return errors.Is(d.err, io.EOF) && d.from == d.to
}
