package servers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	quotedBytes  = 1000 // of a failed child's output, repeated in the error
	portAttempts = 5
)

var errAddressInUse = errors.New("the address is in use")

// child says how to run a server and how to tell that it is ready.
type child struct {
	command func(addr string) *exec.Cmd

	log    string    // the file that takes its output, emptied at each start
	output io.Writer // takes the output instead, if set

	ready    string          // what it prints once it listens, in upper or lower case
	notified <-chan struct{} // closed once it is ready; for a child that prints no such text
}

// start runs the child on addr, or on a free loopback port if addr is empty.
func (c child) start(ctx context.Context, addr string) (*Process, error) {
	if addr != "" {
		return c.startOn(ctx, addr)
	}
	for attempt := 1; ; attempt++ {
		addr, err := FreeAddr()
		if err != nil {
			return nil, err
		}
		// Another process can take the port before the child binds it.
		p, err := c.startOn(ctx, addr)
		if !errors.Is(err, errAddressInUse) || attempt == portAttempts {
			return p, err
		}
	}
}

func (c child) startOn(ctx context.Context, addr string) (*Process, error) {
	cmd := c.command(addr)
	shieldFromTerminal(cmd)
	var printed func() string
	orphaned := syscall.SIGTERM
	if c.output != nil {
		recent := &tail{next: c.output}
		cmd.Stdout = recent
		cmd.WaitDelay = time.Second // a grandchild may keep the pipe open
		printed = recent.String
		// Its output has nowhere to go without us. And a child that took its time to stop could
		// still be using its files when its successor starts.
		orphaned = syscall.SIGKILL
	} else {
		if err := os.MkdirAll(filepath.Dir(c.log), 0o700); err != nil {
			return nil, err
		}
		log, err := os.Create(c.log)
		if err != nil {
			return nil, err
		}
		defer log.Close()
		cmd.Stdout = log
		printed = func() string {
			text, _ := os.ReadFile(c.log) // an unreadable log counts as silence
			return string(text)
		}
	}
	cmd.Stderr = cmd.Stdout
	p, err := Spawn(cmd, orphaned)
	if err != nil {
		return nil, err
	}
	p.Addr = addr
	if err := c.await(ctx, p, printed); err != nil {
		p.Kill()
		return nil, err
	}
	return p, nil
}

// await waits until the child says that it is ready. Connecting to its port would not do, since
// another server may be the one that answers.
func (c child) await(ctx context.Context, p *Process, printed func() string) error {
	says := func(text string) bool { return strings.Contains(strings.ToLower(printed()), strings.ToLower(text)) }
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-c.notified:
			return nil
		case <-p.done:
			if p.Addr != "" && says("address already in use") {
				return fmt.Errorf("%s: %w", p.Addr, errAddressInUse)
			}
			output := printed()
			output = strings.TrimSpace(output[max(0, len(output)-quotedBytes):])
			return fmt.Errorf("it ended with %s, saying: %s", p.status(), output)
		case <-time.After(5 * time.Millisecond):
			if c.ready != "" && says(c.ready) {
				return nil
			}
		}
	}
}

// tail passes a child's output on, and remembers the end of it.
type tail struct {
	next io.Writer

	mu   sync.Mutex
	text []byte
}

// Write never fails: a full disk under the log file must not stop the child.
func (t *tail) Write(p []byte) (int, error) {
	const keep = 16 << 10
	_, _ = t.next.Write(p)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, p...)
	t.text = t.text[max(0, len(t.text)-keep):]
	return len(p), nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.text)
}

// FreeAddr returns a loopback address that nothing listens on just now.
func FreeAddr() (string, error) { return Vacant("") }

// Vacant returns addr if a child can listen there. For an empty addr it picks a loopback port.
func Vacant(addr string) (string, error) {
	listener, err := net.Listen("tcp", cmp.Or(addr, "127.0.0.1:0"))
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}
