package peers

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"testing"
)

// endless is a connection that always has more to read.
type endless struct{ net.Conn }

func (endless) Read(p []byte) (int, error) { return len(p), nil }
func (endless) Close() error               { return nil }

func TestStreamsShareABoundOnWhatTheyHaveRead(t *testing.T) {
	tr, err := listen(netip.MustParseAddrPort("127.0.0.1:0"), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = tr.Shutdown() }()
	read := func() (*stream, error) {
		s := tr.newStream(endless{}, func() {})
		_, err := io.CopyN(io.Discard, s, maxStreamBytes/4*3)
		return s, err
	}
	for range 2 { // Closing gives the room back.
		first, err := read()
		second, refusal := read()
		if err != nil || !errors.Is(refusal, errStreamsFull) {
			t.Errorf("the first stream got %v, and the second %v", err, refusal)
		}
		first.Close()
		second.Close()
	}
}
