package provision_test

import (
	"crypto/x509"
	"os"
	"testing"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func TestReadPKCS12AsOtherProgramsWriteIt(t *testing.T) {
	root := testpki.Root("Root")
	issuer := root.Issue("Issuer", signing.ES256, testpki.AsCA)
	id := issuer.Issue("Seal", signing.ES256)
	rootFirst := func(encoder *pkcs12.Encoder, password string) []byte {
		return must.Get(encoder.Encode(id.Key, root.Cert, []*x509.Certificate{id.Cert, issuer.Cert}, password))
	}
	// Firefox writes BER. Here the outermost SEQUENCE is given an indefinite length.
	der := rootFirst(pkcs12.Modern, "pw")
	ber := append(append([]byte{0x30, 0x80}, der[4:]...), 0, 0)

	t.Chdir(t.TempDir())
	must.Succeed(t, os.WriteFile("in.p12", der, 0o600))
	openssl(t, "pkcs12 -in in.p12 -passin pass:pw -nodes -out all.pem")
	openssl(t, "pkcs12 -export -legacy -in all.pem -passout pass:pw -keypbe PBE-SHA1-RC4-128 -out rc4.p12")

	for name, c := range map[string]struct {
		data     []byte
		password string
	}{
		"RC2, as Windows wrote it":         {rootFirst(pkcs12.LegacyRC2, "pw"), "pw"},
		"a password in code page 1252":     {rootFirst(pkcs12.LegacyDES, "Käse€"), "K\xe4se\x80"},
		"a password as OpenSSL 1.0 saw it": {rootFirst(pkcs12.LegacyDES, "KÃ¤se"), "Käse"},
		"BER":                              {ber, "pw"},
		"RC4":                              {must.Get(os.ReadFile("rc4.p12")), "pw"},
	} {
		t.Run(name, func(t *testing.T) {
			file, err := provision.ReadPKCS12(t.Context(), c.data, c.password)
			must.Succeed(t, err)
			if len(file.Chain) != 3 || !file.Chain[0].Equal(id.Cert) || !file.Chain[2].Equal(root.Cert) {
				t.Errorf("the chain has %d certificates, and starts with %s", len(file.Chain), file.Chain[0].Subject)
			}
			_, err = provision.ReadPKCS12(t.Context(), c.data, "other")
			must.Code(t, err, fault.PasswordRequired)
		})
	}
}
