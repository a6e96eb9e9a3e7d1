package seal

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
)

var place = []byte("place")

// ringOf returns a ring whose keys each repeat one byte.
func ringOf(t testing.TB, fills ...byte) *Ring {
	t.Helper()
	var keys [][]byte
	for _, fill := range fills {
		keys = append(keys, bytes.Repeat([]byte{fill}, KeySize))
	}
	ring, err := NewRing(keys)
	if err != nil {
		t.Fatal(err)
	}
	return ring
}

func TestWhoCanOpen(t *testing.T) {
	for _, c := range []struct {
		name           string
		writer, reader *Ring
		want           string
		err            error
	}{
		{"no keys", nil, ringOf(t), "top secret", nil},
		{"same key", ringOf(t, 1), ringOf(t, 1), "top secret", nil},
		{"rotated", ringOf(t, 1), ringOf(t, 2, 1), "top secret", nil},
		{"only the first key encrypts", ringOf(t, 2, 1), ringOf(t, 1), "", ErrUnknownKey},
		{"keys removed", ringOf(t, 1), nil, "", ErrUnknownKey},
		{"keys added", nil, ringOf(t, 1), "top secret", ErrPlain},
	} {
		t.Run(c.name, func(t *testing.T) {
			sealed, kept := bytes.CutPrefix(c.writer.Seal([]byte("dst"), place, []byte("top "), nil, []byte("secret")), []byte("dst"))
			if !kept || bytes.Contains(sealed, []byte("secret")) == c.writer.Enabled() {
				t.Fatalf("sealed as %q", sealed)
			}
			if got, err := c.reader.Open(sealed, place); string(got) != c.want || !errors.Is(err, c.err) {
				t.Errorf("got %q, %v; want %q, %v", got, err, c.want, c.err)
			}
		})
	}
}

func TestEveryChangeIsNoticed(t *testing.T) {
	ring := ringOf(t, 1)
	sealed := ring.Seal(nil, place, []byte("body"))
	if len(sealed) != len("body")+Overhead {
		t.Errorf("sealed to %d bytes", len(sealed))
	}
	if bytes.Equal(sealed[headerSize:], ring.Seal(nil, place, []byte("body"))[headerSize:]) {
		t.Error("two values share a key stream")
	}
	if _, err := ring.Open(slices.Clone(sealed), []byte("elsewhere")); !errors.Is(err, ErrDamaged) {
		t.Errorf("in another context: %v", err)
	}
	for bit := range 8 * len(sealed) {
		changed := slices.Clone(sealed)
		changed[bit/8] ^= 1 << (bit % 8)
		if _, err := ring.Open(changed, place); err == nil {
			t.Errorf("opened with bit %d flipped", bit)
		}
		if _, err := ring.Open(slices.Clone(sealed[:bit/8]), place); err == nil {
			t.Errorf("opened when cut to %d bytes", bit/8)
		}
	}
}

func TestBadKeyLeavesTheOldOnes(t *testing.T) {
	ring := ringOf(t, 1)
	if err := ring.SetKeys([][]byte{make([]byte, 16)}); err == nil {
		t.Error("took a key of 16 bytes")
	}
	if id := ring.Primary(); id != ringOf(t, 1, 2).Primary() || id == ringOf(t, 2).Primary() || ringOf(t).Primary() != 0 {
		t.Errorf("the primary key's id is %x", id)
	}
}

func TestOpensVersion1(t *testing.T) {
	sealed, err := os.ReadFile("testdata/v1.sealed")
	if err != nil {
		t.Fatal(err)
	}
	if got, err := ringOf(t, 1).Open(sealed, place); string(got) != "version one" {
		t.Errorf("got %q, %v", got, err)
	}
}

func FuzzOpen(f *testing.F) {
	ring := ringOf(f, 1)
	f.Add(ring.Seal(nil, place, []byte("body")))
	f.Add([]byte{PlainMark})
	f.Fuzz(func(t *testing.T, data []byte) {
		if got, err := ring.Open(slices.Clone(data), place); err == nil && string(got) != "body" {
			t.Errorf("opened %q, which was never sealed", got)
		}
		if got, err := ring.Open(ring.Seal(nil, data, data), data); err != nil || !bytes.Equal(got, data) {
			t.Errorf("came back as %q, %v", got, err)
		}
	})
}

func BenchmarkSealAndOpen(b *testing.B) {
	ring := ringOf(b, 1)
	for _, size := range []int{1 << 10, 256 << 10} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			body, buffer := make([]byte, size), make([]byte, 0, size+Overhead)
			b.SetBytes(int64(size))
			for b.Loop() {
				if _, err := ring.Open(ring.Seal(buffer, place, body), place); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
