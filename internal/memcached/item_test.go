package memcached

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/bradfitz/gomemcache/memcache"
)

func TestOpensVersion1(t *testing.T) {
	for name, keys := range map[string][]byte{"plain": nil, "encrypted": {1}} {
		value, err := os.ReadFile("testdata/v1-" + name + ".item")
		check(t, err)
		c := newCodec("default", ringOf(t, keys...))
		payload, err := c.unwrap(c.aliases(c.key(objectItem, []byte("http://example.com/")))[0], value)
		check(t, err)
		o, stamp, err := decodeObject(payload)
		check(t, err)
		if o.Key != "http://example.com/" || string(o.Body().Bytes) != "version one" || string(stamp) != "stamp" {
			t.Errorf("%s: got %+v with stamp %q", name, o, stamp)
		}
	}
}

func FuzzItem(f *testing.F) {
	c := newCodec("default", nil)
	o, _ := response("k", []byte("body"))
	value := c.wrapObject("k", o, []byte("stamp"))
	f.Add(value)
	f.Add(value[2 : len(value)-checksumSize])
	f.Fuzz(func(t *testing.T, data []byte) {
		if payload, err := c.unwrap("k", slices.Clone(data)); err == nil && !bytes.Equal(c.wrap("k", payload), data) {
			t.Error("a value has two forms")
		}
		if o, stamp, err := decodeObject(data); err == nil && !bytes.Equal(c.wrapObject("k", o, stamp), c.wrap("k", data)) {
			t.Error("a payload has two forms")
		}
	})
}

// replay is a connection that has said all it will.
type replay struct {
	net.Conn
	reply io.Reader
}

func (r replay) Read(p []byte) (int, error) { return r.reply.Read(p) }
func (replay) Write(p []byte) (int, error)  { return len(p), nil }
func (replay) Close() error                 { return nil }
func (replay) RemoteAddr() net.Addr         { return new(net.TCPAddr) }

// FuzzReply looks for a reply that gets a large length past the guard. gomemcache
// reads an item straight into the buffer that it allocated, which shows its size.
func FuzzReply(f *testing.F) {
	f.Add([]byte("VALUE k 0 4 1\r\nbody\r\nVALUE h 0 0\r\n\r\nEND\r\n"))
	f.Add([]byte("VALUE k 0 21 1\r\nVALUE k 0 999999999\r\n\r\nEND\r\n"))
	f.Add([]byte("VALUE  0 999999999 1\r\n"))
	f.Fuzz(func(t *testing.T, reply []byte) {
		for _, source := range []io.Reader{bytes.NewReader(reply), iotest.OneByteReader(bytes.NewReader(reply))} {
			l := newLink(replay{reply: readerFunc(func(p []byte) (int, error) {
				if len(p) > maxItem+2 {
					t.Fatalf("gomemcache allocated %d bytes", len(p))
				}
				return source.Read(p)
			})})
			l.conn.budget = maxReply
			if _, err := l.Get("k"); errors.Is(err, memcache.ErrCacheMiss) && !bytes.HasPrefix(reply, []byte("END\r\n")) {
				t.Error("garbage passed for a miss")
			}
		}
	})
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
