//go:build !linux

package pages

import (
	"errors"
	"os"
)

var pageSize = os.Getpagesize()

// Only Linux has memfd. Elsewhere no file opens, and bodies stay on the heap.
type file struct{ fd int }

func openFile(int64) (*file, error)              { return nil, errors.ErrUnsupported }
func openHugeFile(int64) (*file, error)          { return nil, errors.ErrUnsupported }
func (*file) makeHuge(int64)                     {}
func (*file) fill(int64, []byte) ([]byte, error) { return nil, errors.ErrUnsupported }
func (*file) punch(int64, int64) error           { return errors.ErrUnsupported }
func (*file) close()                             {}
