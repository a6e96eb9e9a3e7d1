package harness

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"net/http"
	"strings"
	"time"
)

// Content is a body of any size that takes no memory. Every eight bytes depend on
// Seed and on their offset, so a spliced or shifted copy shows. It does not compress.
type Content struct {
	Seed string
	Size int64
}

// ReadAt makes the bytes at an offset, without regard to Size.
func (c Content) ReadAt(p []byte, offset int64) (int, error) {
	hash := fnv.New64a()
	hash.Write([]byte(c.Seed))
	seed := hash.Sum64()
	var word [8]byte
	for rest := p; len(rest) > 0; {
		x := (seed + uint64(offset/8)) * 0x9e3779b97f4a7c15
		x = (x ^ x>>32) * 0xd6e8feb86659fd93
		binary.LittleEndian.PutUint64(word[:], x^x>>32)
		n := copy(rest, word[offset%8:])
		rest, offset = rest[n:], offset+int64(n)
	}
	return len(p), nil
}

// Reader returns the whole body.
func (c Content) Reader() *io.SectionReader { return io.NewSectionReader(c, 0, c.Size) }

// Text returns the whole body at once.
func (c Content) Text() string {
	var text strings.Builder
	_, _ = io.Copy(&text, c.Reader()) // Neither side can fail.
	return text.String()
}

// Handler serves the body with a strong ETag, and honours ranges and conditions.
func (c Content) Handler(header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", fmt.Sprintf("%q", c.Seed))
		SetHeader(w, header...)
		if parseHeader(header).Get("Content-Type") == "" {
			w.Header().Set("Content-Type", "application/octet-stream")
		}
		http.ServeContent(w, r, "", time.Time{}, c.Reader())
	}
}

// Verify reads r to its end, and says how it differs from the body.
func (c Content) Verify(r io.Reader) error { return c.VerifyRange(r, 0, c.Size) }

// VerifyRange is Verify for the bytes in [from, to).
func (c Content) VerifyRange(r io.Reader, from, to int64) error {
	step := min(to-from+1, 64<<10)
	got, want := make([]byte, step), make([]byte, step)
	for offset := from; ; {
		n, err := r.Read(got)
		_, _ = c.ReadAt(want[:n], offset)
		if !bytes.Equal(got[:n], want[:n]) {
			return fmt.Errorf("%s: wrong bytes between offsets %d and %d", c.Seed, offset, offset+int64(n))
		}
		switch offset += int64(n); {
		case err == io.EOF && offset == to:
			return nil
		case err != nil || offset > to:
			return fmt.Errorf("%s: read to offset %d, want %d: %w", c.Seed, offset, to, cmp.Or(err, errors.New("too long")))
		}
	}
}
