package compat

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtoken"
)

// A pkcs11Token is a module with a blank token, whose services are running.
type pkcs11Token struct {
	flags       []string // for "worker token" and "worker init"
	initialized bool     // the vendor's tool has labelled it and set its PIN
	officerPIN  string   // the security officer's PIN from the factory, if it has one

	// lacks names the signing steps that the token cannot do. Any other must work.
	lacks []string

	// stop makes the token unreachable, and start brings it back.
	stop, start func()
}

func tokenSubject(name string, private bool, needs []need, setUp func(*row) pkcs11Token) subject {
	return subject{table: "PKCS#11 token", name: name, steps: tokenSteps(), needs: needs, private: private, run: func(r *row) {
		r.Chdir(r.TempDir())
		writeText(r, "pin", tokenPIN)
		tryToken(r, setUp(r))
	}}
}

var (
	_ = register(tokenSubject("SoftHSM2", false, nil, softHSM))
	_ = register(tokenSubject("NSS", false, []need{debian("libnss3-tools")}, nss))
	_ = register(tokenSubject("openCryptoki", true, []need{debian("opencryptoki")}, openCryptoki))
	_ = register(tokenSubject("p11-kit", true, []need{debian("p11-kit", "p11-kit-modules")}, p11KitClient))
	_ = register(tokenSubject("tpm2-pkcs11", true, []need{
		debian("libtpm2-pkcs11-1", "swtpm", "libtss2-tcti-swtpm0", "tpm2-abrmd", "libtss2-tcti-tabrmd0", "dbus-daemon"),
	}, tpm))
)

func softHSM(r *row) pkcs11Token {
	return pkcs11Token{flags: []string{"--module", testtoken.SoftHSM(r)}}
}

func nss(r *row) pkcs11Token {
	must.Succeed(r, os.Mkdir("db", 0o700))
	system(r, "certutil", "-N", "-d", "sql:db", "-f", "pin")
	parameters := fmt.Sprintf("configdir='sql:%s' dbTokenDescription='acme'", absolute("db"))
	return pkcs11Token{
		flags:       []string{"--module", library(r, "libsoftokn3.so"), "--module-parameters", parameters},
		initialized: true,
		lacks:       []string{"EdDSA", "Brainpool"},
	}
}

// openCryptoki has fixed paths, so empty folders are mounted over them.
func openCryptoki(r *row) pkcs11Token {
	system(r, "sh", "-ec", `
		for folder in /var/lib/opencryptoki /etc/opencryptoki /run /dev/shm; do mount -t tmpfs none $folder; done
		mkdir -p /var/lib/opencryptoki/swtok/TOK_OBJ /run/lock/opencryptoki/swtok
		chgrp -R pkcs11 /var/lib/opencryptoki /run/lock/opencryptoki
		chmod -R 770 /var/lib/opencryptoki /run/lock/opencryptoki
		printf 'version opencryptoki-3.1\nslot 3\n{\nstdll = libpkcs11_sw.so\n}\n' > /etc/opencryptoki/opencryptoki.conf`)
	var pid int
	start := func() {
		system(r, "pkcsslotd")
		await(r, "pkcsslotd to start", func() bool {
			text, _ := os.ReadFile("/run/pkcsslotd.pid")
			pid, _ = strconv.Atoi(strings.TrimSpace(string(text)))
			return pid > 0 && syscall.Kill(pid, 0) == nil
		})
	}
	start()
	return pkcs11Token{
		flags:      []string{"--module", library(r, "pkcs11/libopencryptoki.so")},
		officerPIN: "87654321",
		lacks:      []string{"ES256", "ES384", "ES512", "EdDSA", "Brainpool"},
		start:      start,
		stop: func() { // it ignores SIGTERM while it has clients, and does not start over its own remains
			must.Succeed(r, syscall.Kill(pid, syscall.SIGKILL))
			await(r, "pkcsslotd to end", func() bool { return syscall.Kill(pid, 0) != nil })
			system(r, "sh", "-ec", "rm -f /run/pkcsslotd.*; ipcrm --all=shm")
		},
	}
}

// p11KitClient reaches SoftHSM2 through p11-kit's server, which serves only a token that exists.
func p11KitClient(r *row) pkcs11Token {
	module := testtoken.SoftHSM(r)
	system(r, "softhsm2-util", "--init-token", "--free", "--label", "acme", "--pin", tokenPIN, "--so-pin", tokenPIN)
	socket := absolute("socket")
	r.Setenv("XDG_RUNTIME_DIR", absolute("."))
	r.Setenv("P11_KIT_SERVER_ADDRESS", "unix:path="+socket)
	var server *servers.Process
	start := func() {
		server = daemon(r, "p11-kit", "server", "--foreground", "--name", socket, "--provider", module, tokenURI)
		await(r, "p11-kit's socket", exists(socket))
	}
	start()
	return pkcs11Token{
		flags:       []string{"--module", library(r, "pkcs11/p11-kit-client.so")},
		initialized: true,
		lacks:       []string{"EdDSA"},
		start:       start,
		stop: func() { // the server has a child for each client, in its process group
			must.Succeed(r, syscall.Kill(-server.PID(), syscall.SIGKILL))
			<-server.Done()
			must.Succeed(r, os.Remove(socket))
		},
	}
}

// tpm reaches a simulated TPM through a resource manager, as the kernel's would be for a real one.
func tpm(r *row) pkcs11Token {
	for _, folder := range []string{"state", "store"} {
		must.Succeed(r, os.Mkdir(folder, 0o700))
	}
	system(r, "swtpm", "socket", "--tpm2", "--tpmstate", "dir="+absolute("state"), "--flags", "not-need-init,startup-clear", "--daemon",
		"--server", "type=tcp,port=2321,bindaddr=127.0.0.1", "--ctrl", "type=tcp,port=2322,bindaddr=127.0.0.1")
	bus := "unix:path=" + absolute("bus")
	daemon(r, "dbus-daemon", "--session", "--address="+bus)
	await(r, "the bus", exists("bus"))
	r.Setenv("DBUS_SESSION_BUS_ADDRESS", bus)
	r.Setenv("TPM2_PKCS11_TCTI", "tabrmd:bus_type=session")
	r.Setenv("TPM2_PKCS11_STORE", absolute("store"))
	r.Setenv("TPM2_PKCS11_BACKEND", "esysdb")
	r.Setenv("TSS2_LOG", "fapi+none")
	var manager *servers.Process
	start := func() {
		manager = daemon(r, "tpm2-abrmd", "--session", "--allow-root", "--tcti=swtpm:host=127.0.0.1,port=2321")
		await(r, "the resource manager", func() bool {
			return exec.Command("dbus-send", "--session", "--print-reply", "--dest=com.intel.tss2.Tabrmd", "/", "org.freedesktop.DBus.Peer.Ping").Run() == nil
		})
	}
	start()
	return pkcs11Token{
		flags: []string{"--module", library(r, "pkcs11/libtpm2_pkcs11.so")},
		lacks: []string{"ES512", "EdDSA", "Brainpool"}, // it makes P-521 keys whose point it cannot read itself
		start: start,
		stop:  func() { manager.Kill() },
	}
}

// library finds a file in the system's folder of libraries, whatever the architecture.
func library(r *row, name string) string {
	found := must.Get(filepath.Glob("/usr/lib/*-linux-gnu/" + name))
	if len(found) == 0 {
		r.notRun("%s is not installed", name)
	}
	return found[0]
}

// system runs a command that must succeed. Its output goes to a file, since a daemon that it
// leaves behind would keep a pipe open.
func system(t testing.TB, name string, args ...string) {
	t.Helper()
	output := must.Get(os.CreateTemp(".", "output"))
	defer output.Close()
	cmd := exec.Command(name, args...)
	cmd.Stdout = output
	cmd.Stderr = output
	if err := cmd.Run(); err != nil {
		t.Fatalf("%s %v: %v\n%s", name, args, err, must.Get(os.ReadFile(output.Name())))
	}
}

// daemon runs a server in a process group of its own, until the subject ends.
func daemon(r *row, name string, args ...string) *servers.Process {
	cmd := exec.Command(name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	process, err := servers.Spawn(cmd, syscall.SIGKILL)
	must.Succeed(r, err)
	r.Cleanup(process.Kill)
	return process
}

// await polls, since other people's servers send no signal when they are ready.
func await(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(3 * time.Minute); !holds(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting for", what)
		}
	}
}

func exists(path string) func() bool {
	return func() bool {
		_, err := os.Stat(path)
		return err == nil
	}
}

func absolute(path string) string { return must.Get(filepath.Abs(path)) }

func writeText(t testing.TB, path, text string) {
	t.Helper()
	must.Succeed(t, os.WriteFile(path, []byte(text), 0o600))
}
