package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// TestMain builds the program without cgo, which only a key in a token may need, and puts it on PATH.
func TestMain(m *testing.M) {
	bin, err := os.MkdirTemp("", "ca-test")
	if err == nil {
		build := exec.Command("go", "build", "-o", bin, ".")
		build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
		err = build.Run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "building ca:", err)
		os.Exit(1)
	}
	defer os.RemoveAll(bin)
	os.Setenv("PATH", bin+string(os.PathListSeparator)+os.Getenv("PATH"))
	os.Setenv("TZ", "Asia/Kathmandu") // so that a local time cannot pass for UTC
	os.Unsetenv("CA_DATA_DIR")
	m.Run()
}

// shell types command lines in a folder of its own.
type shell struct {
	*testing.T
	dir string
}

func newShell(t *testing.T) shell {
	t.Parallel()
	return shell{t, t.TempDir()}
}

const (
	initRoot   = `ca init --subject "CN=Test Root,O=Acme,C=US"`
	requestOne = `ca request --subject "CN=Leaf,O=Acme" --out-key leaf.key --out-csr leaf.csr`
	readName   = `-nameopt RFC2253,-esc_msb`
)

// ready makes ./ca-data and leaf.csr, and issues so many certificates, from serial 02 on.
func (s shell) ready(certificates int) {
	s.Helper()
	s.ok(initRoot + " && " + requestOne + strings.Repeat(" && ca sign leaf.csr", certificates))
}

func (s shell) command(line string) *exec.Cmd {
	cmd := exec.Command("sh", "-c", line)
	cmd.Dir = s.dir
	return cmd
}

// run checks a line's exit status, and that its stdout holds each of the wanted texts.
func (s shell) run(status int, line string, want ...string) (stdout, stderr string) {
	s.Helper()
	var out, errs bytes.Buffer
	cmd := s.command(line)
	cmd.Stdout, cmd.Stderr = &out, &errs
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != status {
		s.Fatalf("%s: %v, want status %d\n%s%s", line, err, status, &out, &errs)
	}
	s.contains(out.String(), want...)
	return out.String(), errs.String()
}

func (s shell) ok(line string, want ...string) string {
	s.Helper()
	stdout, _ := s.run(0, line, want...)
	return stdout
}

// fails checks that a line ends with a status, prints no result and changes no file.
func (s shell) fails(status int, line string, causes ...string) (stderr string) {
	s.Helper()
	s.unchanged(func() {
		s.Helper()
		var stdout string
		stdout, stderr = s.run(status, line)
		s.equal(stdout, "")
	})
	s.contains(stderr, append(causes, "Error: ")...)
	return stderr
}

// refuses checks for an operational error with exactly this message.
func (s shell) refuses(line, message string) {
	s.Helper()
	s.equal(s.fails(1, line), "Error: "+message+"\n")
}

func (s shell) misused(lines ...string) {
	s.Helper()
	for _, line := range lines {
		s.fails(2, line)
	}
}

func (s shell) warns(line, warning string, want ...string) {
	s.Helper()
	_, stderr := s.run(0, line, want...)
	s.contains(stderr, "Warning: ", warning)
}

func (s shell) unchanged(f func()) {
	s.Helper()
	before := s.snapshot()
	f()
	if after := s.snapshot(); !maps.Equal(before, after) {
		s.Errorf("files changed from\n%v\nto\n%v", before, after)
	}
}

func (s shell) snapshot() map[string]string {
	files := map[string]string{}
	err := fs.WalkDir(os.DirFS(s.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		files[name] = ""
		if err == nil && entry.Type().IsRegular() {
			info, _ := entry.Info()
			files[name] = fmt.Sprint(info.ModTime(), s.read(name))
		}
		return err
	})
	if err != nil {
		s.Fatal(err)
	}
	return files
}

func (s shell) read(name string) string {
	s.Helper()
	data, err := os.ReadFile(filepath.Join(s.dir, name))
	if err != nil {
		s.Fatal(err)
	}
	return string(data)
}

func (s shell) write(name, content string) {
	s.Helper()
	if err := os.WriteFile(filepath.Join(s.dir, name), []byte(content), 0o644); err != nil {
		s.Fatal(err)
	}
}

func (s shell) index() (entries []map[string]string) {
	s.Helper()
	if err := json.Unmarshal([]byte(s.read("ca-data/index.json")), &entries); err != nil {
		s.Fatal(err)
	}
	return entries
}

// column returns one field of each index entry, with spaces between.
func (s shell) column(field string) string {
	var values []string
	for _, entry := range s.index() {
		values = append(values, entry[field])
	}
	return strings.Join(values, " ")
}

// describe returns OpenSSL's reading of a file, with each run of white space as one space.
func (s shell) describe(kind, name string, want ...string) string {
	s.Helper()
	text := strings.Join(strings.Fields(s.ok("openssl "+kind+" -noout -text "+readName+" -in "+name)), " ")
	s.contains(text, want...)
	return text
}

// dates returns the two times of a certificate or CRL, as OpenSSL reads them.
func (s shell) dates(kind, name string) (from, until time.Time) {
	s.Helper()
	flags := map[string]string{"x509": "-dates", "crl": "-lastupdate -nextupdate"}[kind]
	var times []time.Time
	for line := range strings.Lines(s.ok("openssl " + kind + " -noout " + flags + " -in " + name + " | cut -d= -f2")) {
		t, err := time.Parse(opensslTime+"\n", line)
		if err != nil {
			s.Fatal(err)
		}
		times = append(times, t.UTC())
	}
	return times[0], times[1]
}

const opensslTime = "Jan _2 15:04:05 2006 GMT"

// opensslRequest makes other.csr and other.key with OpenSSL.
func (s shell) opensslRequest(newKey string) {
	s.Helper()
	s.ok("openssl req -new -nodes -subj /CN=Other -keyout other.key -out other.csr -newkey " + newKey)
}

const p256 = "ec -pkeyopt ec_paramgen_curve:P-256"

func (s shell) contains(text string, want ...string) {
	s.Helper()
	for _, part := range want {
		if !strings.Contains(text, part) {
			s.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func (s shell) lacks(text string, unwanted ...string) {
	s.Helper()
	for _, part := range unwanted {
		if strings.Contains(text, part) {
			s.Errorf("%q is in:\n%s", part, text)
		}
	}
}

func (s shell) equal(got, want any) {
	s.Helper()
	if got != want {
		s.Errorf("got %#v, want %#v", got, want)
	}
}
