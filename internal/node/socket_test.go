package node

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"strconv"
	"testing"
)

const browserFields = "Host: www.example.com\r\nConnection: keep-alive\r\n" +
	"User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/140.0 Safari/537.36\r\n" +
	"Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8\r\n" +
	"Accept-Encoding: gzip, deflate, br, zstd\r\nAccept-Language: en-US,en;q=0.9\r\n"

// socket is a client that allocates nothing itself.
type socket struct {
	t      testing.TB
	conn   net.Conn
	buffer []byte
}

func dial(t testing.TB, n *Node) *socket {
	conn, err := net.Dial("tcp", n.Addr())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return &socket{t, conn, make([]byte, 2<<20)}
}

// exchange sends a request, and returns the head of a response of declared length.
func (s *socket) exchange(request []byte) []byte {
	if _, err := s.conn.Write(request); err != nil {
		s.t.Fatal(err)
	}
	for have := 0; ; {
		n, err := s.conn.Read(s.buffer[have:])
		if err != nil {
			s.t.Fatal(err)
		}
		have += n
		head, body, whole := bytes.Cut(s.buffer[:have], []byte("\r\n\r\n"))
		if !whole {
			continue
		}
		_, length, _ := bytes.Cut(head, []byte("Content-Length: "))
		size := 0
		for _, digit := range length {
			size = size*10 + int(digit-'0')
		}
		if _, err := io.ReadFull(s.conn, s.buffer[have:][:size-len(body)]); err != nil {
			s.t.Fatal(err)
		}
		return head
	}
}

// shapedOrigin answers as the query says.
func shapedOrigin(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	size, _ := strconv.Atoi(query.Get("size"))
	w.Header().Set("Cache-Control", "max-age=600, stale-while-revalidate=600")
	w.Header().Set("Content-Length", strconv.Itoa(size))
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("ETag", `"v1"`)
	query.Del("size")
	for name := range query {
		w.Header().Set(name, query.Get(name))
	}
	_, _ = w.Write(bytes.Repeat([]byte("x"), size))
}
