//go:build !linux

package demo

import "syscall"

// dieWithParent needs Linux. Elsewhere, Memcached outlives a demo that is killed outright.
func dieWithParent(*syscall.SysProcAttr) {}
