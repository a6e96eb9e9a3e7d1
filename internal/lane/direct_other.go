//go:build !linux

package lane

import "errors"

// direct is for Linux only: elsewhere the lane goes through net.Conn.
type direct struct{}

func newDirect(*conn) *direct { return nil }

func (*direct) fill() error                            { return errors.ErrUnsupported }
func (*direct) send(_, _ []byte) error                 { return errors.ErrUnsupported }
func (*direct) sendFile([]byte, int, int64, int) error { return errors.ErrUnsupported }
