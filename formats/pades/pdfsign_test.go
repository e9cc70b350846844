package pades_test

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"os"
	"path/filepath"
	"testing"

	"github.com/digitorus/pdfsign/revocation"
	pdfsign "github.com/digitorus/pdfsign/sign"
	pdfverify "github.com/digitorus/pdfsign/verify"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

func TestPdfsignAcceptsOurs(t *testing.T) {
	t.Parallel()
	rig := testtsa.New(t)
	valid := func(file []byte) bool {
		response, err := pdfverify.Verify(bytes.NewReader(file), int64(len(file)))
		return err == nil && len(response.Signers) == 1 && response.Signers[0].ValidSignature
	}
	for _, algorithm := range []signing.Algorithm{signing.RS256, signing.ES256} { // it has no PSS
		file := signAt(t, document(), rig.Issue("Signer", algorithm), rig.Options(formats.BT))
		if !valid(file) || valid(replace(t, file, "Pay 100", "Pay 900")) {
			t.Errorf("with %s pdfsign rejects the signature, or accepts a changed page", algorithm)
		}
	}
}

func TestWeAcceptPdfsignsAndReadAdobesAttribute(t *testing.T) {
	t.Parallel()
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.RS256)
	crl := rig.CRL(rig.CA)
	path := filepath.Join(t.TempDir(), "signed.pdf")
	var archived revocation.InfoArchival
	if err := archived.AddCRL(crl); err != nil {
		t.Fatal(err)
	}
	err := pdfsign.SignFile(save(t, document()), path, pdfsign.SignData{
		Signature: pdfsign.SignDataSignature{CertType: pdfsign.ApprovalSignature}, RevocationData: archived,
		Signer: id.Key, DigestAlgorithm: crypto.SHA256, Certificate: id.Cert, CertificateChains: [][]*x509.Certificate{id.Chain},
	})
	if err != nil {
		t.Fatal(err)
	}
	file, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if crls := parse(t, file, "").Validation.CRLs; len(crls) != 1 || !bytes.Equal(crls[0], crl) {
		t.Errorf("found %d CRLs", len(crls))
	}
	extended := extend(t, file, rig.Options(formats.BLTA))
	accepted(t, file, extended, "", 1)
	atLevel(t, extended, formats.BLTA, 2)
}
