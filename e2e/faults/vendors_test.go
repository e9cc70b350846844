package faults

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// addKey makes a key in the main token as an operator does, and a profile of its name.
func (r *rig) addKey(name string, algorithm signing.Algorithm, flags ...string) *x509.Certificate {
	key := []string{r.config.Tokens["main"].URI + ";object=" + name, "--pin-file", r.path("pin")}
	r.ok(r.report(r.worker, slices.Concat([]string{"token", "keygen"}, key, flags)...))
	text, err := r.command(r.worker, append([]string{"token", "csr", "--subject", "CN=" + name}, key...)...).Output()
	r.ok(err)
	block, _ := pem.Decode(text)
	request, err := x509.ParseCertificateRequest(block.Bytes)
	r.ok(err)
	template := &x509.Certificate{Subject: request.Subject, NotBefore: r.seal.Cert.NotBefore, NotAfter: r.seal.Cert.NotAfter}
	der, err := x509.CreateCertificate(rand.Reader, template, r.pki.CA.Cert, request.PublicKey, r.pki.CA.Key)
	r.ok(err)
	cert, err := x509.ParseCertificate(der)
	r.ok(err)
	r.config.Algorithms = append(r.config.Algorithms, algorithm)
	r.config.Profiles[name] = &config.Profile{Algorithm: algorithm, Keys: []*config.Key{
		{Token: "main", URI: "pkcs11:object=" + name, Certificate: r.write(name+".pem", string(testpki.PEM(cert)))},
	}}
	return cert
}

// signsAtOnce requires a profile to sign short messages and long ones side by side, each at its
// first try. A long one takes several calls, where the token hashes for itself.
func (r *rig) signsAtOnce(profile string) {
	r.Helper()
	r.shim.Latency.Store(int64(20 * time.Millisecond))
	r.put("in/long.txt", bytes.Repeat([]byte("invoice "), 5000))
	jobs := r.mixed(6)
	for range 4 {
		jobs = append(jobs, r.job("long.txt", "long"), r.job("long.txt", "long"), r.job("a.json", "short"))
	}
	for i := range jobs {
		jobs[i].Profile = profile
	}
	r.run(jobs...)
	if slices.ContainsFunc(jobs, func(job tasks.Job) bool { return r.count(job, "starts") > 1 }) {
		r.Errorf("jobs were requeued: %q", r.logged("job requeued"))
	}
}

// throttled has the token fail each signature with a code, for as long as a job takes to notice.
func (r *rig) throttled(code int64) {
	r.shim.FailureCode.Store(code)
	r.shim.Failures.Store(1 << 30)
	job := r.job("a.json", "throttled")
	wait := r.submit(job)
	r.awaitWaiting(job, fault.TokenUnavailable)
	r.shim.Failures.Store(0)
	wait()
}

func google(r *rig) {
	r.addKey("edwards", signing.EdDSA, "--type", "ed25519")
	r.shim.Google.Store(1)
	r.shim.OnlyMechanism.Store(pkcs11.CKM_ECDSA)
	r.config.Tokens["main"].PIN = secret.Source{}
	file := r.writeConfig(r.config)
	p := r.start("--config", file)
	r.signsAtOnce(config.Default)
	r.throttled(pkcs11.CKR_DEVICE_ERROR)
	job := r.job("a.json", "edwards")
	job.Profile = "edwards"
	r.expect(job.ID(), fault.DisallowedAlgorithm)
	r.run(job)

	r.addKey("later", signing.ES256, "--type", "p-256") // than the module's list of keys
	r.ok(os.Rename(r.writeConfig(r.config), file))
	r.ok(p.Signal(syscall.SIGHUP))
	r.await("the reload", func() bool { return len(r.logged("config reloaded")) > 0 })
	r.signsAtOnce("later")
}

func aws(r *rig) {
	r.shim.AWS.Store(1)
	r.shim.NoAlwaysAttribute.Store(1)
	r.shim.Reassign.Store(1) // so that a handle from another session signs with the wrong key
	r.start()
	r.signsAtOnce(config.Default)
	r.throttled(pkcs11.CKR_FUNCTION_FAILED)
	r.throttled(pkcs11.CKR_OPERATION_ACTIVE)
}

// hashingToken signs no digest, and takes 16,000 bytes a call.
func hashingToken(r *rig) {
	r.shim.CombinedOnly.Store(1)
	r.shim.AWS.Store(1)
	r.config.Tokens["main"].Sessions = 1
	r.start()
	r.signsAtOnce(config.Default)
}

func azure(r *rig) {
	_, password := r.secret("azure")
	pin := r.write("pin", "user: "+password)
	r.ok(r.report(r.worker, "token", "init", "pkcs11:token=azure", "--pin-file", pin, "--so-pin-file", pin))
	r.config.Tokens["main"].URI, r.config.Audit.Key.Certificate = "pkcs11:token=azure", "log.pem"
	r.addKey(config.Default, signing.ES256, "--type", "p-256")
	r.logKey = r.addKey("log", signing.ES256, "--type", "p-256").PublicKey
	r.start()
	r.signsAtOnce(config.Default)
}

func yubiKey(r *rig) {
	r.addKey("card", signing.ES256, "--type", "p-256", "--always-authenticate")
	r.shim.SessionLimit.Store(16)
	r.config.Tokens["main"].Sessions, r.config.Worker.Concurrency = 20, 20
	r.start()
	r.signsAtOnce("card")
}

// luna locks after ten wrong PINs. This one also calls a wrong PIN a general error.
func luna(r *rig) {
	r.shim.LockAfter.Store(10)
	r.shim.WrongPINCode.Store(pkcs11.CKR_GENERAL_ERROR)
	r.shim.RefusePIN.Store(1)
	for _, c := range []struct {
		command []string
		spent   int64
	}{{[]string{"run"}, 1}, {[]string{"check", "--retry-pin"}, 9}} {
		for range 11 {
			if r.report(r.worker, c.command...) == nil {
				r.Fatalf("worker %s took a wrong PIN", c.command)
			}
		}
		if n := r.shim.FailedLogins.Load(); n != c.spent {
			r.Errorf("after worker %s, %d logins have failed", c.command, n)
		}
	}
}

// softHSM fails one start in twelve, where processes open it at the same moment.
func softHSM(r *rig) {
	var starts sync.WaitGroup
	for range 36 {
		list := r.command(r.worker, "token", "list", r.main, "--pin-file", r.path("pin"))
		starts.Go(func() {
			if output, err := list.Output(); err != nil || !bytes.Contains(output, []byte("object=seal")) {
				r.Errorf("%v: %s", err, output)
			}
		})
	}
	starts.Wait()
}
