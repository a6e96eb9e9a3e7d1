package origin

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/reason"
)

// pieces is a source that gives at most size bytes at a time.
type pieces struct {
	rest  string
	size  int
	calls int
}

func (s *pieces) receive(p []byte) (int, error) {
	s.calls++
	if s.rest == "" {
		return 0, io.EOF
	}
	n := copy(p[:min(len(p), s.size)], s.rest)
	s.rest = s.rest[n:]
	return n, nil
}

type decoded struct {
	head     head
	body     string
	trailer  header.List
	leftover string
}

func decode(t *testing.T, text, method string, pieceSize, readSize int) (decoded, error) {
	from := &pieces{rest: text, size: pieceSize}
	d := decoder{source: from, buf: make([]byte, 64)}
	h, err := d.readHead(method)
	if err != nil {
		return decoded{}, err
	}
	var body []byte
	p := make([]byte, readSize)
	for err == nil {
		ready, calls := d.ready(), from.calls
		var n int
		n, err = d.read(p)
		body = append(body, p[:n]...)
		if ready != (from.calls == calls) {
			t.Fatalf("ready was %v, and read received %d times", ready, from.calls-calls)
		}
	}
	if !errors.Is(err, io.EOF) {
		return decoded{}, err
	}
	return decoded{h, string(body), d.trailer, string(d.buffered()) + from.rest}, nil
}

const (
	statusOK = "HTTP/1.1 200 OK\r\n"
	chunked  = statusOK + "Transfer-Encoding: chunked\r\n\r\n"
)

var goodResponses = []struct {
	name, method, text    string
	fields, body, trailer string
	length                int64
	closes                bool
}{
	{name: "length", text: statusOK + "A: b\r\ncontent-length: 2\r\n\r\nhi", fields: "A: b\r\n", body: "hi", length: 2},
	{name: "repeated length", text: statusOK + "Content-Length: 2, 2\r\nContent-Length: 02\r\n\r\nhi", body: "hi", length: 2},
	{name: "no phrase", text: "HTTP/1.1 999\r\nContent-Length: 0\r\n\r\n"},
	{name: "until close", text: statusOK + "\r\nhi", body: "hi", length: -1, closes: true},
	{name: "unknown coding", text: statusOK + "Transfer-Encoding: odd\r\n\r\nhi", body: "hi", length: -1, closes: true},
	{name: "1.0", text: "HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n", closes: true},
	{name: "1.0 kept alive", text: "HTTP/1.0 200 OK\r\nConnection: Keep-Alive\r\nContent-Length: 0\r\n\r\n"},
	{name: "close", text: statusOK + "Connection: x, Close\r\nX: 1\r\nY: 2\r\nContent-Length: 0\r\n\r\n", fields: "Y: 2\r\n", closes: true},
	{name: "Connection names the length", text: statusOK + "Connection: content-length\r\nContent-Length: 2\r\n\r\nhi", body: "hi", length: 2},
	{name: "HEAD", method: http.MethodHead, text: statusOK + "Content-Length: 9\r\n\r\n", length: 9},
	{name: "HEAD chunked", method: http.MethodHead, text: chunked, length: -1},
	{name: "304", text: "HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n", length: 9},
	{name: "204", text: "HTTP/1.1 204 No Content\r\n\r\n"},
	{name: "204 with a length", text: "HTTP/1.1 204 No Content\r\nContent-Length: 9\r\n\r\n", closes: true},
	{name: "bare LF", text: "HTTP/1.1 200 OK\nA: b\nContent-Length: 2\n\nhi", fields: "A: b\r\n", body: "hi", length: 2},
	{name: "folded", text: statusOK + "A: b\r\n  c\r\n\td\r\nContent-Length: 0\r\n\r\n", fields: "A: b c d\r\n"},
	{name: "space before colon", text: statusOK + "A : b\xff \r\nContent-Length: 0\r\n\r\n", fields: "A: b\xff\r\n"},
	{name: "chunks", text: chunked + "2\r\nhi\r\n00A ;x=\"y\"\r\n0123456789\r\n0\r\n\r\n", body: "hi0123456789", length: -1},
	{name: "trailer", text: chunked + "1\r\na\r\n0\r\nSum: 1\r\nContent-Length: 7\r\nUpgrade: x\r\n\r\n", body: "a", trailer: "Sum: 1\r\n", length: -1},
}

func TestDecodesResponses(t *testing.T) {
	for _, c := range goodResponses {
		for _, size := range []int{1, 3, 1 << 20} {
			got, err := decode(t, c.text, c.method, size, 5)
			h := got.head
			if err != nil || string(h.fields.Block()) != c.fields || got.body != c.body || got.leftover != "" ||
				string(got.trailer.Block()) != c.trailer || h.length != c.length || h.persistent == c.closes {
				t.Errorf("%s in pieces of %d: %+v, %v", c.name, size, got, err)
			}
		}
	}
}

func TestRemovesEachHopByHopField(t *testing.T) {
	for _, name := range []string{"keep-alive", "Proxy-Connection", "Proxy-Authenticate", "Proxy-Authentication-Info", "TE", "Upgrade"} {
		h, err := parseHead(statusOK+name+": x\r\nTrailer: Sum\r\n\r\n", http.MethodGet)
		alone, _ := parseHead(statusOK+name+": x\r\n\r\n", http.MethodGet)
		if err != nil || h.fields.Block() != "Trailer: Sum\r\n" || len(alone.fields) != 0 {
			t.Errorf("%s: %v and %v, %v", name, h.fields, alone.fields, err)
		}
	}
}

var badResponses = []string{
	"SSH-2.0-OpenSSH\r\n", "\r\n" + statusOK + "\r\n", "HTTP/2.0 200 OK\r\n\r\n", "HTTP/1.1 20 OK\r\n\r\n",
	"HTTP/1.1 2000\r\n\r\n", "HTTP/1.1 099 x\r\n\r\n", "HTTP/1.1 200 a\rb\r\n\r\n",
	statusOK + " A: b\r\n\r\n", statusOK + "A\r\n\r\n", statusOK + ": b\r\n\r\n", statusOK + "A B: c\r\n\r\n",
	statusOK + "A: b\rC: d\r\n\r\n", statusOK + "A: \x00\r\n\r\n", statusOK + "A: b\r\r\n\r\n",
	statusOK + "Content-Length: 1\r\nContent-Length: 2\r\n\r\nhi", statusOK + "Content-Length: 1, 2\r\n\r\nhi",
	statusOK + "Content-Length: +2\r\n\r\nhi", statusOK + "Content-Length: -1\r\n\r\n", statusOK + "Content-Length:\r\n\r\n",
	statusOK + "Content-Length: 0x2\r\n\r\nhi", statusOK + "Content-Length: 9223372036854775808\r\n\r\n",
	statusOK + "Content-Length : 2\r\n\r\nhi", statusOK + "Content-Length:\r\n 2\r\n\r\nhi",
	statusOK + "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
	statusOK + "Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n", statusOK + "Transfer-Encoding: gzip\r\n\r\n",
	statusOK + "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
	statusOK + "Transfer-Encoding: chunked, odd\r\n\r\n0\r\n\r\n", statusOK + "Transfer-Encoding: chun\u212aed\r\n\r\n0\r\n\r\n",
	"HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
	chunked + "2\nhi\r\n0\r\n\r\n", chunked + "2\r\nhi\n0\r\n\r\n", chunked + "1\r\nhi\r\n0\r\n\r\n", chunked + "\r\n",
	chunked + "+2\r\nhi\r\n0\r\n\r\n", chunked + " 2\r\nhi\r\n0\r\n\r\n", chunked + "2;a\rb\r\nhi\r\n0\r\n\r\n",
	chunked + "8000000000000000\r\n", chunked + "0\r\n\n", chunked + "0\r\nno colon\r\n\r\n",
}

func TestRefusesMalformedAndOversizedResponses(t *testing.T) {
	oversized := []string{
		statusOK + "A: " + strings.Repeat("a", maxHead) + "\r\n\r\n",
		statusOK + strings.Repeat("A: b\r\n", maxFields+1) + "\r\n",
		statusOK + "Connection: " + strings.Repeat("a,", maxConnectionOptions+1) + "\r\n\r\n",
		chunked + "1;" + strings.Repeat("a", maxChunkLine) + "\r\na\r\n0\r\n\r\n",
		chunked + "0\r\nA: " + strings.Repeat("a", maxTrailer) + "\r\n\r\n",
	}
	for _, text := range slices.Concat(badResponses, oversized) {
		for _, size := range []int{1, 1 << 20} {
			if _, err := decode(t, text, http.MethodGet, size, 64); Reason(err) != reason.OriginInvalid {
				t.Errorf("%.90q in pieces of %d: %v", text, size, err)
			}
		}
	}
}

func TestNoPrefixOfAFramedResponseLooksComplete(t *testing.T) {
	for _, c := range goodResponses {
		if c.closes && c.length < 0 {
			continue
		}
		for n := range len(c.text) {
			if _, err := decode(t, c.text[:n], c.method, 1<<20, 64); Reason(err) != reason.OriginDown {
				t.Errorf("%s cut to %q: %v", c.name, c.text[:n], err)
			}
		}
	}
}

// FuzzDecoder checks that the outcome does not depend on how bytes arrive, that
// what is accepted is safe to write, and that net/http, where it accepts the
// response too, finds the same fields, body and end.
func FuzzDecoder(f *testing.F) {
	for _, c := range goodResponses {
		f.Add(c.text+"HTTP/", c.method == http.MethodHead, uint8(2))
	}
	for _, text := range badResponses {
		f.Add(text, false, uint8(0))
	}
	f.Fuzz(func(t *testing.T, text string, isHead bool, size uint8) {
		method := http.MethodGet
		if isHead {
			method = http.MethodHead
		}
		got, err := decode(t, text, method, len(text)+1, 2*directRead)
		split, splitErr := decode(t, text, method, int(size)+1, int(size)%7+1)
		if Reason(err) != Reason(splitErr) || !reflect.DeepEqual(got, split) {
			t.Fatalf("whole: %+v, %v\nsplit: %+v, %v", got, err, split, splitErr)
		}
		if err != nil {
			return
		}
		if !got.head.fields.Block().Valid() || !got.trailer.Block().Valid() {
			t.Fatalf("unsafe fields: %+v", got)
		}
		compareWithNetHTTP(t, text, method, got)
	})
}

func compareWithNetHTTP(t *testing.T, text, method string, got decoded) {
	in := bufio.NewReaderSize(strings.NewReader(text), 2*maxTrailer)
	want, err := http.ReadResponse(in, &http.Request{Method: method})
	if err != nil {
		return
	}
	body, err := io.ReadAll(want.Body)
	if err != nil {
		if errors.Is(err, io.ErrUnexpectedEOF) && got.head.framing != byChunks {
			t.Fatalf("complete here, but cut short for net/http: %+v", got)
		}
		return
	}
	leftover, _ := io.ReadAll(in)
	if want.StatusCode != got.head.status || string(body) != got.body || string(leftover) != got.leftover {
		t.Fatalf("net/http has %d, %q, then %q; here %+v", want.StatusCode, body, leftover, got)
	}
	for name, values := range want.Header {
		// net/http keeps a space before the colon in the name, and makes a Cache-Control of Pragma.
		ours := strings.Join(slices.Collect(got.head.fields.Values(name)), " ")
		for _, word := range strings.Fields(strings.Join(values, " ")) {
			if got.head.fields.Has(name) && name != "Cache-Control" && name != "Upgrade" && !strings.Contains(ours, word) {
				t.Fatalf("%s is %q for net/http, here %q", name, values, ours)
			}
		}
	}
}
