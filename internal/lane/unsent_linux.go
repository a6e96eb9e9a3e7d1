package lane

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// unsent returns how many written bytes the client has yet to acknowledge, or 0 if that is not known.
func unsent(socket net.Conn) (bytes int) {
	control(socket, func(fd int) { bytes, _ = unix.IoctlGetInt(fd, unix.SIOCOUTQ) })
	return bytes
}

// limitUnsent bounds what the kernel takes ahead of sending it, or with 0 lifts the bound. Without one a
// writer wakes only when a third of a buffer of megabytes has left, and a slow client seems stalled.
func limitUnsent(socket net.Conn, bytes int) {
	control(socket, func(fd int) { _ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes) })
}

func control(socket net.Conn, use func(fd int)) {
	if socket, ok := socket.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { use(int(fd)) })
		}
	}
}
