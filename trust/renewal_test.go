package trust_test

import (
	"crypto/rand"
	"crypto/x509"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

// renewed returns a new certificate for an authority's name and key.
func renewed(ca, issuer *testpki.Identity, edit testpki.Edit) *x509.Certificate {
	template := *ca.Cert
	template.SerialNumber = nil
	edit(&template)
	return must.Get(x509.ParseCertificate(must.Get(x509.CreateCertificate(rand.Reader, &template, issuer.Cert, ca.Key.Public(), issuer.Key))))
}

func TestTheValidCopyOfAnAuthorityIsTaken(t *testing.T) {
	root := testpki.Root("Root", valid(-100, -10))
	ca := root.Issue("CA", signing.ES256, testpki.AsCA, valid(-100, -10))
	leaf := ca.Issue("Signer", signing.ES256, valid(-100, 100))
	newRoot := renewed(root, root, valid(-20, 100))
	newCA := renewed(ca, root, valid(-20, 100))
	for name, c := range map[string]struct {
		roots, sent []*x509.Certificate
		day         int
		want        fault.Code
	}{
		"expired first":      {[]*x509.Certificate{root.Cert, newRoot}, []*x509.Certificate{ca.Cert, newCA, root.Cert}, 0, ""},
		"renewed first":      {[]*x509.Certificate{newRoot, root.Cert}, []*x509.Certificate{newCA, ca.Cert}, 0, ""},
		"before the renewal": {[]*x509.Certificate{newRoot, root.Cert}, []*x509.Certificate{newCA, ca.Cert}, -50, ""},
		"no renewed CA":      {[]*x509.Certificate{root.Cert, newRoot}, []*x509.Certificate{ca.Cert}, 0, fault.CertificateExpired},
		"no renewed root":    {[]*x509.Certificate{root.Cert}, []*x509.Certificate{newCA, newRoot}, 0, fault.CertificateExpired},
	} {
		t.Run(name, func(t *testing.T) {
			files := newFolder(t, nil)
			files.write("roots.pem", testpki.PEM(c.roots...))
			verifier := files.verifier("authorities: [{name: a, active_roots: [{certificate: roots.pem}]}]\n" +
				"signers: [{name: s, subject: 'CN=Signer,O=Signmill Tests', authority: a}]")
			sig := by(leaf)
			sig.Certificates = c.sent
			expect(t, verifier, document(sig), trust.Request{At: day(c.day)}, c.want)
		})
	}
}
