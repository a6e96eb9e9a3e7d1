package lane

import (
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
)

// underTLS is the socket of a TLS session, which net/http may come to own and close.
type underTLS struct {
	net.Conn
	peer   netip.Addr
	once   sync.Once
	closed chan struct{}
	// broken is set once a write has failed.
	broken atomic.Bool
}

func newUnderTLS(socket net.Conn, peer netip.Addr) *underTLS {
	return &underTLS{Conn: socket, peer: peer, closed: make(chan struct{})}
}

// Write fails for good once it has failed, so that the closing alert does not wait for a client that stalled.
func (u *underTLS) Write(p []byte) (int, error) {
	if u.broken.Load() {
		return 0, net.ErrClosed
	}
	n, err := u.Conn.Write(p)
	if err != nil {
		u.broken.Store(true)
	}
	return n, err
}

func (u *underTLS) Close() error {
	defer u.once.Do(func() { close(u.closed) })
	return u.Conn.Close()
}
