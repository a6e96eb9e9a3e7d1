package demo

import (
	"os"
	"syscall"
)

const nobody = 65534

// childAttributes keep Ctrl-C from reaching Memcached before the nodes have stopped.
// Memcached refuses to run as root, and its own change of user would undo dieWithParent.
func childAttributes() *syscall.SysProcAttr {
	attributes := &syscall.SysProcAttr{Setpgid: true}
	if os.Geteuid() == 0 {
		attributes.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	dieWithParent(attributes)
	return attributes
}
