package testrig

import (
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
)

// built holds a func() (string, error) for each package that this process has asked for.
var built sync.Map

// Program returns the path of one of the programs under cmd, built from the present source.
// It is kept in bin/test, so that the tests of all packages link it once between them.
func Program(t testing.TB, name string) string {
	t.Helper()
	pkg := "cmd/" + name
	once, _ := built.LoadOrStore(pkg, sync.OnceValues(func() (string, error) { return compile(pkg) }))
	program, err := once.(func() (string, error))()
	if failed, ok := err.(*exec.ExitError); ok { //nolint:errorlint // it is never wrapped
		t.Fatalf("building %s: %s", pkg, failed.Stderr)
	}
	must.Succeed(t, err)
	return program
}

// workingDir is where the test process started, which is inside the checkout. A test may leave it.
var workingDir, _ = os.Getwd()

// findRoot returns the top folder of the checkout.
func findRoot() (string, error) {
	list := exec.Command("go", "list", "-m", "-f", "{{.Dir}}")
	list.Dir = workingDir
	root, err := list.Output()
	return strings.TrimSpace(string(root)), err
}

func compile(pkg string) (string, error) {
	root, err := findRoot()
	if err != nil {
		return "", err
	}
	goTool := func(args ...string) ([]byte, error) {
		cmd := exec.Command("go", append(args, "./"+pkg)...)
		cmd.Dir = root
		return cmd.Output()
	}
	program := filepath.Join(root, "bin", "test", path.Base(pkg))
	if err := os.MkdirAll(filepath.Dir(program), 0o755); err != nil {
		return "", err
	}
	lock, err := os.Create(program + ".lock")
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	// The go command leaves a program alone that is up to date; a commit stamp would outdate it.
	if _, err := goTool("build", "-buildvcs=false", "-o", program); err != nil {
		return "", err
	}
	// go test repeats a cached result unless a folder or file that the test opened has changed.
	folders, err := goTool("list", "-buildvcs=false", "-deps", "-f", "{{if and .Module .Module.Main}}{{.Dir}}{{end}}")
	for folder := range strings.Lines(string(folders)) {
		if _, err := os.ReadDir(strings.TrimSuffix(folder, "\n")); err != nil {
			return "", err
		}
	}
	return program, err
}
