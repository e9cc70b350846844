//go:build !linux

package servers

import "syscall"

// Nothing here ends a child with its parent, so it stays in the group that Ctrl-C reaches.
func childAttributes() *syscall.SysProcAttr { return nil }
