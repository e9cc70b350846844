package servers

import "syscall"

// A group of its own keeps Ctrl-C from the child, which must outlast the parent's draining.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
}
