package provision_test

import (
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtoken"
	"github.com/signmill/signmill/signing"
)

func open(t *testing.T, tok *testtoken.Token, uri string) *provision.Token {
	config := tok.Config()
	config.URI = uri
	p := must.Get(provision.Open(config))
	t.Cleanup(func() { p.Close() })
	return p
}

func openssl(t *testing.T, args string) string {
	t.Helper()
	out, err := exec.Command("openssl", strings.Fields(args)...).CombinedOutput()
	if err != nil {
		t.Fatalf("openssl %s: %s", args, out)
	}
	return string(out)
}

func TestOpenSSLAcceptsRequestsOfGeneratedKeys(t *testing.T) {
	tok := testtoken.New(t)
	p := open(t, tok, tok.URI)
	t.Chdir(t.TempDir())
	for kind, want := range map[provision.KeyType]string{
		provision.RSA3072: "(3072 bit)", provision.P256: "P-256", provision.P384: "P-384", provision.P521: "P-521", provision.Ed25519: "ED25519",
	} {
		der := must.Get(p.Request(t.Context(), tok.Generate(string(kind), kind), &x509.CertificateRequest{Subject: pkix.Name{CommonName: "Seal"}}))
		must.Succeed(t, os.WriteFile("csr", der, 0o600))
		if out := openssl(t, "req -inform DER -in csr -verify -text -noout"); !strings.Contains(out, want) || !strings.Contains(out, "verify OK") {
			t.Errorf("%s: %s", kind, out)
		}
	}
	keys := must.Get(p.List(t.Context()))[0].Keys
	if len(keys) != 5 {
		t.Errorf("%d keys are listed", len(keys))
	}
	for _, key := range keys {
		if key.Extractable || key.Public == nil {
			t.Errorf("got %+v", key)
		}
	}
}

func TestNothingIsOverwritten(t *testing.T) {
	tok := testtoken.New(t)
	uri := tok.Generate("seal", provision.P256)
	p := open(t, tok, tok.URI)
	must.Code(t, p.Init(t.Context(), tok.Config().PIN), fault.DestinationExists)
	_, err := p.Generate(t.Context(), provision.KeySpec{URI: uri, Type: provision.P384})
	must.Code(t, err, fault.DestinationExists)
	if keys := must.Get(p.List(t.Context()))[0].Keys; len(keys) != 1 || keys[0].URI != uri {
		t.Errorf("got %+v", keys)
	}
}

func TestAShortPINLeavesTheTokenBlank(t *testing.T) {
	tok := testtoken.New(t)
	p := open(t, tok, "pkcs11:token=new")
	must.Code(t, p.Init(t.Context(), func(context.Context) (string, error) { return "1", nil }), fault.InvalidRequest)
	if listed := must.Get(p.List(t.Context())); len(listed) != 0 {
		t.Errorf("got %+v", listed)
	}
}

func TestListOffersNoPINToSeveralTokens(t *testing.T) {
	tok := testtoken.New(t)
	testtoken.New(t)
	config := tok.Config()
	config.URI, config.PIN = "", func(context.Context) (string, error) { panic("the PIN was asked for") }
	p := must.Get(provision.Open(config))
	defer p.Close()
	if listed := must.Get(p.List(t.Context())); len(listed) != 3 || !listed[0].Blank || !listed[1].Hidden || !listed[2].Hidden {
		t.Errorf("got %+v", listed)
	}
}

func TestImportCertificates(t *testing.T) {
	tok := testtoken.New(t)
	root := testpki.Root("Root")
	id := root.Issue("Issuing", signing.ES256, testpki.AsCA).Issue("Seal", signing.ES256)
	uri := tok.Import("seal", id)
	p := open(t, tok, tok.URI)
	_, err := p.ImportCertificates(t.Context(), uri, root.Issue("Stranger", signing.ES256).Chain)
	must.Code(t, err, fault.CertificateMismatch)
	chain := must.Get(p.ImportCertificates(t.Context(), uri, []*x509.Certificate{id.Chain[2], id.Cert, id.Chain[1]}))
	if stored := must.Get(p.List(t.Context()))[0].Certificates; !chain[0].Equal(id.Cert) || len(stored) != 3 {
		t.Errorf("the leaf is %s, and %d certificates are stored", chain[0].Subject, len(stored))
	}
}

func TestImportWhatOpenSSLExports(t *testing.T) {
	tok := testtoken.New(t)
	p := open(t, tok, tok.URI)
	t.Chdir(t.TempDir())
	export := func(newkey, options string) []byte {
		openssl(t, "req -x509 -nodes -subj /CN=Seal -keyout key -out cert -newkey "+newkey)
		openssl(t, "pkcs12 -export -inkey key -in cert -out p12 -passout pass:sésame "+options)
		return must.Get(os.ReadFile("p12"))
	}
	for algorithm, data := range map[signing.Algorithm][]byte{
		signing.PS256: export("rsa:2048", ""),
		signing.RS256: export("rsa:2048", "-legacy"),
		signing.ES512: export("ec -pkeyopt ec_paramgen_curve:P-521", "-keypbe PBE-SHA1-3DES -certpbe PBE-SHA1-3DES -macalg sha1"),
		signing.EdDSA: export("ed25519", "-certpbe NONE"),
	} {
		name := "pkcs11:object=" + string(algorithm)
		_, _, err := p.ImportPKCS12(t.Context(), name, data, "other")
		must.Code(t, err, fault.PasswordRequired)
		_, _, err = p.ImportPKCS12(t.Context(), name, data[:len(data)/2], "sésame")
		must.Code(t, err, fault.InvalidRequest)
		uri, _, err := p.ImportPKCS12(t.Context(), name, data, "sésame")
		must.Succeed(t, err)
		signer := must.Get(signing.NewSigner(must.Get(tok.Open().Key(t.Context(), uri)), algorithm, must.Get(certs.LoadPKCS12(data, "sésame"))))
		must.Get(signer.Sign(t.Context(), strings.NewReader("invoice")))
	}
	_, _, err := p.ImportPKCS12(t.Context(), "pkcs11:object=weak", export("rsa:1024", ""), "sésame")
	must.Code(t, err, fault.DisallowedAlgorithm)
}
