package origin

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/internal/header"
)

func typicalHead(size int) string {
	return statusOK + "Server: nginx\r\nDate: Mon, 21 Dec 2026 15:00:00 GMT\r\nContent-Type: text/html\r\n" +
		"Content-Length: " + strconv.Itoa(size) + "\r\nLast-Modified: Mon, 21 Dec 2026 14:00:00 GMT\r\nConnection: keep-alive\r\n" +
		"ETag: \"6767e1a0-400\"\r\nCache-Control: max-age=600\r\nAccept-Ranges: bytes\r\n\r\n"
}

// exchanger returns one exchange with an origin that allocates nothing itself.
func exchanger(tb testing.TB, size int) func() {
	answer := []byte(typicalHead(size) + strings.Repeat("a", size))
	m := serveConnections(tb, "127.0.0.1:0", func(_ *mock, p peer) {
		for request := make([]byte, 4096); ; {
			if _, err := p.Read(request); err != nil {
				return
			}
			_, _ = p.Write(answer)
		}
	})
	site := newSite(tb, nil, m.url)
	fields := header.Block("Accept: */*\r\nVia: 1.1 terrace\r\nX-Forwarded-For: 192.0.2.1\r\nX-Forwarded-Proto: http\r\n").List()
	body := make([]byte, size)
	return func() {
		response, err := site.Do(&Request{Method: http.MethodGet, Target: "/page", Host: "example.test", Header: fields, Context: context.Background})
		for err == nil {
			_, err = response.Read(body)
		}
		if !errors.Is(err, io.EOF) {
			tb.Fatal(err)
		}
		response.Close()
	}
}

func TestAnExchangeAllocatesThreeTimes(t *testing.T) {
	if n := testing.AllocsPerRun(500, exchanger(t, 16<<10)); n > 3 {
		t.Errorf("%v allocations", n)
	}
}

// BenchmarkExchange includes the origin's share of the time.
func BenchmarkExchange(b *testing.B) {
	for _, size := range []int{1 << 10, 16 << 10} {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			exchange := exchanger(b, size)
			b.ReportAllocs()
			for b.Loop() {
				exchange()
			}
		})
	}
}

func BenchmarkParseHead(b *testing.B) {
	text := typicalHead(1024)
	b.ReportAllocs()
	for b.Loop() {
		if _, err := parseHead(text, http.MethodGet); err != nil {
			b.Fatal(err)
		}
	}
}
