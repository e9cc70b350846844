package servers

import (
	"os/exec"
	"syscall"
)

// shieldFromTerminal puts a child in a process group of its own, which Ctrl-C does not reach. The
// parent then stops its children in the right order.
func shieldFromTerminal(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
}

func endWithParent(cmd *exec.Cmd, signal syscall.Signal) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = signal
}
