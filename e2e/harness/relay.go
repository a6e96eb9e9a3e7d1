package harness

import (
	"io"
	"net"
	"sync"
	"testing"
)

// Relay carries TCP and UDP from a port of its own to a target, until it is cut.
type Relay struct {
	Addr string

	target string
	// refuses is asked about each connection's and each packet's source port.
	refuses func(network string, port int) bool

	mu   sync.Mutex
	cut  bool
	open map[net.Conn]bool
}

func (r *Relay) start(t testing.TB) {
	t.Helper()
	listener, packets := listenBoth(t)
	r.Addr, r.open = listener.Addr().String(), map[net.Conn]bool{}
	accept(t, listener, r.carryStream)
	done := spawn(func() { r.carryPackets(packets) })
	t.Cleanup(func() {
		packets.Close()
		r.Cut()
		<-done
	})
}

// listenBoth finds a port that is free for TCP and for UDP.
func listenBoth(t testing.TB) (net.Listener, net.PacketConn) {
	t.Helper()
	for tries := 0; ; tries++ {
		listener, err := net.Listen("tcp", anyPort)
		must(t, err)
		packets, err := net.ListenPacket("udp", listener.Addr().String())
		if err == nil {
			return listener, packets
		}
		listener.Close()
		if tries == 20 {
			t.Fatal(err)
		}
	}
}

// Cut closes the connections, and from then on drops packets and closes new connections.
func (r *Relay) Cut() { r.setCut(true) }

// Restore undoes Cut.
func (r *Relay) Restore() { r.setCut(false) }

func (r *Relay) setCut(cut bool) {
	r.mu.Lock()
	r.cut = cut
	r.mu.Unlock()
	if cut {
		r.closeConnections()
	}
}

func (r *Relay) closeConnections() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for conn := range r.open {
		conn.Close()
	}
}

func (r *Relay) admits(network string, source net.Addr) bool {
	r.mu.Lock()
	cut := r.cut
	r.mu.Unlock()
	return !cut && !r.refuses(network, portOf(source.String()))
}

// track makes a connection one that Cut closes, until the returned function is called.
func (r *Relay) track(conn net.Conn) (untrack func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.open[conn] = true
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.open, conn)
		conn.Close()
	}
}

func (r *Relay) carryStream(in net.Conn) {
	defer r.track(in)()
	if !r.admits("tcp", in.RemoteAddr()) {
		return
	}
	out, err := net.Dial("tcp", r.target)
	if err != nil {
		return
	}
	defer r.track(out)()
	go func() {
		if _, err := io.Copy(out, in); err != nil {
			out.Close()
		}
		_ = out.(*net.TCPConn).CloseWrite()
	}()
	_, _ = io.Copy(in, out) // However it ends, the connection is over.
}

// carryPackets works one way, which suits gossip: a reply goes to the sender's own advertised address.
func (r *Relay) carryPackets(packets net.PacketConn) {
	target, err := net.ResolveUDPAddr("udp", r.target)
	for buffer := make([]byte, 64<<10); err == nil; {
		var n int
		var source net.Addr
		if n, source, err = packets.ReadFrom(buffer); err == nil && source.String() != r.target && r.admits("udp", source) {
			_, _ = packets.WriteTo(buffer[:n], target)
		}
	}
}
