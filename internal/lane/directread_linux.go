package lane

import (
	"errors"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// readAndAnswer stays within one RawConn.Read. Each new one forgets that the socket was ready, and so
// must begin with a read, which after a response finds nothing: a third of a hit's system calls.
// The price is that nothing else can read from the socket meanwhile, and that Close waits.
func (d *direct) readAndAnswer() step {
	if d.raw.Read(d.onReadable) != nil {
		return stepClose
	}
	return d.next
}

// inqueue is the control message of TCP_INQ, which tells how much a read has left. After the
// client's FIN, which may bring no wake-up of its own, that is never 0.
type inqueue struct {
	unix.Cmsghdr
	bytes, _ int32
}

func (d *direct) read(fd uintptr) (done bool) {
	c := d.conn
	d.fd = fd
	work := c.takeWorkspace()
	for more, dry := true, false; ; {
		if d.next = c.answerAll(); d.next != stepRead {
			return true
		}
		// TCP_INQ does not tell of a reset. After a whole request the response's write does; after part of one, a read must.
		if dry || !more && work.start == work.end {
			c.spareWorkspace()
			return false
		}
		room := work.room()
		piece, left := unix.Iovec{Base: &room[0]}, inqueue{bytes: -1}
		message := unix.Msghdr{Iov: &piece, Iovlen: 1, Control: (*byte)(unsafe.Pointer(&left))}
		piece.SetLen(len(room))
		message.SetControllen(int(unsafe.Sizeof(left)))
		switch n, _, errno := syscall.RawSyscall6(unix.SYS_RECVMSG, fd, uintptr(unsafe.Pointer(&message)), 0, 0, 0, 0); {
		case errno == unix.EINTR || errno == unix.EAGAIN:
			dry = errno == unix.EAGAIN
		case errno != 0 || n == 0:
			d.next = stepClose
			return true
		default:
			work.end, more = work.end+int(n), left.bytes != 0
		}
	}
}

// peek reports whether the client has left, or else has sent more.
func (d *direct) peek() (left, sent bool) {
	var n int
	var err error
	closed := d.raw.Control(func(fd uintptr) { n, _, err = unix.Recvfrom(int(fd), make([]byte, 1), unix.MSG_PEEK) })
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
		return false, false
	}
	return closed != nil || n <= 0, n > 0
}
