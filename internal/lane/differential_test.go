package lane

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/wire"
)

// describe answers with all that it was told of the request, in a field, since HEAD has no body.
func describe(w wire.Responder, r *wire.Request) {
	var fields header.List
	for _, f := range r.Header {
		fields.Add(strings.ToLower(f.Name), f.Value)
	}
	slices.SortStableFunc(fields, func(a, b header.Field) int { return strings.Compare(a.Name, b.Name) })
	var body []byte
	var err error
	if r.Body != nil {
		body, err = io.ReadAll(r.Body)
	}
	seen := fmt.Sprintf("%q %q %q %s %q %d %q %v", r.Method, r.Target, r.Host, r.Version, fields, r.Length, body, err == nil)
	w.Start(http.StatusOK, header.Append(nil, "Seen", seen), 0)
}

// converse sends input in two pieces, and returns what each request was taken
// for. closed is set if the last response announced the connection's end.
func converse(t *testing.T, s testServer, input string, split int) (seen []string, closed bool) {
	conn, err := net.Dial("tcp", s.addr)
	if err != nil {
		t.Fatal(err)
	}
	defer func() {
		_ = conn.(*net.TCPConn).SetLinger(0)
		_ = conn.Close()
	}()
	_ = conn.SetDeadline(time.Now().Add(20 * time.Second))
	go func() {
		_, _ = io.WriteString(conn, input[:split])
		_, _ = io.WriteString(conn, input[split:])
		_ = conn.(*net.TCPConn).CloseWrite()
	}()
	for reader := bufio.NewReader(conn); ; {
		response, err := http.ReadResponse(reader, nil)
		if err != nil || response.StatusCode >= http.StatusBadRequest {
			return seen, closed
		}
		if response.StatusCode != http.StatusContinue {
			seen, closed = append(seen, response.Header.Get("Seen")), response.Close
		}
	}
}

// FuzzLaneAgreesWithNetHTTP holds the lane to finding the same requests in a
// byte stream as net/http alone does. It may only stop sooner, and say so.
func FuzzLaneAgreesWithNetHTTP(f *testing.F) {
	next := get("/next")
	post := "POST /p HTTP/1.1\r\nHost: a\r\n"
	for _, seed := range []string{
		get("/a?b=%zz") + get("/%41") + get("//x") + get("/\xff#y"),
		get("/%zz"), get("*"), get("http://b/c"), get("/a b"), get("/a\tb"),
		"HEAD / HTTP/1.1\r\nhost:a\r\nx: 1\r\nX:\t2 \r\nEmpty:\r\n\r\n",
		"GET / HTTP/1.1\r\nHost: a\r\nPragma: no-cache\r\n\r\n",
		"GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n",
		"GET / HTTP/1.1\r\nHost: a\r\nConnection: keep-alive\r\nConnection: x, close\r\n\r\n",
		"GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n",
		"GET / HTTP/1.1\r\nHost: a\r\nTE: trailers\r\nTrailer: x\r\nUpgrade: y\r\n\r\n",
		"GET / HTTP/1.1\r\n\r\n", "GET / HTTP/1.0\r\n\r\n", "GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
		"GET / HTTP/1.1\nHost: a\n\n", "GET / HTTP/1.1\r\nHost: a\r\nA: b\r\n c\r\n\r\n", "\r\n",
		"GET / HTTP/1.1\r\nHost: a\r\nA: b\rContent-Length: 5\r\n\r\n",
		"GET / HTTP/1.1\r\nHost: a\r\nA: b\nContent-Length: 31\r\n\r\n",
		"GET / HTTP/1.1\r\nHost: a\r\nContent-Length : 31\r\n\r\n",
		"GET / HTTP/1.1\r\nHost: a\r\nContent-Length: 31\r\n\r\n" + next,
		"GET / HTTP/1.1\r\nHost: a\r\nBig: " + strings.Repeat("x", 70_000) + "\r\n\r\n",
		post + "Content-Length: 3\r\n\r\nabc\r\n",
		post + "Content-Length: 03\r\nExpect: 100-continue\r\n\r\nabc",
		post + "Content-Length: 3\r\nContent-Length: 3\r\n\r\nabc",
		post + "Content-Length: 3\r\nContent-Length: 4\r\n\r\nabcd",
		post + "Content-Length: +3\r\n\r\nabc", post + "Content-Length: 300\r\n\r\nabc",
		post + "Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nT: 1\r\n\r\n",
		post + "Content-Length: 36\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
		"POST / HTTP/1.0\r\nConnection: keep-alive\r\nTransfer-Encoding: chunked\r\n\r\n",
	} {
		f.Add(seed+next, uint16(len(seed)/2))
		f.Add(next+seed+next, uint16(0))
	}
	withLane, without := start(f, describe), start(f, describe, laneOff)
	f.Fuzz(func(t *testing.T, input string, split uint16) {
		at := int(split) % (len(input) + 1)
		got, closed := converse(t, withLane, input, at)
		want, _ := converse(t, without, input, at)
		// Without the lane to vouch for its framing, a request in HTTP/1.0 is the last.
		if last := len(want) - 1; last >= 0 && last < len(got) && isHTTP10(want[last]) {
			got = got[:last+1]
		}
		// The one request that only the lane admits.
		if i := slices.IndexFunc(got, isPurgeWithoutHost); i >= 0 {
			got, want = got[:i], want[:min(i, len(want))]
		}
		if closed && len(got) < len(want) {
			want = want[:len(got)]
		}
		if !slices.Equal(got, want) {
			t.Errorf("with the lane:\n%s\nwithout:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
	})
}

func isHTTP10(seen string) bool {
	var method, target, host, version string
	_, err := fmt.Sscanf(seen, "%q %q %q %s", &method, &target, &host, &version)
	return err == nil && version == "1.0"
}

func isPurgeWithoutHost(seen string) bool {
	var method, target, host string
	_, err := fmt.Sscanf(seen, "%q %q %q", &method, &target, &host)
	return err == nil && method == "PURGE" && (host == "" || !strings.HasPrefix(target, "/"))
}
