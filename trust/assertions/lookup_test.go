//go:build cgo

package assertions

import (
	"context"
	"crypto"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/p11"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtoken"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

const emailProtection = "1.3.6.1.5.5.7.3.4"

func write(path string, data []byte) string {
	must.Do(os.MkdirAll(filepath.Dir(path), 0o700))
	must.Do(os.WriteFile(path, data, 0o600))
	return path
}

func p11Kit(t *testing.T) string {
	for _, folder := range []string{"/usr/lib/*/pkcs11", "/usr/lib*/pkcs11", "/opt/homebrew/lib/pkcs11"} {
		if found := must.Get(filepath.Glob(folder + "/p11-kit-trust.so")); len(found) > 0 {
			return found[0]
		}
	}
	t.Fatal("p11-kit-trust.so is missing; install p11-kit-modules")
	return ""
}

func load(t *testing.T, text string) *trust.Policy {
	var modules Modules
	t.Cleanup(func() { must.Do(modules.Close()) })
	return must.Get(trust.Loader{OpenModule: modules.Open}.Load(t.Context(), write(filepath.Join(t.TempDir(), "trust.yaml"), []byte(text))))
}

// validate runs the pipeline on a signature that comes with no chain, and returns the code.
func judge(t *testing.T, policy *trust.Policy, id *testpki.Identity, peer string) fault.Code {
	value := must.Get(id.Signer().Sign(t.Context(), strings.NewReader("invoice")))
	report, err := (&trust.Verifier{Policy: policy}).Judge(t.Context(), &formats.Envelope{Signatures: []formats.Signature{{
		Certificate: id.Cert, Certificates: id.Chain[:1], Algorithm: id.Algorithm, Level: formats.BB,
		Check: func(_ context.Context, key crypto.PublicKey) error {
			return id.Algorithm.Verify(key, strings.NewReader("invoice"), value)
		},
	}}}, trust.Request{Peer: peer})
	if err != nil {
		return fault.CodeOf(err)
	}
	return report.Code
}

// Trust assertions specification, "Building a Certificate Chain", steps 2 to 4.
func TestP11KitAnchorsIssuersAndDistrust(t *testing.T) {
	root, webRoot := testpki.Root("Root"), testpki.Root("Web Root")
	issuing := root.Issue("Issuing", signing.ES256, testpki.AsCA)
	alice := issuing.Issue("Alice", signing.ES256)
	// Folders of one name give tokens of one label.
	system, local := filepath.Join(t.TempDir(), "store"), filepath.Join(t.TempDir(), "store")
	write(system+"/anchors/root.pem", testpki.PEM(root.Cert))
	write(local+"/issuing.pem", testpki.PEM(issuing.Cert))
	must.Get(exec.Command("openssl", "x509", "-in", write(t.TempDir()+"/web.pem", testpki.PEM(webRoot.Cert)), "-addtrust", "serverAuth", "-out", system+"/web.pem").Output())
	policy := load(t, fmt.Sprintf(`
version: 1
modules: [{path: %s, parameters: "paths='%s:%s'"}]
authorities: [{name: system, module_anchors: true}]
signers: [{name: alice, subject: "CN=Alice,O=Signmill Tests", authority: system}]
`, p11Kit(t), system, local))

	if code := judge(t, policy, alice, ""); code != "" {
		t.Errorf("under an anchor: got %s", code)
	}
	for name, id := range map[string]*testpki.Identity{
		"not on the allowlist":               issuing.Issue("Bob", signing.ES256),
		"under no anchor":                    testpki.Root("Root").Issue("Alice", signing.ES256),
		"under an anchor of another purpose": webRoot.Issue("Alice", signing.ES256),
	} {
		if code := judge(t, policy, id, ""); code != fault.UnknownSigner {
			t.Errorf("%s: got %q", name, code)
		}
	}
	write(local+"/blocklist/alice.pem", testpki.PEM(alice.Cert)) // with the module open
	if code := judge(t, policy, alice, ""); code != fault.CertificateRevoked {
		t.Errorf("distrusted: got %q", code)
	}
	if code := judge(t, policy, issuing.Issue("Alice", signing.ES256), ""); code != "" {
		t.Errorf("another serial of that issuer: got %s", code)
	}
}

// Trust assertions specification, "Building a Certificate Chain", step 1.
func TestPinnedForOnePeerAndPurpose(t *testing.T) {
	shim, tok := testtoken.NewShim(t)
	alice, bob := testpki.Root("Root").Issue("Alice", signing.ES256), testpki.Root("Root").Issue("Bob", signing.ES256)
	pool := must.Get(p11.Open(p11.Config{Module: tok.Module, URI: tok.URI}))
	defer pool.Close()
	for id, purpose := range map[*testpki.Identity]string{alice: emailProtection, bob: "1.2.3"} {
		assertion := p11.Template{pkcs11.CKA_CLASS: classAssertion, attrType: pinned, attrCertificate: id.Cert.Raw, attrPurpose: purpose, attrPeer: "a@example.com"}
		must.Get(p11.Do(t.Context(), pool, func(s *p11.Session) (any, error) { return s.API.CreateObject(s.Handle, assertion.List()) }))
	}
	policy := load(t, "version: 1\nmodules: [{path: "+shim.Module+"}]")
	for _, c := range []struct {
		id   *testpki.Identity
		peer string
		want fault.Code
	}{{alice, "a@example.com", ""}, {alice, "b@example.com", fault.UnknownSigner}, {bob, "a@example.com", fault.UnknownSigner}} {
		if code := judge(t, policy, c.id, c.peer); code != c.want {
			t.Errorf("%s as %s: got %q, want %q", c.id.Cert.Subject, c.peer, code, c.want)
		}
	}

	shim.Absent.Store(1)
	if code := judge(t, policy, alice, "a@example.com"); code != fault.TokenUnavailable {
		t.Errorf("an absent token gave %q, not an outage", code)
	}
	if _, err := new(Modules).Open(t.Context(), trust.Module{Path: shim.Module}); fault.CodeOf(err) != fault.TokenUnavailable {
		t.Errorf("a module without tokens: got %v", err)
	}
}
