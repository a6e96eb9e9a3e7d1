package proxyproto

import (
	"io"
	"net/netip"
	"strings"
	"testing"
	"testing/iotest"
)

const (
	ends4 = "\xc0\x00\x02\x01" + "\xc0\x00\x02\x02" + "\x30\x39\x01\xbb"
	addr6 = "\x20\x01\x0d\xb8\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01"
	full6 = "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"
)

var good = map[string]string{
	"PROXY TCP4 192.0.2.1 192.0.2.2 12345 443\r\n":              "192.0.2.1:12345",
	"PROXY TCP4 192.0.2.1 192.0.2.2 0 80\r\n":                   "192.0.2.1:0",
	"PROXY TCP6 2001:db8::1 2001:db8::2 12345 443\r\n":          "[2001:db8::1]:12345",
	"PROXY TCP6 ::ffff:192.0.2.1 ::1 1 2\r\n":                   "192.0.2.1:1",
	"PROXY UNKNOWN\r\n":                                         "",
	"PROXY UNKNOWN \r\n":                                        "",
	"PROXY UNKNOWN " + full6 + " " + full6 + " 65535 65535\r\n": "",

	signature + "\x21\x11\x00\x0c" + ends4:                              "192.0.2.1:12345",
	signature + "\x21\x11\x00\x10" + ends4 + "\x04\x00\x01x":            "192.0.2.1:12345",
	signature + "\x21\x21\x00\x24" + addr6 + addr6 + "\x30\x39\x01\xbb": "[2001:db8::1]:12345",
	signature + "\x20\x00\x00\x00":                                      "",
	signature + "\x20\x11\x00\x0c" + ends4:                              "",
	signature + "\x21\x31\x00\xd8" + strings.Repeat("\x00", 216):        "",
}

var bad = []string{
	"GET / HTTP/1.1\r\nHost: a\r\n\r\n", "PROXY TCP4 192.0.2.1 192.0.2.2 1 2\nGET", "PROXY TCP4 192.0.2.1 192.0.2.2 1\r\n",
	"PROXY TCP4 ::1 ::1 1 2\r\n", "PROXY TCP6 192.0.2.1 ::1 1 2\r\n", "PROXY TCP6 fe80::1%a ::1 1 2\r\n",
	"PROXY TCP4 192.0.2.1 192.0.2.2 65536 2\r\n", "PROXY TCP4 192.0.2.1 192.0.2.2 01 2\r\n", "PROXY TCP4 192.0.2.1 192.0.2.2  2\r\n",
	"PROXY UDP4 192.0.2.1 192.0.2.2 1 2\r\n", "PROXY UNKNOWN " + strings.Repeat("a", 92) + "\r\n",
	signature + "\x11\x11\x00\x0c" + ends4, signature + "\x22\x11\x00\x0c" + ends4, signature + "\x21\x41\x00\x0c" + ends4,
	signature + "\x21\x11\x00\x0b" + ends4, signature + "\x21\x21\x00\x0c" + ends4,
}

func TestReadsExactlyTheHeader(t *testing.T) {
	for text, address := range good {
		want, _ := netip.ParseAddrPort(address)
		in := strings.NewReader(text + "GET /")
		got, err := Read(in)
		if rest, _ := io.ReadAll(in); err != nil || got != want || string(rest) != "GET /" {
			t.Errorf("%q: %v, %v, leaving %q", text, got, err, rest)
		}
		for n := range len(text) {
			if _, err := Read(strings.NewReader(text[:n])); err == nil {
				t.Errorf("accepted %q", text[:n])
			}
		}
	}
}

func TestRefusesMalformedHeaders(t *testing.T) {
	for _, text := range bad {
		if got, err := Read(strings.NewReader(text)); err == nil || got.IsValid() {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
}

func FuzzRead(f *testing.F) {
	for text := range good {
		f.Add(text + "GET /")
	}
	for _, text := range bad {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		in := strings.NewReader(text)
		got, err := Read(in)
		if err != nil {
			return
		}
		want := strings.IndexByte(text, '\n') + 1
		if strings.HasPrefix(text, signature) {
			want = 16 + int(text[14])<<8 + int(text[15])
		}
		again, err := Read(iotest.OneByteReader(strings.NewReader(text[:want])))
		if used := len(text) - in.Len(); used != want || again != got || err != nil {
			t.Fatalf("used %d of a header of %d bytes; %v, and alone %v, %v", used, want, got, again, err)
		}
	})
}
