//go:build !linux

package lane

import "net"

func unsent(net.Conn) int { return 0 }

func limitUnsent(net.Conn, int) {}
