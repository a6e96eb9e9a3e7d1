package vfs

import (
	"os"

	"golang.org/x/sys/unix"
)

func openDirect(name string, flag int, mode os.FileMode) (*os.File, error) {
	return os.OpenFile(name, flag|unix.O_DIRECT, mode)
}
