// Package servers runs Redis and an S3 server as child processes, for development and tests.
//
// Start with [StartRedis] and [StartS3]. A child keeps its state in a folder, listens on
// loopback unless told otherwise, and on Linux dies with its parent.
package servers

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"time"
)

const (
	stopTimeout = 10 * time.Second
	logTail     = 1000 // bytes of a failed child's output that its error repeats
)

var errAddressInUse = errors.New("the address is in use")

// Process is a running server.
type Process struct {
	Addr string // the host and port that it listens on

	process *os.Process
	done    chan struct{}
	err     error
}

// Done is closed once the server has exited.
func (p *Process) Done() <-chan struct{} { return p.done }

// PID returns the server's process id.
func (p *Process) PID() int { return p.process.Pid }

// Signal sends the server a signal.
func (p *Process) Signal(signal os.Signal) error { return p.process.Signal(signal) }

// Stop asks the server to save its state and exit, and kills it if it does not. It reports an
// exit that was not clean, and may be called again.
func (p *Process) Stop() error {
	_ = p.Signal(syscall.SIGTERM) // it fails only if the server has exited
	select {
	case <-p.done:
	case <-time.After(stopTimeout):
		p.Kill()
	}
	return p.err
}

// Kill ends the server as a crash would.
func (p *Process) Kill() {
	_ = p.process.Kill()
	<-p.done
}

// child says how to run a server.
type child struct {
	log      string          // the file that takes its output
	ready    string          // what it prints once it listens
	notified <-chan struct{} // closed once it serves, where ready is empty
	command  func(addr string) *exec.Cmd
}

// start runs the child on addr, or with "" on a free loopback port.
func (c child) start(ctx context.Context, addr string) (*Process, error) {
	if err := os.MkdirAll(filepath.Dir(c.log), 0o700); err != nil {
		return nil, err
	}
	if addr != "" {
		return c.startOn(ctx, addr)
	}
	for attempt := 1; ; attempt++ {
		addr, err := FreeAddr()
		if err != nil {
			return nil, err
		}
		// Another process can take the port before the child binds it.
		if p, err := c.startOn(ctx, addr); !errors.Is(err, errAddressInUse) || attempt == 5 {
			return p, err
		}
	}
}

func (c child) startOn(ctx context.Context, addr string) (*Process, error) {
	log, err := os.Create(c.log)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := c.command(addr)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, childAttributes()
	p := &Process{Addr: addr, done: make(chan struct{})}
	started := make(chan error)
	go func() {
		// The kernel signals a child when the thread that started it ends, not the process.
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
	if err := c.await(ctx, p); err != nil {
		p.Kill()
		return nil, err
	}
	return p, nil
}

// await goes by the child's own word, because whatever answers on its port may be another server.
func (c child) await(ctx context.Context, p *Process) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-c.notified:
			return nil
		case <-p.done:
			output, _ := os.ReadFile(c.log)
			if bytes.Contains(bytes.ToLower(output), []byte("address already in use")) {
				return fmt.Errorf("%s: %w", p.Addr, errAddressInUse)
			}
			return fmt.Errorf("it exited (%s), saying: %s", c.log, bytes.TrimSpace(output[max(0, len(output)-logTail):]))
		case <-time.After(5 * time.Millisecond):
			if output, _ := os.ReadFile(c.log); c.ready != "" && bytes.Contains(output, []byte(c.ready)) {
				return nil
			}
		}
	}
}

// FreeAddr returns a loopback address that nothing listens on just now.
func FreeAddr() (string, error) { return Vacant("") }

// Vacant returns an address that a child can listen on: the given one, or with "" any on loopback.
func Vacant(addr string) (string, error) {
	listener, err := net.Listen("tcp", cmp.Or(addr, "127.0.0.1:0"))
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}
