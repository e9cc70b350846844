package trust_test

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/revlist"
	"github.com/signmill/signmill/internal/pki/scope"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

func scoped(tenant, environment string, artifacts ...string) testpki.Edit {
	return func(c *x509.Certificate) {
		c.URIs = []*url.URL{scope.Scope{Tenant: tenant, Environment: environment, Artifacts: artifacts}.URI()}
	}
}

var acmeProd = trust.Request{Tenant: "acme", Environment: "prod"}

// hierarchy is a root, an intermediate and a scoped signing key.
type hierarchy struct{ root, release, key *testpki.Identity }

func newHierarchy() hierarchy {
	root := testpki.Root("Root", valid(-100, 900))
	release := root.Issue("Release", signing.ES256, testpki.AsCA, valid(-100, 400))
	return hierarchy{root, release, release.Issue("Key", signing.EdDSA, scoped("acme", "prod", "pades", "pack"), valid(-100, 30))}
}

// acme is a trust file with one authority, which has these further keys.
func acme(keys string) string {
	return "signers: [{name: Releases, authority: acme, scoped: true}]\nauthorities: [{name: acme, tenant: acme, environment: prod, " + keys + "}]"
}

// Hardware signing specification §7.1, §7.3 and §10: a chain and an allowlist, never a chain alone.
func TestChainNeedsTheAllowlist(t *testing.T) {
	h := newHierarchy()
	alice, bob, colleague := h.release.Issue("Alice", signing.ES256), h.release.Issue("Bob", signing.ES256), h.release.Issue("Carol", signing.ES256)
	f := newFolder(t, map[string]*testpki.Identity{"root": h.root, "release": h.release})
	file := `signers:
- {name: Alice, authority: gov, subject: "cn=Alice, O=Signmill Tests"}
- {name: Bob, authority: gov, spki_sha256: ` + pinOf(bob) + `}
authorities: [{name: gov, active_roots: [{certificate: root.pem}]%s}]`
	v := f.verifier(fmt.Sprintf(file, ""))
	expect(t, v, document(by(alice)), trust.Request{}, "")
	expect(t, v, document(by(bob)), trust.Request{}, "")

	narrow := h.root.Issue("Narrow", signing.ES256, testpki.AsCA, func(c *x509.Certificate) { c.MaxPathLenZero = true })
	for name, c := range map[string]struct {
		signer *testpki.Identity
		code   fault.Code
	}{
		"certified but not listed":   {colleague, fault.UnknownSigner},
		"under a root's namesake":    {newHierarchy().release.Issue("Alice", signing.ES256), fault.UnknownSigner},
		"listed key, own chain":      {reissued(bob, valid(-1, 1)), fault.UnknownSigner},
		"issued by a mere signer":    {colleague.Issue("Alice", signing.ES256), fault.UnknownSigner},
		"chain longer than its path": {narrow.Issue("Below", signing.ES256, testpki.AsCA).Issue("Alice", signing.ES256), fault.UntrustedSigner},
		"key for encryption":         {h.release.Issue("Alice", signing.ES256, func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageKeyAgreement }), fault.UntrustedSigner},
		"unknown critical extension": {h.release.Issue("Alice", signing.ES256, func(c *x509.Certificate) {
			c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 999, 1}, Critical: true, Value: asn1.NullBytes}}
		}), fault.UntrustedSigner},
	} {
		t.Run(name, func(t *testing.T) { expect(t, v, document(untouchable(t, by(c.signer))), trust.Request{}, c.code) })
	}

	alone := by(alice)
	alone.Certificates = nil
	expect(t, v, document(alone), trust.Request{}, fault.UnknownSigner)
	expect(t, f.verifier(fmt.Sprintf(file, ", intermediates: [release.pem]")), document(alone), trust.Request{}, "")
}

// Key management specification, "Trust Root", "Pins" and "When signatures are present" 1 to 3.
func TestRootsArePinnedAndEveryWindowIsEnforced(t *testing.T) {
	h := newHierarchy()
	v := newFolder(t, nil).verifier(acme("active_roots: [{spki_sha256: " + pinOf(h.root) + "}]"))
	expect(t, v, document(by(h.key)), acmeProd, "")
	expect(t, v, document(broken(by(h.key))), acmeProd, fault.InvalidSignature)
	expect(t, v, document(by(newHierarchy().key)), acmeProd, fault.UnknownSigner)

	inScope := scoped("acme", "prod", "pades")
	expect(t, v, document(by(h.release.Issue("Old", signing.ES256, inScope, valid(-9, -1)))), acmeProd, fault.CertificateExpired)
	lapsed := h.root.Issue("Last Quarter", signing.ES256, testpki.AsCA, valid(-90, -1))
	if got := expect(t, v, document(by(lapsed.Issue("Key", signing.ES256, inScope))), acmeProd, fault.CertificateExpired); !strings.Contains(got.Message, "Last Quarter") {
		t.Errorf("the message names another certificate: %s", got.Message)
	}

	// Anyone can wrap an expired root's public key in a certificate with better dates.
	old := testpki.Root("Old Root", valid(-90, -1))
	template := *old.Cert
	template.NotAfter, template.PublicKey = day(9), nil
	wrapped := must.Get(x509.ParseCertificate(must.Get(x509.CreateCertificate(rand.Reader, &template, &template, old.Key.Public(), h.root.Key))))
	sig := by(old.Issue("Key", signing.ES256, inScope))
	v = newFolder(t, nil).verifier(acme("active_roots: [{spki_sha256: " + pinOf(old) + "}]"))
	expect(t, v, document(sig), acmeProd, fault.CertificateExpired)
	sig.Certificates = []*x509.Certificate{wrapped}
	expect(t, v, document(sig), acmeProd, fault.UnknownSigner)
}

// Key management specification, "Artifact Signing Key" and "Trust models".
func TestScopesAndTenants(t *testing.T) {
	h, other := newHierarchy(), newHierarchy()
	v := newFolder(t, map[string]*testpki.Identity{"acme": h.root, "globex": other.root}).verifier(`
signers: [{name: Acme, authority: acme, scoped: true}, {name: Globex, authority: globex, scoped: true}]
authorities:
- {name: acme, tenant: acme, active_roots: [{certificate: acme.pem}]}
- {name: globex, tenant: globex, active_roots: [{certificate: globex.pem}]}`)
	for name, signer := range map[string]*testpki.Identity{
		"other tenant":        h.release.Issue("Key", signing.ES256, scoped("globex", "prod", "pades")),
		"other environment":   h.release.Issue("Key", signing.ES256, scoped("acme", "dev", "pades")),
		"other type":          h.release.Issue("Key", signing.ES256, scoped("acme", "prod", "jws")),
		"incomplete scope":    h.release.Issue("Key", signing.ES256, scoped("acme", "prod")),
		"other tenant's root": other.key,
	} {
		t.Run(name, func(t *testing.T) {
			expect(t, v, document(untouchable(t, by(signer))), acmeProd, fault.UntrustedSigner)
		})
	}
	expect(t, v, document(by(h.release.Issue("Unscoped", signing.ES256))), acmeProd, fault.UnknownSigner)
	expect(t, v, document(by(h.key)), acmeProd, "")
	expect(t, v, document(by(h.key)), trust.Request{}, fault.UntrustedSigner)

	// What a manifest declares stands in for the request, and must agree with it and the scope.
	expect(t, v, pack(h.key, 1), trust.Request{}, "")
	expect(t, pinning(h.key), pack(h.key, 1), trust.Request{Environment: "dev"}, fault.UntrustedSigner)
	foreign := pack(h.key, 1)
	foreign.Artifact.Tenant = "globex"
	expect(t, pinning(h.key), foreign, trust.Request{}, fault.UntrustedSigner)
	// A partner's scope says nothing about our own tenants.
	expect(t, pinning(h.key), document(by(h.key)), trust.Request{Tenant: "initech"}, "")
}

// Key management specification, "Pin sets" and "Planned rotation".
func TestRotation(t *testing.T) {
	old, next := newHierarchy(), newHierarchy()
	f := newFolder(t, map[string]*testpki.Identity{"old": old.root, "next": next.root, "key": old.key})
	both := f.verifier(acme("active_roots: [{certificate: old.pem}, {certificate: next.pem}]"))
	expect(t, both, document(by(old.key), by(next.key)), acmeProd, "")
	secondRelease := old.root.Issue("Release", signing.ES256, testpki.AsCA)
	expect(t, both, document(by(secondRelease.Issue("Key", signing.ES256, scoped("acme", "prod", "pades")))), acmeProd, "")

	grace := f.verifier(acme("active_roots: [{certificate: next.pem}], deprecated_roots: [{certificate: old.pem, until: " + day(5).Format(time.DateOnly) + "}]"))
	if got := expect(t, grace, document(by(old.key)), acmeProd, "").Signatures[0]; len(got.Warnings) != 1 || got.KeyID != pinOf(old.key) {
		t.Errorf("got %+v", got)
	}
	later := trust.Request{Tenant: "acme", Environment: "prod", At: day(7), Claimed: true}
	backdated := by(old.key)
	backdated.ClaimedTime = day(0)
	expect(t, grace, document(backdated), later, fault.UntrustedSigner)
	expect(t, grace, document(by(next.key)), later, "")

	blocked := f.verifier(acme("active_roots: [{certificate: old.pem}], blocked_roots: [{spki_sha256: " + pinOf(old.root) + "}]"))
	expect(t, blocked, document(by(old.key)), acmeProd, fault.UntrustedSigner)
	pinned := f.verifier("signers: [{name: Key, certificate: key.pem}]\nauthorities: [{name: a, blocked_roots: [{certificate: old.pem}]}]")
	expect(t, pinned, document(by(old.key)), acmeProd, fault.UntrustedSigner)
}

func (f folder) publish(issuer *testpki.Identity, issued time.Time, revoked ...revlist.Entry) {
	list := revlist.List{Tenant: "acme", Environment: "prod", IssuedAt: issued, NextUpdate: issued.AddDate(0, 0, 7), Revoked: revoked}
	f.write("revocations.json", must.Get(revlist.Sign(context.Background(), list, issuer.Key, issuer.Chain)))
}

func revoke(id *testpki.Identity, at time.Time) revlist.Entry {
	return revlist.Entry{KeyID: pinOf(id), Reason: "keyCompromise", EffectiveAt: at}
}

const withList = "active_roots: [{certificate: root.pem}], revocations: {file: revocations.json%s}"

// Key management specification, "Revocation", "Emergency rotation" and "When signatures are present" 4.
func TestRevocationList(t *testing.T) {
	h := newHierarchy()
	tsa := h.root.Issue("TSA", signing.ES256, asTSA, valid(-100, 100))
	backdated := by(h.key)
	backdated.ClaimedTime = day(-9)
	for name, c := range map[string]struct {
		entry revlist.Entry
		sig   formats.Signature
		code  fault.Code
	}{
		"another key":            {revoke(newHierarchy().key, day(-5)), by(h.key), ""},
		"the key":                {revoke(h.key, day(-5)), by(h.key), fault.CertificateRevoked},
		"its intermediate":       {revoke(h.release, day(-5)), by(h.key), fault.CertificateRevoked},
		"not yet in effect":      {revoke(h.key, day(5)), by(h.key), ""},
		"claimed to be earlier":  {revoke(h.key, day(-5)), backdated, fault.CertificateRevoked},
		"proven to be earlier":   {revoke(h.key, day(-5)), stamped(by(h.key), stamp(tsa, day(-9), false)), ""},
		"timestamped afterwards": {revoke(h.key, day(-5)), stamped(by(h.key), stamp(tsa, day(-2), false)), fault.CertificateRevoked},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFolder(t, map[string]*testpki.Identity{"root": h.root})
			f.publish(h.root, day(-1), c.entry)
			file := "timestamp_authorities: [root.pem]\n" + acme(fmt.Sprintf(withList, ""))
			req := trust.Request{Tenant: "acme", Environment: "prod", Claimed: true}
			expect(t, f.verifier(file), document(c.sig), req, c.code)
			// Revocation beats a pin too.
			expect(t, f.verifier(strings.Replace(file, "authority: acme, scoped: true", "spki_sha256: "+pinOf(h.key), 1)), document(c.sig), trust.Request{}, c.code)
		})
	}
}

// Key management specification, "Revocation": clients consult the latest list, and fail closed.
func TestRevocationListFailsClosed(t *testing.T) {
	h := newHierarchy()
	f := newFolder(t, map[string]*testpki.Identity{"root": h.root})
	path := filepath.Join(string(f), "revocations.json")
	step := func(options string, code fault.Code, says string) {
		t.Helper()
		if got := expect(t, f.verifier(acme(fmt.Sprintf(withList, options))), document(by(h.key)), acmeProd, code); !strings.Contains(got.Message, says) {
			t.Errorf("%q does not say %q", got.Message, says)
		}
	}
	step("", fault.RevocationUnknown, "missing")
	step(", optional: true", "", "")
	f.publish(h.release, day(-8))
	step("", fault.RevocationUnknown, "stale")
	f.publish(h.root.Issue("Last Quarter", signing.ES256, testpki.AsCA, valid(-90, -1)), day(-2))
	step("", fault.RevocationUnknown, "stale")
	f.publish(h.release, day(3))
	step("", fault.RevocationUnknown, "future")
	f.publish(newHierarchy().release, day(-1))
	step(", optional: true", fault.RevocationUnknown, "not trusted")
	f.publish(h.release, day(-1), revoke(h.release, day(-3)))
	step("", fault.RevocationUnknown, "its own signer")
	f.write("revocations.json", must.Get(revlist.Sign(t.Context(), revlist.List{Tenant: "globex", IssuedAt: day(-1), NextUpdate: day(1)}, h.root.Key, h.root.Chain)))
	step("", fault.RevocationUnknown, `for tenant "globex"`)
	f.publish(h.release, day(-2), revoke(h.key, day(-3)))
	f.write("revocations.json", []byte(strings.Replace(string(must.Get(os.ReadFile(path))), pinOf(h.key), pinOf(h.root), 1)))
	step("", fault.RevocationUnknown, "was changed")

	f.publish(h.release, day(-2))
	step(", max_age: 24h", fault.RevocationUnknown, "stale")
	step("", "", "")
	f.publish(h.release, day(-3))
	step("", fault.RolledBack, "already seen")
	if err := os.Remove(path); err != nil {
		t.Fatal(err)
	}
	step(", optional: true", fault.RolledBack, "already seen")
}

func pack(signer *testpki.Identity, version int64) *formats.Envelope {
	return &formats.Envelope{
		Format: "pack", Signatures: []formats.Signature{by(signer)},
		Artifact: formats.Artifact{Tenant: "acme", Environment: "prod", Series: "prices", Version: version},
	}
}

// Key management specification, "Minimum security acceptance criteria" 5.
func TestRollback(t *testing.T) {
	h := newHierarchy()
	next := h.release.Issue("Key", signing.ES256) // the same signer, after a rotation
	v := pinning(h.key, next)
	if got := expect(t, v, pack(h.key, 7), trust.Request{}, ""); len(got.Warnings) != 1 {
		t.Errorf("no warning that there is no state: %q", got.Warnings)
	}
	v.State = trust.DirState(t.TempDir())
	forged := pack(h.key, 99)
	forged.Signatures[0] = broken(forged.Signatures[0])
	expect(t, v, forged, trust.Request{}, fault.InvalidSignature)
	expect(t, v, pack(next, 10), trust.Request{}, "")
	expect(t, v, pack(next, 10), trust.Request{}, "")
	expect(t, v, pack(h.key, 9), trust.Request{}, fault.RolledBack)
	other := pack(h.key, 1)
	other.Artifact.Series = "rules"
	expect(t, v, other, trust.Request{}, "")

	v.State = trust.DirState(newFolder(t, nil).write("not a folder", nil))
	if report, err := v.Judge(t.Context(), pack(next, 11), trust.Request{}); err == nil {
		t.Errorf("a broken state gave %+v", report)
	}
}
