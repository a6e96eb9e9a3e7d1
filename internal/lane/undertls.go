package lane

import (
	"net"
	"net/netip"
	"runtime"
	"sync"
	"time"
)

// underTLS is the socket of a TLS session, which net/http may come to own.
//
// Its HTTP/2 server writes each frame by itself, and so pays for two packets a
// response. Once batch is called, what is written while other streams are ready
// to run goes out together, from a goroutine that lasts as long as there is any.
type underTLS struct {
	net.Conn
	peer netip.Addr
	// stall is the time that a batch may take, or zero if writes are direct.
	stall    time.Duration
	deadline deadline

	mu               sync.Mutex
	room             sync.Cond
	pending          *[]byte
	sending, closing bool
	err              error

	once   sync.Once
	closed chan struct{}
}

var batches = sync.Pool{New: func() any { return new([]byte) }}

func newUnderTLS(socket net.Conn, peer netip.Addr) *underTLS {
	u := &underTLS{Conn: socket, peer: peer, closed: make(chan struct{})}
	u.room.L = &u.mu
	return u
}

// batch must be called before the session is shared.
func (u *underTLS) batch(stall time.Duration) { u.stall = stall }

func (u *underTLS) Write(p []byte) (int, error) {
	if u.stall == 0 {
		return u.Conn.Write(p)
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	for u.err == nil && u.pending != nil && len(*u.pending)+len(p) > writeStep {
		u.room.Wait()
	}
	if u.err != nil {
		return 0, u.err
	}
	if u.pending == nil {
		u.pending = batches.Get().(*[]byte)
	}
	*u.pending = append(*u.pending, p...)
	if !u.sending {
		u.sending = true
		go u.send()
	}
	return len(p), nil
}

func (u *underTLS) send() {
	for batch := u.nextBatch(); batch != nil; batch = u.nextBatch() {
		u.deadline.renew(u.Conn.SetWriteDeadline, u.stall)
		if _, err := u.Conn.Write(*batch); err != nil {
			u.fail(err)
			u.closeSocket()
		}
		*batch = (*batch)[:0]
		batches.Put(batch)
	}
}

// nextBatch returns nil when all is sent.
func (u *underTLS) nextBatch() *[]byte {
	runtime.Gosched()
	u.mu.Lock()
	defer u.mu.Unlock()
	batch := u.pending
	u.pending, u.sending = nil, batch != nil
	u.room.Broadcast()
	if !u.sending && u.closing {
		u.closeSocket()
	}
	return batch
}

func (u *underTLS) fail(err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.err = err
	u.room.Broadcast()
}

// SetWriteDeadline leaves batches to their own.
func (u *underTLS) SetWriteDeadline(deadline time.Time) error {
	if u.stall != 0 {
		return nil
	}
	return u.Conn.SetWriteDeadline(deadline)
}

// Close lets what has been written go out first.
func (u *underTLS) Close() error {
	u.fail(net.ErrClosed)
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.closing = true; !u.sending {
		u.closeSocket()
	}
	return nil
}

func (u *underTLS) closeSocket() {
	u.once.Do(func() {
		_ = u.Conn.Close()
		close(u.closed)
	})
}
