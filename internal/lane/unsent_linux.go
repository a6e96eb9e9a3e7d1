package lane

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// unsent returns how many written bytes the client has yet to acknowledge, or 0 if that is not known.
func unsent(socket net.Conn) (bytes int) {
	if socket, ok := socket.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { bytes, _ = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) })
		}
	}
	return bytes
}
