//go:build !linux

package servers

import (
	"os/exec"
	"syscall"
)

// Other systems cannot end a child with its parent, so it stays in the group that Ctrl-C reaches.
func shieldFromTerminal(*exec.Cmd) {}

func endWithParent(*exec.Cmd, syscall.Signal) {}
