//go:build !linux

package lane

import "errors"

// direct is for Linux only: elsewhere the lane goes through net.Conn.
type direct struct{}

func newDirect(*conn) *direct { return nil }

func (*direct) readAndAnswer() step                    { return stepClose }
func (*direct) peek() (left, sent bool)                { return false, false }
func (*direct) trySend([]byte) int                     { return 0 }
func (*direct) send(_, _ []byte) error                 { return errors.ErrUnsupported }
func (*direct) sendFile([]byte, int, int64, int) error { return errors.ErrUnsupported }
