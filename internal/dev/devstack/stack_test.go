package devstack_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

// rig runs the built worker in a folder whose name needs quoting.
type rig struct {
	*testing.T
	home, worker string
}

func newRig(t *testing.T) rig {
	t.Parallel()
	for _, sibling := range []string{"ca", "api", "enqueue", "verify", "s3-server"} {
		testrig.Program(t, sibling)
	}
	r := rig{t, filepath.Join(t.TempDir(), "Zoë's work"), testrig.Program(t, "worker")}
	r.check(os.MkdirAll(r.path(".signmill"), 0o700))
	return r
}

func (r rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r rig) contains(text string, want ...string) {
	r.Helper()
	for _, part := range want {
		if !strings.Contains(text, part) {
			r.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func (r rig) path(name string) string { return filepath.Join(r.home, name) }

func (r rig) read(name string) string {
	r.Helper()
	data, err := os.ReadFile(r.path(name))
	r.check(err)
	return string(data)
}

func (r rig) write(name, text string) {
	r.Helper()
	r.check(os.WriteFile(r.path(name), []byte(text), 0o600))
}

func (r rig) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(r.Context(), r.worker, append([]string{"dev"}, args...)...)
	cmd.Dir = r.home
	return cmd
}

func (r rig) finish(status int, cmd *exec.Cmd) (stdout, stderr string) {
	r.Helper()
	var out, errs bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &errs
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != status {
		r.Fatalf("%v: %v, want status %d\n%s%s", cmd.Args, err, status, &out, &errs)
	}
	return out.String(), errs.String()
}

// script runs shell lines against the stack, all of which must succeed.
func (r rig) script(lines string, flags ...string) (stdout, stderr string) {
	r.Helper()
	return r.finish(0, r.command(append(flags, "--", "sh", "-ec", lines)...))
}

func (r rig) refuses(status int, cmd *exec.Cmd, causes ...string) {
	r.Helper()
	_, stderr := r.finish(status, cmd)
	r.contains(stderr, causes...)
}

// start returns once cmd has printed a line that holds last, with all that it printed.
func (r rig) start(cmd *exec.Cmd, last string) (printed string) {
	r.Helper()
	stdout, err := cmd.StdoutPipe()
	r.check(err)
	cmd.Stderr = cmd.Stdout
	r.check(cmd.Start())
	for lines := bufio.NewScanner(stdout); !strings.Contains(printed, last); printed += lines.Text() + "\n" {
		if !lines.Scan() {
			r.Fatalf("%v ended after %q: %v", cmd.Args, printed, cmd.Wait())
		}
	}
	return printed
}

type addresses struct{ Redis, S3, PKI string }

func (r rig) addresses() (a addresses) {
	r.check(json.Unmarshal([]byte(r.read(".signmill/stack.json")), &a))
	return a
}

func (a addresses) all() []string { return []string{a.Redis, a.S3, a.PKI} }

func TestEveryProfileSignsAndVerifiesWithNoFlags(t *testing.T) {
	r := newRig(t)
	r.write("invoice.json", `{"total": 12}`)
	stdout, _ := r.script(`
		for profile in default rs256 es256 eddsa; do
			openssl verify -x509_strict -CAfile .signmill/root.pem -untrusted .signmill/certs/$profile.pem .signmill/certs/$profile.pem
			enqueue sign invoice.json --profile $profile --format cades-attached --to $profile
		done
		openssl cms -verify -inform DER -in default/invoice.json.p7m -CAfile .signmill/root.pem; echo
		enqueue sign invoice.json --format cades-attached --level B-LT --to long
		enqueue verify eddsa long --json
		verify log --json`)
	r.contains(stdout, "eddsa.pem: OK", `{"total": 12}`, `"level":"B-LT"`, `"ok":true`)
	if got := strings.Count(stdout, `"verdict":"accepted","report"`); got != 2 {
		t.Errorf("%d documents were accepted:\n%s", got, stdout)
	}
}

func TestOpenSSLBelievesTheRevocationServices(t *testing.T) {
	r := newRig(t)
	stdout, _ := r.script(`
		cd .signmill; leaf=certs/es256.pem; ocsp=$(openssl x509 -noout -ocsp_uri -in $leaf)
		status() {
			openssl ocsp -issuer ca/intermediate/ca.crt -cert $leaf -url $ocsp -CAfile ca/intermediate/chain.pem 2>&1
			openssl verify -crl_download -crl_check -CAfile root.pem -untrusted $leaf $leaf 2>&1 || true
		}
		status
		ca revoke --data-dir ca/intermediate --reason superseded $(openssl x509 -noout -serial -in $leaf | cut -d= -f2)
		status
		openssl verify -crl_download -crl_check -CAfile root.pem ca/intermediate/ca.crt`, "--no-worker")
	r.contains(stdout, "Response verify OK\ncerts/es256.pem: good", "es256.pem: OK",
		"Response verify OK\ncerts/es256.pem: revoked", "Reason: superseded", "certificate revoked", "ca.crt: OK")
}

func TestOpenSSLBelievesTheTSA(t *testing.T) {
	r := newRig(t)
	stack := r.command("--no-worker")
	r.start(stack, "Ctrl-C")
	root := r.path(".signmill/root.pem")
	query, _ := r.finish(0, exec.Command("openssl", "ts", "-query", "-cert", "-sha256", "-data", root))
	response, err := http.Post("http://"+r.addresses().PKI+"/tsa", "application/timestamp-query", strings.NewReader(query))
	r.check(err)
	defer response.Body.Close()
	verify := exec.Command("openssl", "ts", "-verify", "-data", root, "-CAfile", root, "-in", "/dev/stdin")
	verify.Stdin = response.Body
	stdout, _ := r.finish(0, verify)
	r.contains(stdout, "Verification: OK")
	r.check(errors.Join(stack.Process.Signal(syscall.SIGTERM), stack.Wait()))
}

func TestAnotherModuleAndAPartThatDies(t *testing.T) {
	r := newRig(t)
	module, err := provision.FindSoftHSM()
	r.check(err)
	r.check(os.Symlink(module, r.path("vendor.so")))
	stack := r.command("--no-worker", "--module", "vendor.so", "--", "sh", "-ec",
		`worker check; redis-cli -u $(grep -o 'redis://.*' "$SIGNMILL_CONFIG") shutdown; cat`)
	stdin, err := stack.StdinPipe()
	r.check(err)
	r.start(stack, "worker dev: Redis has exited; see "+r.path(".signmill/redis/redis.log"))
	r.check(errors.Join(stdin.Close(), stack.Wait()))
	r.contains(r.read(".signmill/config.yaml"), "work/vendor.so")
}

func TestRestartKeepsStateAndCopesWithTakenPorts(t *testing.T) {
	r := newRig(t)
	r.write(".signmill/stack.json", readFrozen(t))
	r.write("a.json", "{}")
	const look = `enqueue sign a.json --to s3://documents/signed/ --json; cat .signmill/root.pem .signmill/pin
		openssl x509 -noout -pubkey -in .signmill/certs/default.pem`
	first, _ := r.script(look)
	r.contains(first, `"state":"succeeded"`, "FROZENPIN")
	before, certificate := r.addresses(), r.read(".signmill/certs/default.pem")
	same := func(stdout string) {
		t.Helper()
		_, want, _ := strings.Cut(first, "\n")
		r.contains(stdout, want, `"audit_index":1,`)
	}
	again, notices := r.script(look)
	same(again)
	if r.addresses().PKI == before.PKI && (r.read(".signmill/certs/default.pem") != certificate || strings.Contains(notices, "new certificates")) {
		t.Error("a plain restart made new certificates")
	}

	before = r.addresses()
	for _, addr := range before.all() {
		if listener, err := net.Listen("tcp", addr); err == nil { // else another test has taken it
			defer listener.Close()
		}
	}
	moved, notices := r.script(look + "; enqueue sign a.json --format cades --level B-LT --to long; verify log")
	same(moved)
	r.contains(notices, "is now "+r.addresses().PKI, "pins stay the same")
}

func readFrozen(t *testing.T) string {
	data, err := os.ReadFile("testdata/stack-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestCommandOwnsStdoutAndTheStatus(t *testing.T) {
	r := newRig(t)
	const show = `env | grep -E '^(SIGNMILL|SOFTHSM2|AWS)_' | sort`
	cmd := r.command("--no-worker", "--", "sh", "-c", show+"; cat; exit 7")
	cmd.Env, cmd.Stdin = []string{"PATH=" + os.Getenv("PATH"), "AWS_SESSION_TOKEN=real", "AWS_ACCESS_KEY_ID=real"}, strings.NewReader("typed")
	stdout, _ := r.finish(7, cmd)
	sourced := exec.Command("env", "-i", "sh", "-c", `. "$0"; `+show, r.path(".signmill/env"))
	if want, _ := r.finish(0, sourced); stdout != want+"typed" {
		t.Errorf("the command printed\n%s\nand the env file gives\n%s", stdout, want)
	}
	r.contains(stdout, "SIGNMILL_CONFIG=/", "SOFTHSM2_CONF=/", "SIGNMILL_PIN_FILE=/", "AWS_ENDPOINT_URL=http://127.0.0.1:", "AWS_SECRET_ACCESS_KEY=", "AWS_REGION=")
	if _, err := os.Stat(r.path(".signmill/worker.log")); err == nil {
		t.Error("a worker ran")
	}
	r.refuses(2, r.command("--no-worker", "--", "no-such-program"), "no-such-program", "not found")
}

func TestSignalsStopEveryPart(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct {
		signal syscall.Signal
		args   []string
		status int
	}{
		{syscall.SIGINT, nil, 0},
		{syscall.SIGTERM, []string{"--", "sh", "-c", "echo Ctrl-C; exec sleep 60"}, 128 + 15},
		{syscall.SIGKILL, nil, -1},
	} {
		if c.signal == syscall.SIGKILL && runtime.GOOS != "linux" {
			continue
		}
		cmd := r.command(c.args...)
		if printed := r.start(cmd, "Ctrl-C"); c.args == nil {
			r.contains(printed, `'\''s work/.signmill/env'`, "enqueue sign")
		}
		r.refuses(1, r.command("--", "true"), "already running in "+r.path(".signmill"), "--dir")
		r.read(".signmill/env")
		var open []net.Conn
		for _, addr := range r.addresses().all() {
			conn, err := net.Dial("tcp", addr)
			r.check(err)
			defer conn.Close()
			open = append(open, conn)
		}
		r.check(cmd.Process.Signal(c.signal))
		if err := cmd.Wait(); cmd.ProcessState.ExitCode() != c.status {
			t.Errorf("after %v: %v, want status %d", c.signal, err, c.status)
		}
		for _, conn := range open {
			if _, err := io.Copy(io.Discard, conn); err != nil && !errors.Is(err, syscall.ECONNRESET) {
				t.Error(err)
			}
		}
	}
}

func TestLocalSettingsAreLaidOverTheConfig(t *testing.T) {
	r := newRig(t)
	r.write(".signmill/local.yaml", "\ufeffprofiles:\r\n  es256:\r\n    formats: [raw]\r\nworker: {log_level: error}\r\n")
	r.write("a.json", "{}")
	stdout, _ := r.script("enqueue sign a.json --profile es256 --format raw --to out --json; enqueue sign a.json --profile es256 --to out --json 2>&1 || true")
	r.contains(stdout, `"state":"succeeded"`, "forbidden")
	r.contains(r.read(".signmill/config.yaml"), "afresh at each start", "local.yaml")
	r.write(".signmill/local.yaml", "# tuning\nworker:\n  concurency: 2\n")
	r.refuses(2, r.command("--", "true"), "local.yaml", "line 3", "concurency")
}

func TestRefusalsSayWhatToDo(t *testing.T) {
	r := newRig(t)
	bare := r.command()
	bare.Env = []string{"PATH=/nowhere"}
	r.refuses(1, bare, "sudo apt-get install -y redis-server\n")
	r.refuses(2, r.command("--module", "absent.so"), "absent.so")
	r.refuses(2, r.command("--dir", "C#/stack"), "SoftHSM2's config cannot name", "another --dir")

	r.write("config.yaml", "mine")
	r.refuses(1, r.command("--dir", "."), "config.yaml is not a stack's")
	if r.read("config.yaml") != "mine" {
		t.Error("the file was overwritten")
	}
	r.refuses(2, r.command("--pki", "0.0.0.0:8318"), "a certificate can name")
	r.refuses(1, r.command("--module", "config.yaml"), "module_unusable")
	r.write(".signmill/stack.json", `{"version": 2, "pin": {}}`)
	r.refuses(1, r.command(), "newer_format")
	r.write(".signmill/stack.json", "")
	r.refuses(2, r.command(), "stack.json cannot be used", "afresh")
}
