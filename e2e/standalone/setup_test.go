package standalone

import (
	"crypto/rand"
	"crypto/x509"
	"os"
	"regexp"
	"strings"
	"testing"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtoken"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

func TestTwoCommandsSignAFolder(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	tsa := testtsa.New(t)
	r.write("tsa.pem", testpki.PEM(tsa.Root.Cert))
	r.run(0, setup+" --tsa "+tsa.URL+"/tsa --tsa-roots tsa.pem", "This is not hardware", "Acme Invoices", "trial signature")
	r.run(0, `worker serve --dir state -- sh -ec '
		enqueue sign in --to out --level B-T --proof
		verify doc out
		verify proof out/1.pdf.proof
		curl -sf -H "Authorization: Bearer $SIGNMILL_TOKEN" --data-binary @in/1.pdf -o api.pdf $SIGNMILL_API/v1/sign
		verify log --strict'
		pdfsig -nocert out/1.pdf; pdfsig -nocert api.pdf`,
		"out/1.pdf: accepted", "B-T, ES256", "Signature is Valid")
	r.run(7, `worker serve --dir state -- sh -c 'exit 7'`)
	if open := r.run(0, `find state -maxdepth 1 -perm /077`); open != "" {
		t.Errorf("other users can reach:\n%s", open)
	}

	// A second run keeps the config, the keys and the API token, and says what it cannot do.
	r.run(0, `echo '# mine' >> state/config.yaml; mkdir more`)
	const fingerprint = `cat state/config.yaml state/trust.yaml state/api-token state/certs/log.pem`
	before := r.run(0, fingerprint)
	r.run(0, setup, "stays as it is")
	r.writeP12("next.p12", r.root.Issue("Acme Next", signing.ES256))
	r.run(0, `worker setup --dir state --folder more --p12 next.p12 --password-file pw`,
		"under folders, add", "under profiles.default.keys, add", `name: "Acme Next"`)
	if r.run(0, fingerprint) != before {
		t.Error("a second setup changed the installation")
	}
	r.run(2, `cp -a state copy; worker serve --dir copy -- true`, "was written for the directory", "replace that path")
}

func TestARenewalUnderAnotherNameDoesNotStopTheSigning(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.run(0, setup)
	renamed := r.root.Issue("Acme Holdings", signing.ES256)
	renamed.Key = r.seal.Key
	der := must.Get(x509.CreateCertificate(rand.Reader, renamed.Cert, r.root.Cert, renamed.Key.Public(), r.root.Key))
	renamed.Cert = must.Get(x509.ParseCertificate(der))
	r.writeP12("renamed.p12", renamed)
	const renew = `worker setup --dir state --p12 renamed.p12 --password-file pw`
	_, advice, _ := strings.Cut(r.run(0, renew, "replace the key's line"), "with:\n")
	r.run(0, `worker serve --dir state -- enqueue sign in --to out/old; pdfsig -nocert out/old/1.pdf`, "Name: Acme Invoices")

	line, _, _ := strings.Cut(advice, "\n")
	keyLine := regexp.MustCompile(`(?m)^ +- \{token: main.*$`)
	r.write("state/config.yaml", []byte(keyLine.ReplaceAllLiteralString(r.read("state/config.yaml"), line)))
	r.run(0, `worker serve --dir state -- sh -ec 'enqueue sign in --to out/new; verify doc out'; pdfsig -nocert out/new/1.pdf`, "Name: Acme Holdings")
	if output := r.run(0, renew); strings.Contains(output, "replace the key's line") {
		t.Errorf("the config has that line already:\n%s", output)
	}
}

func TestSetupRefusesBadInputAndMakesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.write("wrong", []byte("other\n"))
	r.write("keyless.p12", must.Get(pkcs12.Modern.EncodeTrustStore(r.seal.Chain, password)))
	r.write("cert.pem", testpki.PEM(r.seal.Cert))
	r.writeP12("expired.p12", r.root.Issue("Acme Old", signing.ES256, expired))
	r.writeP12("cipher.p12", r.root.Issue("Acme Mail", signing.ES256, func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageKeyAgreement }))
	for _, c := range []struct {
		flags  string
		status int
		cause  string
	}{
		{"--p12 acme.p12 --password-file wrong", 1, "acme.p12: the password does not open"},
		{"--p12 acme.p12", 1, "--password-file"},
		{"--p12 keyless.p12 --password-file pw", 2, "no private key"},
		{"--p12 expired.p12 --password-file pw", 1, "expired on"},
		{"--p12 cipher.p12 --password-file pw", 1, "does not allow signing"},
		{"--p12 cert.pem --password-file pw", 2, "PEM text"},
		{"--p12 in/1.pdf --password-file pw", 2, "not a readable PKCS#12 file"},
		{"--p12 absent.p12 --password-file pw", 2, "absent.p12: no such file"},
		{"--p12 acme.p12 --password-file pw --folder absent", 2, "mkdir -p"},
		{"--p12 acme.p12 --password-file pw --folder pw", 2, "not a folder"},
		{"--p12 acme.p12 --password-file pw --folder .", 2, "could read the keys"},
		{"--p12 acme.p12 --password-file pw --level B-T", 2, "--tsa URL"},
		{"--p12 acme.p12 --pin-file pw", 2, "--password-file"},
		{"", 2, "no key is named"},
	} {
		r.run(c.status, "worker setup --dir state "+c.flags, c.cause, "\nhint: ")
		if _, err := os.Stat(r.path("state")); err == nil {
			t.Fatalf("%s made the directory", c.flags)
		}
	}
	r.run(2, "worker serve --dir state", "has not been set up", "worker setup --dir")

	// A failed trial leaves no config behind, so other flags can follow. This authority's root is unknown.
	r.writeP12("other.p12", r.root.Issue("Acme Other", signing.ES256))
	flags := " --p12 other.p12 --password-file pw --level B-T --tsa " + testtsa.New(t).URL + "/tsa"
	r.run(1, "worker setup --dir state --listen $LISTEN"+flags, "FAILED", "no config was written")
	r.run(0, setup+"; cat state/trust.yaml", "Wrote", `name: "Acme Invoices"`)
}

func TestSetupWithATokenOfOnesOwn(t *testing.T) {
	r := newRig(t)
	token := testtoken.New(t)
	token.Import("seal", r.seal)
	flags := " --dir state --listen $LISTEN --folder in --folder out --module " + token.Module
	withToken := "SOFTHSM2_CONF=" + os.Getenv("SOFTHSM2_CONF") + " worker setup" + flags
	r.run(1, withToken+" --pin-file pw", "wrong_pin")
	// A PIN from a pipe is kept, and the service needs none of the shell's variables.
	r.run(0, "echo "+testtoken.PIN+" | "+withToken+" --pin-file /dev/stdin", "The PIN is kept in")
	r.run(0, withToken+" --pin-file "+token.PINFile, "stays as it is.\nMaking")
	r.run(0, `worker serve --dir state -- sh -ec 'enqueue sign in --to out; verify doc out; verify log --strict'`, "out/1.pdf: accepted")
}

func TestSetupAsksAtATerminal(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	if r.command("command -v script").Run() != nil {
		t.Skip("script(1) is needed for a terminal")
	}
	cmd := r.command(`exec script -qefc "worker setup --listen $LISTEN" /dev/null >screen`)
	keyboard := must.Get(cmd.StdinPipe())
	must.Succeed(t, cmd.Start())
	for _, step := range []struct {
		question string
		asked    int
		answer   string
	}{
		{"Directory", 1, "state"},
		{".pfx file", 1, "'acme.p12' "},
		{"A folder", 1, "absent"},
		{"A folder", 2, "in"},
		{"A folder", 3, ""},
		{"password of acme.p12", 1, password},
	} {
		r.await("screen", step.question, step.asked)
		must.Get(keyboard.Write([]byte(step.answer + "\n")))
	}
	if err := cmd.Wait(); err != nil {
		t.Fatalf("%v\n%s", err, r.read("screen"))
	}
	r.run(0, "cat screen state/config.yaml", "absent does not exist", "home/in\"\n")
}
