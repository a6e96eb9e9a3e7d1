package lane

import (
	"io"
	"net"
	"testing"

	"github.com/terrace-cache/terrace/internal/config"
)

func TestAClientThatTalksWhileItReadsSlowlyGetsAll(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	client := testServer{addr: listener.Addr().String()}.dial(t)
	_ = client.SetReadBuffer(64 << 10)
	socket, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	_ = socket.(*net.TCPConn).SetWriteBuffer(1 << 20)
	const size = 256 << 10
	if _, err := socket.Write(make([]byte, size)); err != nil {
		t.Fatal(err)
	}
	c := &conn{server: &Server{Options: Options{Clients: config.Default().Clients}}, socket: socket}
	go func() {
		c.lingerWhileSending()
		_ = socket.Close()
	}()

	var got int64
	for err == nil {
		var n int64
		_, _ = io.WriteString(client, "more")
		if n, err = io.CopyN(io.Discard, client, 1<<10); got+n == size {
			return
		}
		got += n
	}
	t.Errorf("got %d of %d bytes, and %v", got, size, err)
}
