package cli

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strings"

	"github.com/signmill/signmill/fault"
)

// version is set by the linker in a release build.
var version string

// Version names the release or commit that the program was built from. Where the linker has
// set none, it is the module's version, which for an untagged commit ends in that commit's id.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}

// prefix is put before a program's name where a package links it into the PATH.
const prefix = "signmill-"

// ProgramDir returns the folder of the running program. Every way of installing puts all the
// programs there.
func ProgramDir() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	// A package puts only links on the PATH, and some systems report the link.
	self, err = filepath.EvalSymlinks(self)
	return filepath.Dir(self), err
}

// Sibling returns the path of another of Signmill's programs: the one beside the running program,
// or else a package's on the PATH. The bare name is too common to be looked for there.
func Sibling(name string) (string, error) {
	dir, err := ProgramDir()
	if err != nil {
		return "", err
	}
	for _, candidate := range []string{filepath.Join(dir, name), prefix + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path, nil
		}
	}
	return "", fault.New(fault.NotFound, "the program %s is not in %s", name, dir).
		WithHint("install all the programs into one folder, with make build or go install ./cmd/...")
}

// Program returns what to type for one of the programs, going by how this one was started:
// "ca" is bin/ca beside bin/worker, and signmill-ca beside signmill-worker.
func Program(name string) string {
	dir, self := filepath.Split(os.Args[0])
	if strings.HasPrefix(self, prefix) {
		name = prefix + name
	}
	if found, _ := exec.LookPath(self); found == os.Args[0] {
		return name
	}
	return Quote(dir + name)
}

// Quote returns a word as it must be typed in a shell.
func Quote(word string) string {
	if word != "" && !strings.ContainsAny(word, " \t\n;&|<>()$`\\\"'*?[]#~!{}") {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
