package header

import (
	"slices"
	"testing"
)

func TestMembersRespectQuotes(t *testing.T) {
	got := slices.Collect(Members(` a, ,b="x,\"y,z" ,c`))
	if want := []string{"a", `b="x,\"y,z"`, "c"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestDelHopByHopRemovesWhatConnectionNames(t *testing.T) {
	list := Block("connection: a\r\nA: 1\r\nB: 2\r\nConnection: close, C\r\nc: 3\r\nte: trailers\r\nTrailer: D\r\nPROXY-Authorization: x\r\n").List()
	list.DelHopByHop()
	if got, want := list.Block(), Block("B: 2\r\nTrailer: D\r\n"); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestBlockValid(t *testing.T) {
	for block, want := range map[Block]bool{
		"": true, "A: b\r\nC: \r\n": true,
		"A: b": false, "A: b\r\n\r\n": false, "A: b\nC: d\r\n": false, "A b: c\r\n": false, ": b\r\n": false, "A: \x00\r\n": false,
	} {
		if block.Valid() != want {
			t.Errorf("Valid(%q) is not %v", block, want)
		}
	}
}

func TestCanonicalHostDropsOnlyTheSchemesOwnPort(t *testing.T) {
	for _, c := range [][3]string{
		{"Example.COM:80", "http", "example.com"}, {"a:443", "http", "a:443"}, {"a:80", "https", "a:80"},
		{"[::1]:443", "https", "[::1]"}, {"a:443", "", "a"}, {"a:", "http", "a"}, {"a:8080", "http", "a:8080"},
	} {
		if got := CanonicalHost(c[0], c[1]); got != c[2] {
			t.Errorf("CanonicalHost(%q, %q) = %q, want %q", c[0], c[1], got, c[2])
		}
	}
}

func TestValidValueJudgesEveryByteInEveryPlace(t *testing.T) {
	for c := range 256 {
		want := c == '\t' || c >= ' ' && c != 0x7f
		for at := range 19 {
			value := []byte("nineteen plain text")
			if value[at] = byte(c); ValidValue(string(value)) != want {
				t.Errorf("ValidValue(%q) is not %v", value, want)
			}
		}
	}
}
