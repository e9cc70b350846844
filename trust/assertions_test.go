package trust_test

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"slices"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/trust"
)

const (
	email = "1.3.6.1.5.5.7.3.4"
	clock = "1.3.6.1.5.5.7.3.8"
)

type assertion struct {
	kind          string
	id            *testpki.Identity
	purpose, peer string
}

// store answers look-ups from a table. The command's tests use real modules.
type store struct {
	assertions []assertion
	issuers    []*x509.Certificate
	err        error
}

func (s store) has(kind string, cert *x509.Certificate, purpose, peer string) (bool, error) {
	return slices.ContainsFunc(s.assertions, func(a assertion) bool {
		return a.kind == kind && a.id.Cert.Equal(cert) && a.purpose == purpose && a.peer == peer
	}), s.err
}

func (s store) Pinned(_ context.Context, cert *x509.Certificate, purpose, peer string) (bool, error) {
	return s.has("pinned", cert, purpose, peer)
}

func (s store) Anchored(_ context.Context, cert *x509.Certificate, purpose string) (bool, error) {
	return s.has("anchored", cert, purpose, "")
}

func (s store) Distrusted(_ context.Context, cert *x509.Certificate, purpose string) (bool, error) {
	return s.has("distrusted", cert, purpose, "")
}

func (s store) Issuers(_ context.Context, cert *x509.Certificate) ([]*x509.Certificate, error) {
	return slices.DeleteFunc(slices.Clone(s.issuers), func(c *x509.Certificate) bool { return !bytes.Equal(c.RawSubject, cert.RawIssuer) }), s.err
}

func (s store) verifier(t *testing.T, signers string) trust.Verifier {
	loader := trust.Loader{OpenModule: func(context.Context, trust.Module) (trust.Assertions, error) { return s, nil }}
	path := newFolder(t, nil).write("trust.yaml", []byte("version: 1\nmodules: [{path: trust.so}]\nauthorities: [{name: system, module_anchors: true}]\nsigners: ["+signers+"]"))
	return trust.Verifier{Policy: must.Get(loader.Load(t.Context(), path))}
}

// Trust assertions specification, "Building a Certificate Chain", "Level of Trust" and "Common
// Trust Assertion Object Attributes".
func TestAssertions(t *testing.T) {
	h := newHierarchy()
	const listed = `{name: Key, authority: system, subject: "CN=Key,O=Signmill Tests"}`
	pin := "{name: Key, spki_sha256: " + pinOf(h.key) + "}"
	anchor := assertion{"anchored", h.root, email, ""}
	pinned := assertion{"pinned", h.key, email, "billing@example.com"}
	distrust := func(id *testpki.Identity) assertion { return assertion{"distrusted", id, email, ""} }
	for name, c := range map[string]struct {
		assertions    []assertion
		signers, peer string
		code          fault.Code
	}{
		"1: pinned for the peer":             {[]assertion{pinned}, "", "billing@example.com", ""},
		"1: pinned for another peer":         {[]assertion{pinned}, "", "sales@example.com", fault.UnknownSigner},
		"1: pinned, and no peer is named":    {[]assertion{pinned}, "", "", fault.UnknownSigner},
		"2: issuers are looked up":           {[]assertion{anchor}, listed, "", ""},
		"2: a stored issuer is no anchor":    {nil, listed, "", fault.UnknownSigner},
		"3: the endpoint is no anchor":       {[]assertion{{"anchored", h.key, email, ""}}, listed, "", fault.UnknownSigner},
		"3: the chain ends at its anchor":    {[]assertion{{"anchored", h.release, email, ""}, distrust(h.root)}, listed, "", ""},
		"3: an anchor needs the allowlist":   {[]assertion{anchor}, "", "", fault.UnknownSigner},
		"4: endpoint distrusted":             {[]assertion{anchor, distrust(h.key)}, listed, "", fault.CertificateRevoked},
		"4: intermediate distrusted":         {[]assertion{anchor, distrust(h.release)}, listed, "", fault.CertificateRevoked},
		"4: anchor distrusted":               {[]assertion{anchor, distrust(h.root)}, listed, "", fault.CertificateRevoked},
		"distrust beats a pinned assertion":  {[]assertion{pinned, distrust(h.key)}, "", "billing@example.com", fault.CertificateRevoked},
		"distrust beats a key's pin":         {[]assertion{distrust(h.release)}, pin, "", fault.CertificateRevoked},
		"anchored for another purpose":       {[]assertion{{"anchored", h.root, clock, ""}}, listed, "", fault.UnknownSigner},
		"an unknown purpose is not negative": {[]assertion{anchor, {"distrusted", h.key, "2.999", ""}}, listed, "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			sig := by(h.key)
			sig.Certificates = nil
			if c.code != "" {
				sig = untouchable(t, sig)
			}
			expect(t, store{c.assertions, h.release.Chain, nil}.verifier(t, c.signers), document(sig), trust.Request{Peer: c.peer}, c.code)
		})
	}

	// Step 5: the chain is still validated.
	expect(t, store{[]assertion{anchor}, nil, nil}.verifier(t, listed), document(by(h.key)), trust.Request{At: day(40)}, fault.CertificateExpired)

	silent := store{err: errors.New("device error")}.verifier(t, pin)
	if report, err := silent.Judge(t.Context(), document(by(h.key)), trust.Request{}); fault.CodeOf(err).Class() != fault.Outage {
		t.Errorf("a silent module gave %+v, %v", report, err)
	}
}

// Trust assertions specification, "Predefined Purposes".
func TestAnchorsForTimeStamping(t *testing.T) {
	a := newArchive()
	pin := "{name: Alice, spki_sha256: " + pinOf(a.signer) + "}"
	doc := document(stamped(by(a.signer), stamp(a.current, day(-850), false)))
	anchor := assertion{"anchored", a.root, clock, ""}
	expect(t, store{assertions: []assertion{anchor}}.verifier(t, pin), doc, trust.Request{}, "")
	expect(t, store{assertions: []assertion{{"anchored", a.root, email, ""}}}.verifier(t, pin), doc, trust.Request{}, fault.CertificateExpired)
	expect(t, store{assertions: []assertion{anchor, {"distrusted", a.current, clock, ""}}}.verifier(t, pin), doc, trust.Request{}, fault.CertificateExpired)
}
