package provision_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/x509"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtoken"
	"github.com/signmill/signmill/signing"
)

const seal = "pkcs11:object=seal"

// storeBare stores a P-256 key as "seal" with no public object, as some vendors' tools do.
func storeBare(t *testing.T, tok *testtoken.Token, key crypto.Signer, id string) {
	c := tok.Config()
	pool := must.Get(p11.Open(p11.Config{Module: c.Module, URI: c.URI, PIN: c.PIN}))
	defer pool.Close()
	template := p11.Template{
		pkcs11.CKA_CLASS: pkcs11.CKO_PRIVATE_KEY, pkcs11.CKA_KEY_TYPE: pkcs11.CKK_EC, pkcs11.CKA_TOKEN: true, pkcs11.CKA_SIGN: true,
		pkcs11.CKA_LABEL: "seal", pkcs11.CKA_ID: id,
		pkcs11.CKA_EC_PARAMS: p11.P256, pkcs11.CKA_VALUE: must.Get(key.(*ecdsa.PrivateKey).Bytes()),
	}
	must.Get(p11.Do(t.Context(), pool, func(s *p11.Session) (pkcs11.ObjectHandle, error) {
		must.Succeed(t, s.Login())
		return s.API.CreateObject(s.Handle, template.List())
	}))
}

// recertify issues another certificate for an identity's key, like its own but for the edit.
func recertify(ca, id *testpki.Identity, edit testpki.Edit) *x509.Certificate {
	template := &x509.Certificate{Subject: id.Cert.Subject, NotBefore: id.Cert.NotBefore, NotAfter: id.Cert.NotAfter, KeyUsage: id.Cert.KeyUsage}
	edit(template)
	return must.Get(x509.ParseCertificate(must.Get(x509.CreateCertificate(rand.Reader, template, ca.Cert, id.Key.Public(), ca.Key))))
}

func longer(c *x509.Certificate) { c.NotAfter = c.NotAfter.AddDate(1, 0, 0) }

func TestAKeyWithNoPublicObject(t *testing.T) {
	for name, keyID := range map[string]string{"with an id": "\x01", "with an empty id": ""} {
		t.Run(name, func(t *testing.T) {
			tok := testtoken.New(t)
			root := testpki.Root("Root")
			id := root.Issue("Seal", signing.ES256)
			storeBare(t, tok, id.Key, keyID)
			tok.Generate("other", provision.P256)
			_, err := tok.Open().Key(t.Context(), seal)
			must.Code(t, err, fault.KeyNotFound) // the other key's public half is not taken

			p := open(t, tok, tok.URI)
			_, err = p.ImportCertificates(t.Context(), seal, root.Issue("Stranger", signing.ES256).Chain)
			must.Code(t, err, fault.CertificateMismatch)
			for _, cert := range []*x509.Certificate{id.Cert, recertify(root, id, longer)} {
				chain := must.Get(p.ImportCertificates(t.Context(), seal, []*x509.Certificate{root.Cert, cert}))
				signer := must.Get(signing.NewSigner(must.Get(tok.Open().Key(t.Context(), seal)), signing.ES256, chain))
				must.Get(signer.Sign(t.Context(), strings.NewReader("invoice")))
			}
		})
	}
}

func TestImportStoresTheSigningCertificateAndItsRenewal(t *testing.T) {
	tok := testtoken.New(t)
	root := testpki.Root("Root")
	id := root.Issue("Seal", signing.ES256)
	storeBare(t, tok, id.Key, "\x01")
	encipherment := recertify(root, id, func(c *x509.Certificate) {
		longer(c)
		c.KeyUsage = x509.KeyUsageKeyAgreement
	})
	renewal := recertify(root, id, func(c *x509.Certificate) {
		longer(c)
		c.NotBefore = time.Now().AddDate(0, 6, 0)
	})
	chain := must.Get(open(t, tok, tok.URI).ImportCertificates(t.Context(), seal, []*x509.Certificate{encipherment, renewal, id.Cert}))
	stored := must.Get(tok.Open().Certificates(t.Context(), seal))
	if !chain[0].Equal(id.Cert) || len(stored) != 2 || !stored[0].Equal(renewal) && !stored[1].Equal(renewal) {
		t.Errorf("the leaf has key usage %v, and %d certificates are stored", chain[0].KeyUsage, len(stored))
	}
}

func TestATrialSignatureFindsTheAlgorithm(t *testing.T) {
	shim, tok := testtoken.NewShim(t)
	id := testpki.Root("Root").Issue("Seal", signing.PS256)
	tok.Import("seal", id)
	for mechanism, want := range map[int64]signing.Algorithm{
		0: signing.PS256, pkcs11.CKM_RSA_PKCS: signing.RS256, pkcs11.CKM_SHA512_RSA_PKCS_PSS: signing.PS512,
	} {
		shim.OnlyMechanism.Store(mechanism)
		got, err := open(t, tok, tok.URI).Algorithm(t.Context(), seal, id.Chain)
		if got != want {
			t.Errorf("got %q and %v, want %s", got, err, want)
		}
	}
}

func TestImportBrainpoolKeys(t *testing.T) {
	tok := testtoken.New(t)
	p := open(t, tok, tok.URI)
	t.Chdir(t.TempDir())
	for curve, want := range map[string]signing.Algorithm{
		"brainpoolP256r1": signing.ES256, "brainpoolP384r1": signing.ES384, "brainpoolP512r1": signing.ES512,
	} {
		openssl(t, "req -x509 -nodes -subj /CN=Seal -keyout key -out cert -newkey ec -pkeyopt ec_paramgen_curve:"+curve)
		openssl(t, "pkcs12 -export -inkey key -in cert -out p12 -passout pass:pw")
		uri, chain, err := p.ImportPKCS12(t.Context(), "pkcs11:object="+curve, must.Get(os.ReadFile("p12")), "pw")
		must.Succeed(t, err)
		got, err := p.Algorithm(t.Context(), uri, chain)
		if got != want {
			t.Errorf("%s: got %q and %v", curve, got, err)
		}
	}
}
