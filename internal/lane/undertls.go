package lane

import (
	"net"
	"net/netip"
	"sync"
)

// underTLS is the socket of a TLS session, which net/http may come to own and close.
type underTLS struct {
	net.Conn
	peer   netip.Addr
	once   sync.Once
	closed chan struct{}
}

func newUnderTLS(socket net.Conn, peer netip.Addr) *underTLS {
	return &underTLS{Conn: socket, peer: peer, closed: make(chan struct{})}
}

func (u *underTLS) Close() error {
	defer u.once.Do(func() { close(u.closed) })
	return u.Conn.Close()
}
