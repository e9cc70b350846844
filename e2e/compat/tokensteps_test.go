package compat

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/internal/testkit/teststack"
)

const (
	tokenURI = "pkcs11:token=acme"
	tokenPIN = "pin12345"
)

// tokenSignatures are the signing steps. Every token has the first key type.
var tokenSignatures = []struct{ step, keyType, algorithm string }{
	{"RS256", "rsa-2048", "RS256"}, {"RS384", "rsa-2048", "RS384"}, {"RS512", "rsa-2048", "RS512"},
	{"PS256", "rsa-2048", "PS256"}, {"PS384", "rsa-2048", "PS384"}, {"PS512", "rsa-2048", "PS512"},
	{"ES256", "p-256", "ES256"}, {"ES384", "p-384", "ES384"}, {"ES512", "p-521", "ES512"},
	{"EdDSA", "ed25519", "EdDSA"}, {"Brainpool", "brainpool-256", "ES256"},
}

func tokenSteps() []string {
	steps := []string{"provision"}
	for _, s := range tokenSignatures {
		steps = append(steps, s.step)
	}
	return append(steps, "outage")
}

// A tokenTrial uses one token through the programs, as docs/guides/token.md does. OpenSSL is the
// certificate authority, so it checks each request too. Files are named for their key's type.
type tokenTrial struct {
	pkcs11Token
	bin, redis string
}

func tryToken(r *row, token pkcs11Token) {
	trial := tokenTrial{token, teststack.Programs(r), testrig.Redis(r).Addr}
	r.Setenv("SIGNMILL_CONFIG", absolute("signmill.yaml"))
	if !r.step("provision", trial.provision) {
		return
	}
	for _, signature := range tokenSignatures {
		r.step(signature.step, func(s *step) {
			err := trial.certify(s, signature.keyType)
			if err == nil {
				trial.configure(s, signature.keyType, signature.algorithm)
				err = trial.run("worker", "check")
			}
			if slices.Contains(token.lacks, signature.step) {
				if err == nil || !regexp.MustCompile(`\[(disallowed_algorithm|forbidden)\]|has no public half`).MatchString(err.Error()) {
					s.Fatalf("want a refusal, got: %v", err)
				}
				s.refuse("the token lacks the algorithm")
			}
			must.Succeed(s, err)
			trial.startWorker(s)
			trial.sign(s, signature.step, signature.keyType)
		})
	}
	r.step("outage", trial.outage)
}

// provision goes from a blank token to a config that "worker check" accepts.
func (tt tokenTrial) provision(s *step) {
	system(s, "openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=Root", "-keyout", "root.key", "-out", "root.pem")
	writeText(s, "extensions", "keyUsage=critical,digitalSignature,nonRepudiation\n")
	if !tt.initialized {
		writeText(s, "so-pin", tt.officerPIN)
		if tt.officerPIN == "" {
			writeText(s, "so-pin", tokenPIN)
		}
		must.Succeed(s, tt.onToken("token", "init", tokenURI, "--so-pin-file", "so-pin"))
	}
	keyType := tokenSignatures[0].keyType
	must.Succeed(s, tt.certify(s, keyType))
	tt.configure(s, keyType, "")
	must.Succeed(s, tt.run("worker", "check"))
}

// certify makes a key, unless that is done, stores its chain and has "worker init" write its config.
func (tt tokenTrial) certify(t testing.TB, keyType string) error {
	if exists(keyType + ".yaml")() {
		return nil
	}
	key := tokenURI + ";object=" + keyType
	if err := tt.onToken("token", "keygen", key, "--type", keyType); err != nil {
		return err
	}
	if err := tt.onToken("token", "csr", key, "--subject", "CN="+keyType, "--out", "csr"); err != nil {
		return err
	}
	system(t, "openssl", "x509", "-req", "-in", "csr", "-CA", "root.pem", "-CAkey", "root.key", "-extfile", "extensions", "-out", keyType+".pem")
	if err := tt.onToken("token", "import-cert", key, keyType+".pem", "root.pem"); err != nil {
		return err
	}
	return tt.onToken("init", key, "--out", keyType+".yaml")
}

// configure puts a Redis, folders and, unless it is empty, an algorithm into what "worker init" wrote.
func (tt tokenTrial) configure(t testing.TB, keyType, algorithm string) {
	var config map[string]any
	must.Succeed(t, yaml.Unmarshal(must.Get(os.ReadFile(keyType+".yaml")), &config))
	for _, folder := range []string{"staging", "log"} {
		must.Succeed(t, os.MkdirAll(folder, 0o700))
	}
	config["redis"] = map[string]any{"url": "redis://" + tt.redis}
	config["staging"] = "file://" + absolute("staging") + "/"
	config["audit"] = map[string]any{"location": "file://" + absolute("log") + "/"}
	if algorithm != "" {
		config["algorithms"] = []string{algorithm}
		config["profiles"].(map[string]any)["default"].(map[string]any)["algorithm"] = algorithm
	}
	writeText(t, "signmill.yaml", string(must.Get(yaml.Marshal(config))))
}

// startWorker runs a worker until the step ends, and returns the path of its log.
func (tt tokenTrial) startWorker(s *step) (log string) {
	log = filepath.Join(s.TempDir(), "worker.log")
	worker, err := servers.StartProgram(s.Context(), log, filepath.Join(tt.bin, "worker"), "run")
	must.Succeed(s, err)
	s.Cleanup(func() {
		if err := worker.Stop(); err != nil || s.Failed() {
			s.Errorf("the worker ended with %v, and logged:\n%.8000s", err, must.Get(os.ReadFile(log)))
		}
	})
	return log
}

// sign has a new document signed, and the result checked.
func (tt tokenTrial) sign(t testing.TB, name, keyType string) {
	must.Succeed(t, tt.enqueue(name, keyType))
	tt.validate(t, name, keyType)
}

func (tt tokenTrial) enqueue(name, keyType string) error {
	if err := os.WriteFile(name, []byte("the document "+name), 0o600); err != nil {
		return err
	}
	format := "cades"
	if keyType == "ed25519" { // OpenSSL before 3.2 has no EdDSA in CMS
		format = "raw"
	}
	return tt.run("enqueue", "sign", name, "--format", format, "--to", name+".out")
}

func (tt tokenTrial) validate(t testing.TB, name, keyType string) {
	signatures := must.Get(filepath.Glob(filepath.Join(name+".out", name+".*")))
	if len(signatures) != 1 {
		t.Fatalf("the outputs are %v", signatures)
	}
	signature := signatures[0]
	if keyType == "ed25519" {
		system(t, "openssl", "pkeyutl", "-verify", "-certin", "-inkey", keyType+".pem", "-rawin", "-in", name, "-sigfile", signature)
	} else {
		validateCAdES(t, name, signature, "root.pem")
	}
	must.Succeed(t, tt.run("verify", "doc", signature, "--payload", name, "--pin", keyType+".pem"))
}

// outage takes the token away under a running worker. A job that is submitted meanwhile must
// succeed once the token is back, with no help from an operator.
func (tt tokenTrial) outage(s *step) {
	if tt.stop == nil {
		s.notRun("it is a library over local files, with no service to stop")
	}
	keyType := tokenSignatures[0].keyType
	tt.configure(s, keyType, "")
	log := tt.startWorker(s)
	tt.sign(s, "before", keyType)

	tt.stop()
	ended := make(chan error, 1)
	go func() { ended <- tt.enqueue("during", keyType) }()
	await(s, "the worker to meet the outage", func() bool { // some modules go on without their service
		return len(ended) > 0 || bytes.Contains(must.Get(os.ReadFile(log)), []byte("token_unavailable"))
	})
	tt.start()
	must.Succeed(s, <-ended)
	tt.validate(s, "during", keyType)

	tt.sign(s, "after", keyType)
	must.Succeed(s, tt.run("worker", "check")) // another process is not told that the PIN is wrong
}

func (tt tokenTrial) onToken(args ...string) error {
	return tt.run("worker", slices.Concat(args, tt.flags, []string{"--pin-file", "pin"})...)
}

func (tt tokenTrial) run(program string, args ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	output, err := exec.CommandContext(ctx, filepath.Join(tt.bin, program), args...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s %s: %w\n%s", program, strings.Join(args, " "), err, output)
	}
	return nil
}
