package teststack

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/store"
)

// Scripts runs a folder of testscript transcripts, which have the programs on their PATH and
// these further commands:
//
//	stack [FLAG…]              start worker dev in .signmill, and take its environment
//	exits N COMMAND…           run a command that must end with this status
//	pdfs DIR N                 make N sample invoices, named 1.pdf and so on
//	s3 put|get|rm URL [FILE]   reach the stack's store
//	capture VAR PATTERN        set a variable to the pattern's group in the last stdout
//	await FILE PATTERN         wait until a file matches
//	damage FILE TEXT           change the byte that follows the text
func Scripts(t *testing.T, dir string) {
	bin := Programs(t)
	testscript.Run(t, testscript.Params{
		Dir: dir,
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", bin+string(os.PathListSeparator)+env.Getenv("PATH"))
			env.Setenv("HOME", env.WorkDir)
			env.Setenv("AWS_EC2_METADATA_DISABLED", "true")
			env.Values[stackKey{}] = &scriptStack{bin: bin, env: env.Vars}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"stack": stackCommand, "exits": exits, "pdfs": pdfs, "s3": s3Command, "capture": capture, "await": await, "damage": damage,
		},
	})
}

type stackKey struct{}

type scriptStack struct {
	*Stack
	bin string
	env []string
}

func stackCommand(ts *testscript.TestScript, _ bool, flags []string) {
	state := ts.Value(stackKey{}).(*scriptStack)
	s, stop, err := start(state.bin, ts.MkAbs(".signmill"), state.env, flags)
	ts.Check(err)
	ts.Defer(stop)
	state.Stack = s
	for _, variable := range s.Env {
		if name, value, _ := strings.Cut(variable, "="); name != "PWD" {
			ts.Setenv(name, value)
		}
	}
}

func exits(ts *testscript.TestScript, _ bool, args []string) {
	status := 0
	if err := ts.Exec(args[1], args[2:]...); err != nil {
		exit, ok := errors.AsType[*exec.ExitError](err)
		if !ok {
			ts.Check(err)
		}
		status = exit.ExitCode()
	}
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("the status is %d", status)
	}
}

func pdfs(ts *testscript.TestScript, _ bool, args []string) {
	n, err := strconv.Atoi(args[1])
	ts.Check(errors.Join(err, os.MkdirAll(ts.MkAbs(args[0]), 0o777)))
	for i := 1; i <= n; i++ {
		ts.Check(os.WriteFile(filepath.Join(ts.MkAbs(args[0]), fmt.Sprint(i, ".pdf")), sample.Invoice{Number: i}.PDF(), 0o666))
	}
}

func s3Command(ts *testscript.TestScript, negated bool, args []string) {
	s, ctx := ts.Value(stackKey{}).(*scriptStack).Store, context.Background()
	ref, err := store.ParseRef(args[1])
	ts.Check(err)
	switch args[0] {
	case "put":
		err = s.Put(ctx, ref, []byte(ts.ReadFile(args[2])), store.CreateOptions{Overwrite: true})
	case "get":
		var data []byte
		data, err = s.Get(ctx, ref)
		if err == nil {
			ts.Check(os.WriteFile(ts.MkAbs(args[2]), data, 0o666))
		}
	case "rm":
		err = s.Delete(ctx, ref)
	default:
		ts.Fatalf("s3 has no verb %s", args[0])
	}
	if (err != nil) != negated {
		ts.Fatalf("the error is %v", err)
	}
}

func capture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile("(?m)" + args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if len(match) < 2 {
		ts.Fatalf("stdout does not match")
	}
	ts.Setenv(args[0], match[1])
}

func await(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile("(?m)" + args[1])
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(10 * time.Millisecond) {
		text, _ := os.ReadFile(ts.MkAbs(args[0]))
		if pattern.Match(text) {
			return
		} else if time.Now().After(deadline) {
			ts.Fatalf("it holds only: %.4000s", text)
		}
	}
}

func damage(ts *testscript.TestScript, _ bool, args []string) {
	data := ts.ReadFile(args[0])
	before, after, found := strings.Cut(data, args[1])
	if !found || after == "" {
		ts.Fatalf("nothing follows that text")
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(before+args[1]+string(after[0]^1)+after[1:]), 0o666))
}
