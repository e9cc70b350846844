// Package servers runs Redis, an S3 server and Signmill's own services as child processes, for
// "worker serve", "worker dev" and the tests.
//
// Start with [StartRedis], [StartS3] or [StartProgram]. Each returns once its child is ready. On
// Linux a child ends with its parent, however the parent ends. [Supervise] restarts one that dies.
package servers

import (
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"time"
)

const defaultGrace = 10 * time.Second

// Process is a running child.
type Process struct {
	Addr string // the host and port that it listens on, if any

	process *os.Process
	done    chan struct{}
	err     error // how it ended; set before done is closed
}

// Spawn starts a command without waiting for it to be ready. On Linux the command gets the signal
// orphaned if this process ends first.
func Spawn(cmd *exec.Cmd, orphaned syscall.Signal) (*Process, error) {
	endWithParent(cmd, orphaned)
	p := &Process{done: make(chan struct{})}
	started := make(chan error)
	go func() {
		// The kernel sends that signal when the thread that started the child ends, so this
		// goroutine keeps its thread for as long as the child runs.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			p.err = cmd.Wait()
			close(p.done)
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	p.process = cmd.Process
	return p, nil
}

// Done is closed once the child has exited.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait waits for the child to exit, and returns what [exec.Cmd.Wait] did.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// status says how a child that has exited ended.
func (p *Process) status() string {
	if p.err == nil {
		return "exit status 0"
	}
	return p.err.Error()
}

// PID returns the child's process id.
func (p *Process) PID() int { return p.process.Pid }

// Signal sends the child a signal.
func (p *Process) Signal(signal os.Signal) error { return p.process.Signal(signal) }

// Stop asks the child to save its state and exit, and kills it after ten seconds. It reports an
// exit that was not clean, and may be called again.
func (p *Process) Stop() error { return p.stopWithin(defaultGrace) }

func (p *Process) stopWithin(grace time.Duration) error {
	_ = p.Signal(syscall.SIGTERM) // it fails only if the child has exited
	select {
	case <-p.done:
	case <-time.After(grace):
		p.Kill()
	}
	return p.err
}

// Kill ends the child as a crash would.
func (p *Process) Kill() {
	_ = p.process.Kill()
	<-p.done
}
