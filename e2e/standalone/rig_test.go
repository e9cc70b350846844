// Package standalone tests worker setup and worker serve, with the real programs.
package standalone

import (
	"bytes"
	"crypto/x509"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/teststack"
	"github.com/signmill/signmill/signing"
)

const password = "Käse 12"

// rig is a user's home, with acme.p12, its password in pw, and the folders in and out. Its path
// needs quoting, and is too long for a Unix socket's address.
type rig struct {
	*testing.T
	home string
	env  []string
	root *testpki.Identity
	seal *testpki.Identity
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, home: filepath.Join(t.TempDir(), "Zoë's 100% long "+strings.Repeat("path ", 20)+"home")}
	r.env = []string{
		"PATH=" + teststack.Programs(t) + ":" + os.Getenv("PATH"),
		"LISTEN=" + must.Get(servers.FreeAddr()),
		"AWS_EC2_METADATA_DISABLED=true",
	}
	must.Succeed(t, os.MkdirAll(r.path("out"), 0o700))
	r.root = testpki.Root("Test Root")
	r.seal = r.root.Issue("Acme Invoices", signing.ES256)
	r.writeP12("acme.p12", r.seal)
	r.write("pw", []byte("\ufeff"+password+"\r\n"))
	r.write("in/1.pdf", invoice(1))
	return r
}

const setup = `worker setup --dir state --listen $LISTEN --p12 acme.p12 --password-file pw --folder in --folder out`

func invoice(number int) []byte { return sample.Invoice{Number: number}.PDF() }

func (r *rig) path(name string) string { return filepath.Join(r.home, name) }

func (r *rig) write(name string, data []byte) {
	must.Succeed(r, os.MkdirAll(filepath.Dir(r.path(name)), 0o700))
	must.Succeed(r, os.WriteFile(r.path(name), data, 0o600))
}

// read returns "" for a file that is missing.
func (r *rig) read(name string) string {
	data, _ := os.ReadFile(r.path(name))
	return string(data)
}

func (r *rig) writeP12(name string, id *testpki.Identity) {
	r.write(name, must.Get(pkcs12.Modern.Encode(id.Key, id.Cert, id.Chain[1:], password)))
}

func expired(c *x509.Certificate) {
	c.NotBefore = time.Now().AddDate(-1, 0, 0)
	c.NotAfter = time.Now().AddDate(0, 0, -1)
}

func (r *rig) command(script string) *exec.Cmd {
	cmd := exec.CommandContext(r.Context(), "sh", "-ec", script)
	cmd.Dir = r.home
	cmd.Env = r.env
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // away from the tester's terminal
	cmd.WaitDelay = time.Second
	return cmd
}

// run runs shell lines, and requires their exit status and some parts of what they print.
func (r *rig) run(status int, script string, want ...string) string {
	r.Helper()
	cmd := r.command(script)
	output, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status {
		r.Fatalf("%s: %v, want status %d\n%s", script, err, status, output)
	}
	for _, part := range want {
		if !bytes.Contains(output, []byte(part)) {
			r.Errorf("%s: no %q in:\n%s", script, part, output)
		}
	}
	return string(output)
}

// start runs one command in the background, with its output in a file.
func (r *rig) start(log, command string) *exec.Cmd {
	r.write(log, nil)
	cmd := r.command("exec " + command + " >" + log + " 2>&1")
	must.Succeed(r, cmd.Start())
	r.Cleanup(func() { _ = cmd.Wait() }) // the test's context has killed it by then
	return cmd
}

// await waits until a file holds a text so many times.
func (r *rig) await(name, text string, times int) {
	r.Helper()
	r.until(name+" to hold "+text, func() bool { return strings.Count(r.read(name), text) >= times }, name)
}

// until waits for a condition. If that never holds, it shows a file.
func (r *rig) until(what string, holds func() bool, show string) {
	r.Helper()
	deadline := time.Now().Add(2 * time.Minute)
	for !holds() {
		if time.Now().After(deadline) {
			r.Fatalf("waited in vain for %s:\n%s", what, r.read(show))
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// stop sends SIGTERM, and requires an exit status.
func (r *rig) stop(cmd *exec.Cmd, status int) {
	r.Helper()
	must.Succeed(r, cmd.Process.Signal(syscall.SIGTERM))
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != status {
		r.Errorf("%v: %v, want status %d", cmd.Args, err, status)
	}
}
