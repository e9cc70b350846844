package compat

import (
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/teststack"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

const keyServiceTable = "Key service"

// keyServiceSteps returns the steps of a row. A CSC credential has no versions to pin.
func keyServiceSteps(hasVersions bool) []string {
	steps := []string{"provision"}
	for _, algorithm := range signing.All() {
		steps = append(steps, string(algorithm))
	}
	steps = append(steps, "outage", "log")
	if hasVersions {
		steps = append(steps, "pinning")
	}
	return steps
}

// keyService is a running service, with what its administrator can do.
type keyService struct {
	flags []string // that lead the worker's commands to it

	// create makes a key for an algorithm. It returns no URI if the service has no such key.
	create func(t testing.TB, name string, algorithm signing.Algorithm) (uri string)

	// rotate puts a new P-256 key under a name. It is nil where the service supplies the
	// certificates and has no versions.
	rotate func(t testing.TB, name string)

	// interrupt keeps the key of that name from signing until restore is called.
	interrupt func(t testing.TB, name string) (restore func())
}

// serviceUser is someone who sets up one machine with a key service, in the working directory.
type serviceUser struct {
	keyService
	root *testpki.Identity
	keys map[signing.Algorithm]*config.Key
}

// tryKeyService runs a row's steps. The root certifies every key.
func tryKeyService(r *row, root *testpki.Identity, service keyService) {
	r.Setenv("PATH", teststack.Programs(r)+":"+os.Getenv("PATH"))
	r.Chdir(r.TempDir())
	r.Setenv("SIGNMILL_CONFIG", must.Get(filepath.Abs("state/config.yaml")))
	must.Succeed(r, os.WriteFile("root.pem", testpki.PEM(root.Cert), 0o600))
	must.Succeed(r, os.Mkdir("documents", 0o700))
	u := &serviceUser{keyService: service, root: root, keys: map[signing.Algorithm]*config.Key{}}
	if !r.step("provision", u.provision) {
		return
	}
	worker, err := servers.StartProgram(r.Context(), "serve.log", "worker", "serve", "--dir", "state")
	must.Succeed(r, err)
	defer func() { must.Succeed(r, worker.Stop()) }()

	for _, algorithm := range signing.All() {
		r.step(string(algorithm), func(s *step) {
			if u.keys[algorithm] == nil {
				s.notRun("it has no key for this algorithm")
			}
			u.submit(s, algorithm)()
		})
	}
	r.step("outage", u.outage)
	r.step("log", func(s *step) {
		await(s, "a checkpoint over the whole log", func() bool {
			return exec.Command("verify", "log", "--strict", "--pin", "log.pem").Run() == nil
		})
	})
	if service.rotate != nil {
		r.step("pinning", func(s *step) {
			service.rotate(s, string(signing.ES256))
			u.submit(s, signing.ES256)()
			u.outage(s) // after which the worker looks the key up again
		})
	}
}

// provision certifies a key for each algorithm and one for the log, and writes a config for them.
func (u *serviceUser) provision(s *step) {
	for _, algorithm := range signing.All() {
		if key := u.certifiedKey(s, string(algorithm), algorithm); key != nil {
			u.keys[algorithm] = key
		}
	}
	seal := append([]string{u.keys[signing.ES256].URI}, u.flags...)
	if file := u.keys[signing.ES256].Certificate; file != "" {
		seal = append(seal, "--certificate", file)
	}
	outputOf(s, "worker", slices.Concat([]string{"init"}, seal)...)
	if _, err := config.Load("signmill.yaml"); err != nil {
		s.Fatal(err)
	}
	outputOf(s, "worker", slices.Concat([]string{"setup", "--dir", "state", "--folder", "documents", "--listen", must.Get(servers.FreeAddr())}, seal)...)

	cfg, err := config.Load("state/config.yaml")
	must.Succeed(s, err)
	cfg.Algorithms = signing.All()
	cfg.Audit.Key = u.certifiedKey(s, "log", signing.ES256)
	for algorithm, key := range u.keys {
		cfg.Profiles[string(algorithm)] = &config.Profile{Algorithm: algorithm, Keys: []*config.Key{key}}
	}
	must.Succeed(s, os.WriteFile(cfg.Path, must.Get(yaml.Marshal(cfg)), 0o600))
	outputOf(s, "worker", "setup", "--dir", "state") // which now only checks, with its own Redis
}

// certifiedKey makes a key, has it sign a request that OpenSSL accepts, and certifies it in
// NAME.pem. It returns nil if the service has no such key.
func (u *serviceUser) certifiedKey(t testing.TB, name string, algorithm signing.Algorithm) *config.Key {
	uri := u.create(t, name, algorithm)
	if uri == "" {
		return nil
	}
	outputOf(t, "worker", append([]string{"token", "csr", uri, "--subject", "CN=" + name, "--out", name + ".csr"}, u.flags...)...)
	if verdict := outputOf(t, "openssl", "req", "-verify", "-noout", "-in", name+".csr"); !strings.Contains(verdict, "verify OK") {
		t.Fatalf("OpenSSL rejects the request of %s: %s", uri, verdict)
	}
	block, _ := pem.Decode(must.Get(os.ReadFile(name + ".csr")))
	request := must.Get(x509.ParseCertificateRequest(block.Bytes))
	template := &x509.Certificate{
		Subject: request.Subject, KeyUsage: x509.KeyUsageDigitalSignature,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(0, 6, 0),
	}
	leaf := must.Get(x509.ParseCertificate(must.Get(x509.CreateCertificate(rand.Reader, template, u.root.Cert, request.PublicKey, u.root.Key))))
	must.Succeed(t, os.WriteFile(name+".pem", testpki.PEM(leaf), 0o600))
	key := &config.Key{Token: "main", URI: uri}
	if u.rotate != nil {
		key.Certificate = must.Get(filepath.Abs(name + "-chain.pem"))
		must.Succeed(t, os.WriteFile(key.Certificate, testpki.PEM(leaf, u.root.Cert), 0o600))
	}
	return key
}

// submit starts to sign a new document. The function that it returns waits for the signature, and
// has OpenSSL check it.
func (u *serviceUser) submit(t testing.TB, algorithm signing.Algorithm) (validate func()) {
	document := filepath.Join("documents", rand.Text())
	must.Succeed(t, os.WriteFile(document, []byte(document), 0o600))
	format := "cades"
	if algorithm == signing.EdDSA { // OpenSSL 3.0 cannot check Ed25519 in CMS
		format = "raw"
	}
	var stdout, stderr strings.Builder
	enqueue := exec.CommandContext(t.Context(), "enqueue", "sign", document, "--to", "documents/signed/", "--profile", string(algorithm), "--format", format, "--json")
	enqueue.Stdout, enqueue.Stderr = &stdout, &stderr
	must.Succeed(t, enqueue.Start())
	return func() {
		if err := enqueue.Wait(); err != nil {
			t.Fatalf("enqueue: %v\n%s%s", err, &stdout, &stderr)
		}
		signature := filepath.Join("documents/signed", filepath.Base(teststack.Lines[tasks.Result](t, []byte(stdout.String()))[0].Output))
		if algorithm == signing.EdDSA {
			outputOf(t, "openssl", "pkeyutl", "-verify", "-certin", "-inkey", "EdDSA.pem", "-rawin", "-in", document, "-sigfile", signature)
		} else {
			validateCAdES(t, document, signature, "root.pem")
		}
	}
}

// outage has a job meet a service that cannot sign, and succeed once it can.
func (u *serviceUser) outage(s *step) {
	failures := func() (n int) {
		for _, name := range must.Get(filepath.Glob("state/logs/*")) {
			n += strings.Count(string(must.Get(os.ReadFile(name))), "token_unavailable")
		}
		return n + strings.Count(string(must.Get(os.ReadFile("serve.log"))), "token_unavailable")
	}
	before := failures()
	restore := u.interrupt(s, string(signing.ES256))
	validate := u.submit(s, signing.ES256)
	await(s, "the worker to meet the outage", func() bool { return failures() > before })
	restore()
	validate()
}

// outputOf runs a program that must succeed.
func outputOf(t testing.TB, program string, args ...string) string {
	t.Helper()
	output, err := exec.CommandContext(t.Context(), program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s", program, args, err, output)
	}
	return string(output)
}
