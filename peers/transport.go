package peers

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/memberlist"
)

const (
	// stallTimeout ends a dial or a write that makes no progress. It is short
	// so that a stream lost in a partition does not delay those after it.
	stallTimeout = 2 * time.Second
	writeStep    = 64 << 10
	// maxInbound bounds the streams being read. Further ones wait in the listen queue.
	maxInbound = 128
	// maxStreamBytes bounds what all open streams have read. memberlist holds up to
	// 20 MiB of each before it can tell whether the sender has a key.
	maxStreamBytes = 16 * maxMessage
	socketBuffer   = 2 << 20
	maxPacket      = 2 << 10
	errorPause     = 50 * time.Millisecond
)

var (
	errCut         = errors.New("the network is cut")
	errStreamsFull = errors.New("the streams being read hold too much")
)

// transport is memberlist's sockets. Its own allocates 64 KiB for each packet,
// accepts streams without bound, can wait for ever on a frozen peer, and
// leaves streams open at shutdown.
type transport struct {
	addr netip.AddrPort
	tcp  *net.TCPListener
	udp  *net.UDPConn
	raw  syscall.RawConn
	cut  func(netip.AddrPort) bool

	packets chan *memberlist.Packet
	streams chan net.Conn
	held    atomic.Int64 // the sum of the open streams' read

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

func listen(addr netip.AddrPort, cut func(netip.AddrPort) bool) (*transport, error) {
	t := &transport{cut: cut, packets: make(chan *memberlist.Packet), streams: make(chan net.Conn)}
	err := t.bind(addr)
	// The free TCP port may be taken for UDP.
	for try := 0; addr.Port() == 0 && errors.Is(err, syscall.EADDRINUSE) && try < 16; try++ {
		err = t.bind(addr)
	}
	if err != nil {
		return nil, err
	}
	// The system may grant less, which only makes loss in a burst likelier.
	_ = t.udp.SetReadBuffer(socketBuffer)
	_ = t.udp.SetWriteBuffer(socketBuffer)
	t.ctx, t.stop = context.WithCancel(context.Background())
	t.workers.Go(t.readPackets)
	t.workers.Go(t.acceptStreams)
	return t, nil
}

func (t *transport) bind(addr netip.AddrPort) (err error) {
	family := ""
	if addr.Addr().Is4() {
		family = "4"
	}
	if t.tcp, err = net.ListenTCP("tcp"+family, net.TCPAddrFromAddrPort(addr)); err != nil {
		return err
	}
	// On a system without IPv6, "every interface" has turned out to be IPv4.
	bound := t.tcp.Addr().(*net.TCPAddr).AddrPort()
	t.addr = netip.AddrPortFrom(bound.Addr().Unmap(), bound.Port())
	if t.udp, err = net.ListenUDP("udp"+family, net.UDPAddrFromAddrPort(t.addr)); err != nil {
		t.tcp.Close()
		return err
	}
	t.raw, err = t.udp.SyscallConn()
	return err
}

func (t *transport) readPackets() {
	buffer := make([]byte, maxPacket)
	for t.ctx.Err() == nil {
		n, from, err := t.udp.ReadFromUDP(buffer)
		if err != nil {
			t.pause()
		} else if n > 0 {
			select {
			case t.packets <- &memberlist.Packet{Buf: slices.Clone(buffer[:n]), From: from, Timestamp: time.Now()}:
			case <-t.ctx.Done():
			}
		}
	}
}

func (t *transport) acceptStreams() {
	slots := make(chan struct{}, maxInbound)
	for {
		select {
		case slots <- struct{}{}:
		case <-t.ctx.Done():
			return
		}
		conn, err := t.tcp.Accept()
		if err != nil {
			<-slots
			t.pause()
			continue
		}
		stream := t.newStream(conn, func() { <-slots })
		select {
		case t.streams <- stream:
		case <-t.ctx.Done():
			stream.Close()
		}
	}
}

// pause keeps a lasting error, such as running out of descriptors, from spinning.
func (t *transport) pause() {
	select {
	case <-time.After(errorPause):
	case <-t.ctx.Done():
	}
}

// WriteTo fails where an ordinary write would wait. Packets for a host that
// has gone from the local network stay in the socket's buffer for seconds.
func (t *transport) WriteTo(packet []byte, address string) (time.Time, error) {
	addr, err := t.reach(address)
	if err != nil {
		return time.Time{}, err
	}
	var to syscall.Sockaddr = &syscall.SockaddrInet6{Addr: addr.Addr().As16(), Port: int(addr.Port())}
	if t.addr.Addr().Is4() && addr.Addr().Is4() {
		to = &syscall.SockaddrInet4{Addr: addr.Addr().As4(), Port: int(addr.Port())}
	}
	if closed := t.raw.Control(func(fd uintptr) { err = syscall.Sendto(int(fd), packet, 0, to) }); closed != nil {
		err = closed
	}
	if err != nil {
		// memberlist counts only this type of error against the peer.
		return time.Time{}, &net.OpError{Op: "write", Net: "udp", Addr: net.UDPAddrFromAddrPort(addr), Err: err}
	}
	return time.Now(), nil
}

func (t *transport) DialTimeout(address string, timeout time.Duration) (net.Conn, error) {
	if _, err := t.reach(address); err != nil {
		return nil, err
	}
	conn, err := (&net.Dialer{Timeout: min(timeout, stallTimeout)}).DialContext(t.ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return t.newStream(conn, func() {}), nil
}

func (t *transport) reach(address string) (netip.AddrPort, error) {
	addr, err := netip.ParseAddrPort(address)
	if err == nil && t.cut != nil && t.cut(addr) {
		err = &net.OpError{Op: "write", Net: "udp", Err: errCut}
	}
	return addr, err
}

func (t *transport) FinalAdvertiseAddr(ip string, port int) (net.IP, int, error) {
	addr, err := netip.ParseAddr(ip)
	return addr.AsSlice(), port, err
}

func (t *transport) PacketCh() <-chan *memberlist.Packet { return t.packets }
func (t *transport) StreamCh() <-chan net.Conn           { return t.streams }

func (t *transport) Shutdown() error {
	t.stop()
	err := errors.Join(t.tcp.Close(), t.udp.Close())
	t.workers.Wait()
	return err
}

// stream is a connection that ends with its transport, and whose writes must make progress.
type stream struct {
	net.Conn
	done func()
	read atomic.Int64
	held *atomic.Int64
}

func (t *transport) newStream(conn net.Conn, release func()) *stream {
	detach := context.AfterFunc(t.ctx, func() { conn.Close() })
	return &stream{Conn: conn, held: &t.held, done: sync.OnceFunc(func() {
		detach()
		release()
	})}
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	s.read.Add(int64(n))
	if s.held.Add(int64(n)) > maxStreamBytes {
		return 0, errStreamsFull
	}
	return n, err
}

func (s *stream) Write(p []byte) (written int, err error) {
	for step := range slices.Chunk(p, writeStep) {
		if err = s.SetWriteDeadline(time.Now().Add(stallTimeout)); err != nil {
			break
		}
		var n int
		n, err = s.Conn.Write(step)
		if written += n; err != nil {
			break
		}
	}
	if err != nil {
		// memberlist drops the connection unclosed if writing the label fails.
		s.Close()
	}
	return written, err
}

func (s *stream) Close() error {
	s.done()
	s.held.Add(-s.read.Swap(0))
	return s.Conn.Close()
}
