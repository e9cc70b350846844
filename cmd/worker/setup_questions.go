package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/alecthomas/kong"
	"golang.org/x/term"

	"github.com/signmill/signmill/cmd/worker/internal/standalone"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
)

// askForMissing asks a person at a terminal for the directory, the key and the folders, where the
// flags leave them out. A password or PIN is asked for when it is read.
func (c *setupCommand) askForMissing(ctx context.Context) error {
	if !term.IsTerminal(int(os.Stdin.Fd())) {
		return nil
	}
	answers := bufio.NewReader(os.Stdin)
	var err error
	if c.Dir == "" {
		c.Dir, err = askPath(ctx, answers, "Directory for Signmill's own files, such as ~/signmill")
		if err != nil {
			return err
		}
	}
	if c.Dir == "" || standalone.IsSetUp(c.Dir) {
		return nil
	}
	if c.P12 == "" && c.URI == "" && c.tokenFlags == (tokenFlags{}) {
		path, err := askPath(ctx, answers, "Your .p12 or .pfx file, or your token's PKCS#11 library")
		if err != nil {
			return err
		}
		if name := filepath.Base(path); strings.HasSuffix(name, ".so") || strings.Contains(name, ".so.") {
			c.Module = path
		} else {
			c.P12 = path
		}
	}
	if len(c.Folder) > 0 {
		return nil
	}
	for {
		folder, err := askPath(ctx, answers, "A folder for documents or signed outputs (Enter if there are no more)")
		if err != nil || folder == "" {
			return err
		}
		if _, err := standalone.CheckFolders(c.Dir, []string{folder}, io.Discard); err != nil {
			cli.Print(os.Stderr, err)
			continue
		}
		c.Folder = append(c.Folder, folder)
	}
}

// askPath returns the absolute path that is typed, or "" for an empty answer.
func askPath(ctx context.Context, answers *bufio.Reader, question string) (string, error) {
	fmt.Fprint(os.Stderr, question, ": ")
	typed := make(chan string, 1)
	go func() {
		line, _ := answers.ReadString('\n') // the end of the input is an empty answer
		typed <- line
	}()
	select {
	case <-ctx.Done():
		return "", fault.New(fault.Cancelled, "interrupted; nothing was changed")
	case line := <-typed:
		// A file that is dragged into a terminal arrives in quotes.
		path := strings.Trim(strings.TrimSpace(line), `'"`)
		if path == "" {
			return "", nil
		}
		return kong.ExpandPath(path), nil
	}
}
