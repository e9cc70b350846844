package secret

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"

	"golang.org/x/term"
)

// ask reads a line from the controlling terminal with echo off, leaving standard input alone.
func ask(ctx context.Context, label string) ([]byte, error) {
	device := "/dev/tty"
	if runtime.GOOS == "windows" {
		device = "CONIN$"
	}
	tty, err := os.OpenFile(device, os.O_RDWR, 0)
	if err != nil {
		return nil, errors.New("there is none")
	}
	fd := int(tty.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		tty.Close()
		return nil, err
	}
	fmt.Fprintf(os.Stderr, "%s: ", label)
	defer fmt.Fprintln(os.Stderr)

	var line []byte
	done := make(chan error, 1)
	go func() {
		var err error
		line, err = term.ReadPassword(fd)
		done <- errors.Join(err, tty.Close())
	}()
	select {
	case err := <-done:
		return line, err
	case <-ctx.Done():
		// The read cannot be interrupted, and would leave echo off when the program exits.
		return nil, errors.Join(ctx.Err(), term.Restore(fd, state))
	}
}
