package lane

import (
	"errors"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// direct does a plaintext socket's I/O by raw system calls. None of them can
// block, so the scheduler need not hear of them, and a connection needs no
// buffer and no write deadline until the socket is ready or full.
type direct struct {
	conn *conn
	raw  syscall.RawConn
	// The callbacks are made once, since making one allocates.
	onReadable, onWritable func(fd uintptr) bool
	writeErr               error

	// fd is the socket's, and stays open while readAndAnswer runs, which returns next.
	fd   uintptr
	next step

	// What is still to be sent, in this order.
	head, body []byte
	file       int
	offset     int64
	fileBytes  int
	// advanced is set when bytes went out since the last wait began.
	advanced bool
}

func newDirect(c *conn) *direct {
	socket, ok := c.socket.(syscall.Conn)
	if !ok {
		return nil
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil
	}
	d := &direct{conn: c, raw: raw}
	// Where this fails, reads just do not tell what is left.
	_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_INQ, 1) })
	d.onReadable, d.onWritable = d.read, d.write
	return d
}

// trySend returns how much of p the socket took at once. It leaves errors for send to meet again.
func (d *direct) trySend(p []byte) int {
	n, _, errno := syscall.RawSyscall6(unix.SYS_SENDTO, d.fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), unix.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

func (d *direct) send(head, body []byte) error {
	d.head, d.body = head, body
	return d.flush()
}

func (d *direct) sendFile(head []byte, file int, offset int64, size int) error {
	d.head, d.file, d.offset, d.fileBytes = head, file, offset, size
	return d.flush()
}

func (d *direct) flush() error {
	c := d.conn
	d.advanced = true
	for {
		err := d.raw.Write(d.onWritable)
		if c.writeDeadline != 0 {
			c.writeDeadline = 0
			_ = c.socket.SetWriteDeadline(time.Time{})
		}
		if errors.Is(err, os.ErrDeadlineExceeded) {
			// The kernel wakes a writer only when much room is free. One more try tells slow from stalled.
			continue
		}
		d.head, d.body, d.fileBytes = nil, nil, 0
		if err != nil {
			return err
		}
		return d.writeErr
	}
}

func (d *direct) write(fd uintptr) (done bool) {
	for len(d.head)+len(d.body)+d.fileBytes > 0 {
		switch errno := d.writeOnce(fd); errno {
		case 0:
			d.advanced = true
		case unix.EINTR:
		case unix.EAGAIN:
			return !d.beginWait()
		default:
			d.writeErr = errno
			return true
		}
	}
	return true
}

// beginWait reports whether a full socket is worth waiting for.
func (d *direct) beginWait() bool {
	c := d.conn
	if d.advanced {
		d.advanced = false
		c.writeDeadline.renew(c.socket.SetWriteDeadline, c.server.Clients.StallTimeout.Std())
	} else if c.writeDeadline == 0 {
		d.writeErr = os.ErrDeadlineExceeded
		return false
	}
	return true
}

func (d *direct) writeOnce(fd uintptr) syscall.Errno {
	if len(d.head)+len(d.body) == 0 {
		n, _, errno := syscall.RawSyscall6(unix.SYS_SENDFILE, fd, uintptr(d.file), uintptr(unsafe.Pointer(&d.offset)), uintptr(d.fileBytes), 0, 0)
		if errno != 0 {
			return errno
		}
		if n == 0 {
			return unix.EIO
		}
		d.fileBytes -= int(n)
		return 0
	}

	// A head goes ahead of its file without MSG_MORE, which measured slower: BBR then paces the segments by a timer.
	var n uintptr
	var errno syscall.Errno
	if len(d.body) == 0 {
		n, _, errno = syscall.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&d.head[0])), uintptr(len(d.head)), unix.MSG_NOSIGNAL, 0, 0)
	} else {
		pieces := [2]unix.Iovec{{Base: unsafe.SliceData(d.head)}, {Base: &d.body[0]}}
		pieces[0].SetLen(len(d.head))
		pieces[1].SetLen(len(d.body))
		message := unix.Msghdr{Iov: &pieces[0]}
		message.SetIovlen(len(pieces))
		n, _, errno = syscall.RawSyscall(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&message)), unix.MSG_NOSIGNAL)
	}
	if errno != 0 {
		return errno
	}
	ofHead := min(int(n), len(d.head))
	d.head, d.body = d.head[ofHead:], d.body[int(n)-ofHead:]
	return 0
}
