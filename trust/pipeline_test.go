package trust_test

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

// reissued is a certificate that a key's holder makes for it, with no authority's help.
func reissued(id *testpki.Identity, edit testpki.Edit) *testpki.Identity {
	template := &x509.Certificate{Subject: id.Cert.Subject, NotBefore: day(-1), NotAfter: day(1)}
	edit(template)
	cert := must.Get(x509.ParseCertificate(must.Get(x509.CreateCertificate(rand.Reader, template, template, id.Key.Public(), id.Key))))
	return &testpki.Identity{Algorithm: id.Algorithm, Key: id.Key, Cert: cert, Chain: []*x509.Certificate{cert}}
}

// Hardware signing specification §7.1 and §7.2, step 2.
func TestUnknownSignerNeverReachesTheMathematics(t *testing.T) {
	root := testpki.Root("Root")
	alice, namesake := root.Issue("Alice", signing.ES256), root.Issue("Alice", signing.ES256)
	v := pinning(alice, root)
	v.Authorize = func(context.Context, trust.Query, trust.Identity) error {
		t.Error("the hook ran")
		return nil
	}
	token := formats.Timestamp{Signature: untouchable(t, by(root.Issue("TSA", signing.ES256, asTSA)))}
	doc := document(stamped(untouchable(t, by(namesake)), token))
	doc.Timestamps = []formats.Timestamp{token}
	got := expect(t, v, doc, trust.Request{}, fault.UnknownSigner).Signatures[0]
	if got.Intact != nil || got.Subject != "" || got.Step != "allowlist" {
		t.Errorf("got %+v", got)
	}
	expect(t, v, document(untouchable(t, by(root))), trust.Request{}, fault.UnknownSigner)
}

// Hardware signing specification §7.3, SPKI pinning.
func TestIdentityComesFromTheAllowlist(t *testing.T) {
	alice := testpki.Root("Root").Issue("Alice", signing.ES256)
	v := newFolder(t, nil).verifier("signers: [{name: Accounts, spki_sha256: " + pinOf(alice) + "}]")
	posing := reissued(alice, func(c *x509.Certificate) { c.Subject.CommonName = "The Director" })
	if got := expect(t, v, document(by(posing)), trust.Request{}, "").Signatures[0]; got.Subject != "Accounts" || !*got.Intact {
		t.Errorf("got %+v", got)
	}
	if got := expect(t, v, document(broken(by(alice))), trust.Request{}, fault.InvalidSignature).Signatures[0]; *got.Intact {
		t.Errorf("got %+v", got)
	}
}

type answer trust.Identity

func (a answer) Resolve(context.Context, trust.Query) ([]trust.Identity, error) {
	return []trust.Identity{trust.Identity(a)}, nil
}

// Hardware signing specification §7.2, step 3.
func TestNoPolicySkipsValidity(t *testing.T) {
	root := testpki.Root("Root")
	for code, id := range map[fault.Code]*testpki.Identity{
		fault.CertificateExpired:     root.Issue("Old", signing.ES256, valid(-9, -1)),
		fault.CertificateNotYetValid: root.Issue("New", signing.ES256, valid(1, 9)),
	} {
		for _, policy := range []*trust.Policy{trust.Pin(id.Cert), trust.AllowAny(), trust.New(answer{Subject: "x", Key: id.Key.Public()})} {
			expect(t, trust.Verifier{Policy: policy}, document(untouchable(t, by(id))), trust.Request{}, code)
		}
		// Nor does the key's holder escape by writing a certificate with better dates.
		expect(t, pinning(id), document(untouchable(t, by(reissued(id, valid(-1, 1))))), trust.Request{}, code)
	}
}

// Hardware signing specification §3.1 and §7.2, step 3.
func TestAlgorithms(t *testing.T) {
	alice := testpki.Root("Root").Issue("Alice", signing.ES256)
	for algorithm, code := range map[signing.Algorithm]fault.Code{
		"none": fault.DisallowedAlgorithm, "ECDSA-SHA1": fault.DisallowedAlgorithm, signing.PS256: fault.CertificateMismatch,
	} {
		sig := untouchable(t, by(alice))
		sig.Algorithm = algorithm
		expect(t, pinning(alice), document(sig), trust.Request{}, code)
	}
	expect(t, pinning(alice), document(formats.Signature{Algorithm: "none"}), trust.Request{}, fault.DisallowedAlgorithm)

	narrow := newFolder(t, nil).verifier("algorithms: [PS256]\nsigners: [{name: A, spki_sha256: " + pinOf(alice) + "}]")
	expect(t, narrow, document(untouchable(t, by(alice))), trust.Request{}, fault.DisallowedAlgorithm)

	weak := trust.New(answer{Key: must.Get(rsa.GenerateKey(rand.Reader, 1024)).Public()})
	expect(t, trust.Verifier{Policy: weak}, document(untouchable(t, formats.Signature{Algorithm: signing.RS256})), trust.Request{}, fault.DisallowedAlgorithm)
}

// Hardware signing specification §7.2, step 4.
func TestAuthorizationComesBeforeTheMathematics(t *testing.T) {
	alice := testpki.Root("Root").Issue("Alice", signing.ES256)
	f := newFolder(t, map[string]*testpki.Identity{"alice": alice})
	v := f.verifier(`signers:
- {name: Invoicing, certificate: alice.pem, purposes: [invoices], formats: [pades], tenants: [acme], environments: [prod]}
- {name: Payroll, certificate: alice.pem, purposes: [payslips]}`)
	allowed := trust.Request{Purpose: "invoices", Tenant: "acme", Environment: "prod"}
	expect(t, v, document(by(alice)), allowed, "")
	if got := expect(t, v, document(by(alice)), trust.Request{Purpose: "payslips"}, "").Signatures[0].Subject; got != "Payroll" {
		t.Errorf("the signer is %q", got)
	}
	refused := document(untouchable(t, by(alice)))
	for _, req := range []trust.Request{
		{},
		{Purpose: "contracts", Tenant: "acme", Environment: "prod"},
		{Purpose: "invoices", Tenant: "globex", Environment: "prod"},
		{Purpose: "invoices", Tenant: "acme"},
	} {
		expect(t, v, refused, req, fault.UntrustedSigner)
	}
	expect(t, v, &formats.Envelope{Format: "jws", Signatures: refused.Signatures}, allowed, fault.UntrustedSigner)

	v.Authorize = func(_ context.Context, q trust.Query, signer trust.Identity) error {
		return errors.New(signer.Subject + " is away from " + q.Tenant)
	}
	if got := expect(t, v, refused, allowed, fault.UntrustedSigner).Message; got != "Invoicing is away from acme" {
		t.Errorf("got %q", got)
	}
}

// Hardware signing specification §7.3, test model.
func TestAllowAnyNeverAccepts(t *testing.T) {
	alice := testpki.Root("Root").Issue("Alice", signing.ES256)
	for _, policy := range []*trust.Policy{trust.AllowAny(), must.Get(newFolder(t, nil).load("allow_any: true"))} {
		v := trust.Verifier{Policy: policy}
		report := must.Get(v.Judge(t.Context(), document(by(alice)), trust.Request{}))
		if !policy.AllowsAny() || report.Verdict != trust.Indeterminate || report.Err() == nil || !*report.Signatures[0].Intact {
			t.Errorf("got %+v", report)
		}
		expect(t, v, document(broken(by(alice))), trust.Request{}, fault.InvalidSignature)
	}
}

func TestSeveralSignatures(t *testing.T) {
	root := testpki.Root("Root")
	alice, bob, stranger := root.Issue("Alice", signing.ES256), root.Issue("Bob", signing.EdDSA), root.Issue("Stranger", signing.ES256)
	counter := func(sig formats.Signature) formats.Signature {
		sig.Countersigns = true
		return sig
	}
	covering := func(code fault.Code) formats.Signature {
		sig := by(alice)
		sig.Coverage = func(context.Context) ([]string, error) { return nil, fault.New(code, "page 1") }
		return sig
	}
	lapsed := by(alice)
	lapsed.Expires = day(-1)
	for name, c := range map[string]struct {
		doc  *formats.Envelope
		code fault.Code
	}{
		"none":                     {document(), fault.NoSignature},
		"both known":               {document(by(alice), by(bob)), ""},
		"one unknown":              {document(by(alice), by(stranger)), fault.UnknownSigner},
		"one broken":               {document(broken(by(alice)), by(bob)), fault.InvalidSignature},
		"one unreadable":           {document(by(bob), formats.Signature{Err: errors.New("cut short")}), fault.MalformedDocument},
		"changed before the last":  {document(covering(fault.ModifiedAfterSigning), by(bob)), fault.ModifiedAfterSigning},
		"only a part":              {document(covering(fault.UnsignedContent)), fault.UnsignedContent},
		"lapsed":                   {document(lapsed), fault.SignatureExpired},
		"unknown countersigner":    {document(by(alice), counter(untouchable(t, by(stranger)))), ""},
		"broken countersignature":  {document(by(alice), counter(broken(by(bob)))), fault.InvalidSignature},
		"only a countersignature":  {document(counter(by(bob))), fault.NoSignature},
		"countersigned a stranger": {document(by(stranger), counter(by(bob))), fault.UnknownSigner},
	} {
		t.Run(name, func(t *testing.T) {
			if got := expect(t, pinning(alice, bob), c.doc, trust.Request{}, c.code); len(got.Signatures) != len(c.doc.Signatures) {
				t.Errorf("the report lists %d signatures", len(got.Signatures))
			}
		})
	}
}

func TestAnOutageIsNoVerdict(t *testing.T) {
	alice := testpki.Root("Root").Issue("Alice", signing.ES256)
	v := pinning(alice)
	for _, outage := range []error{fault.New(fault.StoreUnavailable, "down"), fault.New(fault.SourceChanged, "replaced"), context.Canceled} {
		inCheck, inCoverage := by(alice), by(alice)
		inCheck.Check = func(context.Context, crypto.PublicKey) error { return outage }
		inCoverage.Coverage = func(context.Context) ([]string, error) { return nil, outage }
		for _, doc := range []*formats.Envelope{nil, document(inCheck), document(inCoverage), document(stamped(by(alice), formats.Timestamp{Signature: inCheck}))} {
			parse := func(context.Context, formats.Source, formats.ParseOptions) (*formats.Envelope, error) {
				if doc == nil {
					return nil, outage
				}
				return doc, nil
			}
			if report, err := v.Verify(t.Context(), parse, nil, formats.ParseOptions{}, trust.Request{}); report != nil || !errors.Is(err, outage) {
				t.Errorf("%v gave %+v, %v", outage, report, err)
			}
		}
	}
}

func TestAnUnreadableFileIsRejected(t *testing.T) {
	v := trust.Verifier{Policy: trust.AllowAny()}
	parse := func(context.Context, formats.Source, formats.ParseOptions) (*formats.Envelope, error) {
		return nil, fault.New(fault.PasswordRequired, "locked")
	}
	got := must.Get(json.Marshal(must.Get(v.Verify(t.Context(), parse, strings.NewReader(""), formats.ParseOptions{}, trust.Request{}))))
	if want := `{"file":"","verdict":"rejected","code":"password_required","message":"locked","signatures":[]}`; string(got) != want {
		t.Errorf("got %s", got)
	}
}

func TestASignatureMustReadThePayloadThatItIsGiven(t *testing.T) {
	alice := testpki.Root("Root").Issue("Alice", signing.ES256)
	v := pinning(alice)
	enveloped := func(context.Context, formats.Source, formats.ParseOptions) (*formats.Envelope, error) {
		return document(by(alice)), nil
	}
	got := must.Get(v.Verify(t.Context(), enveloped, nil, formats.ParseOptions{Payload: strings.NewReader("a forgery")}, trust.Request{}))
	if got.Verdict != trust.Rejected || got.Code != fault.UnsignedContent {
		t.Errorf("got %+v", got)
	}
}
