package trust_test

import (
	"encoding/base64"
	"encoding/hex"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/jws"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

func TestBadTrustFiles(t *testing.T) {
	h := newHierarchy()
	f := newFolder(t, map[string]*testpki.Identity{"root": h.root, "key": h.key})
	f.write("two.pem", testpki.PEM(h.key.Cert, newHierarchy().key.Cert))
	const signers = "signers: [{name: A, certificate: key.pem}]\n"
	for yaml, says := range map[string]string{
		"singers: []":                       "unknown key singers",
		"signers: [{certificate: key.pem}]": "signers[0]: name is missing",
		"signers: [~]":                      "line 2: a value is blank",
		"signers: [{name: A, certificate: key.pem, purposes: }]":    "a value is blank",
		"signers: [{name: A, certificate: key.pem, authority: ''}]": "a value is blank",
		"signers: [{name: A}]":                                                                               "exactly one of",
		"signers: [{name: A, spki_sha256: abc}]":                                                             "not a SHA-256",
		"signers: [{name: A, certificate: absent.pem}]":                                                      "absent.pem",
		"signers: [{name: A, certificate: two.pem}]":                                                         "not one chain",
		"signers: [{name: A, subject: CN=A}]":                                                                "needs an authority",
		"signers: [{name: A, subject: CN=A, authority: x}]":                                                  `no authority is named "x"`,
		"signers: [{name: A, certificate: key.pem, purposes: []}]":                                           "empty list",
		"signers: [{name: A, certificate: key.pem, formats: [pdf]}]":                                         `"pdf" is not a format`,
		"authorities: [{name: a, active_roots: [{certificate: root.pem}]}]":                                  "a chain alone is never trusted",
		"signers: [{name: A, scoped: true, authority: a}]\nauthorities: [{name: a}]":                         "every scope",
		signers + "allow_any: true":                                                                          "allow_any stands beside",
		signers + "algorithms: [none]":                                                                       `"none" cannot be allowed`,
		signers + "authorities: [{name: a}, {name: a}]":                                                      "a name of its own",
		signers + "authorities: [{name: a, module_anchors: true}]":                                           "no module",
		signers + "authorities: [{name: a, deprecated_roots: [{certificate: root.pem}]}]":                    "needs until",
		signers + "authorities: [{name: a, deprecated_roots: [{certificate: root.pem, until: 01/02/2030}]}]": "such as 2030-01-31",
		signers + "authorities: [{name: a, revocations: {max_age: 1h}}]":                                     "file is missing",
		"modules: [{path: trust.so}]":                                                                        "cannot load PKCS#11",
		"modules: [{path: trust.so, purpose: invoices}]":                                                     `purpose "invoices"`,
	} {
		if _, err := f.load(yaml); fault.CodeOf(err) != fault.InvalidConfig || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: got %v, want %q", yaml, err, says)
		}
	}
	for text, code := range map[string]fault.Code{"": fault.InvalidConfig, signers: fault.InvalidConfig, "version: 2\nnovelty: 1": fault.NewerFormat} {
		if _, err := trust.Load(f.write("other.yaml", []byte(text))); fault.CodeOf(err) != code {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestAVersionWithAFractionLoadsWithAWarning(t *testing.T) {
	alice := testpki.Root("Root").Issue("Alice", signing.ES256)
	f := newFolder(t, map[string]*testpki.Identity{"alice": alice})
	for version, want := range map[string]string{
		"1":   "",
		"1.0": "",
		"1.5": "the trust file's version must be a whole number, and 1.5 is read as 1",
	} {
		file := f.write("trust.yaml", []byte("version: "+version+"\nsigners: [{name: A, certificate: alice.pem}]"))
		report := expect(t, trust.Verifier{Policy: must.Get(trust.Load(file))}, document(by(alice)), trust.Request{}, "")
		if got := strings.Join(report.Warnings, "; "); got != want {
			t.Errorf("version %s: got the warnings %q", version, got)
		}
	}
}

func TestPinsAsToolsPrintThem(t *testing.T) {
	alice := testpki.Root("Root").Issue("Alice", signing.ES256)
	pin := pinOf(alice)
	colons := strings.TrimSuffix(regexp.MustCompile("..").ReplaceAllString(strings.ToUpper(pin), "$0:"), ":")
	for _, spelling := range []string{colons, "sha256:" + pin, base64.StdEncoding.EncodeToString(must.Get(hex.DecodeString(pin)))} {
		expect(t, newFolder(t, nil).verifier(`signers: [{name: A, spki_sha256: "`+spelling+`"}]`), document(by(alice)), trust.Request{}, "")
	}
}

// Hardware signing specification §8.3: time of check and time of use, and a swapped CA bundle.
func TestAPolicyIsASnapshot(t *testing.T) {
	root := testpki.Root("Root")
	alice, bob := root.Issue("Alice", signing.ES256), root.Issue("Bob", signing.ES256)
	f := newFolder(t, map[string]*testpki.Identity{"signer": alice})
	const yaml = "signers: [{name: A, certificate: signer.pem}]"
	before := f.verifier(yaml)
	if again := f.verifier(yaml); again.Policy.Digest() != before.Policy.Digest() {
		t.Error("the same files have another digest")
	}
	f.write("signer.pem", testpki.PEM(bob.Cert))
	after := f.verifier(yaml)
	if got := expect(t, before, document(by(alice)), trust.Request{}, "").Policy; got != before.Policy.Digest() || got == after.Policy.Digest() {
		t.Errorf("the report has digest %s", got)
	}
	expect(t, after, document(by(alice)), trust.Request{}, fault.UnknownSigner)
}

func TestFrozenTrustFileAndState(t *testing.T) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("testdata/v1")); err != nil {
		t.Fatal(err)
	}
	state := trust.DirState(filepath.Join(dir, "state"))
	v := trust.Verifier{Policy: must.Get(trust.Load(filepath.Join(dir, "trust.yaml"))), State: state}
	if got := v.Policy.Digest(); got != "b048fd331f20d02284ff2ee33dfd820404be4e75ed9158bdc3546f8d635670a7" {
		t.Errorf("the digest is %s", got)
	}
	if got := must.Get(state.Advance(t.Context(), "pack/acme/prod/prices", 1)); got != 12 {
		t.Errorf("the state holds version %d", got)
	}
	req := trust.Request{Tenant: "acme", Environment: "prod", At: time.Date(2026, 6, 2, 0, 0, 0, 0, time.UTC)}
	for name, code := range map[string]fault.Code{"good.jws": "", "revoked.jws": fault.CertificateRevoked} {
		src := strings.NewReader(string(must.Get(os.ReadFile(filepath.Join(dir, name)))))
		expect(t, v, must.Get(jws.Parse(t.Context(), src, formats.ParseOptions{Payload: strings.NewReader("invoice")})), req, code)
	}
}

func TestDirStateKeepsTheHighestOfMany(t *testing.T) {
	dir := t.TempDir()
	var group sync.WaitGroup
	for version := range int64(20) {
		group.Go(func() {
			if got, err := trust.DirState(dir).Advance(t.Context(), "../key", version); err != nil || got < version {
				t.Errorf("version %d gave %d, %v", version, got, err)
			}
		})
	}
	group.Wait()
	if got := must.Get(trust.DirState(dir).Advance(t.Context(), "../key", 3)); got != 19 {
		t.Errorf("got %d", got)
	}
	folder(must.Get(filepath.Glob(dir + "/*"))[0]).write("v2-20", nil)
	if _, err := trust.DirState(dir).Advance(t.Context(), "../key", 3); fault.CodeOf(err) != fault.NewerFormat {
		t.Errorf("got %v", err)
	}
}
