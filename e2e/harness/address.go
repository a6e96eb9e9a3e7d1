package harness

import (
	"net"
	"testing"
)

// FreeAddress returns a loopback address for a server that cannot choose its own port.
func FreeAddress(t testing.TB) string {
	t.Helper()
	listener, err := net.Listen("tcp", anyPort)
	must(t, err)
	must(t, listener.Close())
	return listener.Addr().String()
}
