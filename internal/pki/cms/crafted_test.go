package cms

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func TestSignedAttributes(t *testing.T) {
	root := testpki.Root("Root")
	id, content := root.Issue("Signer", signing.ES256), []byte("an invoice")
	// The twin has the signer's issuer, serial number and key, but says something else.
	template := *id.Cert
	template.NotAfter = template.NotAfter.AddDate(9, 0, 0)
	twin, err := x509.CreateCertificate(rand.Reader, &template, root.Cert, id.Key.Public(), root.Key)
	if err != nil {
		t.Fatal(err)
	}
	kind, digest := attribute(oidContentType, ber.OID(oidData)), attribute(oidMessageDigest, ber.Octets(certs.Sum(crypto.SHA256, content)))
	v1 := func(cert []byte) []byte {
		return attribute(oidSigningCert, ber.Seq(ber.Seq(ber.Seq(ber.Octets(certs.Sum(crypto.SHA1, cert))))))
	}
	v2 := func(cert []byte) []byte {
		return attribute(oidSigningCertV2, ber.Seq(ber.Seq(ber.Seq(certs.HashID(crypto.SHA384), ber.Octets(certs.Sum(crypto.SHA384, cert))))))
	}
	for name, c := range map[string]struct {
		attrs [][]byte
		want  fault.Code
	}{
		"out of order":       {[][]byte{v2(id.Cert.Raw), digest, v1(id.Cert.Raw), kind}, ""},
		"v1 of the twin":     {[][]byte{kind, digest, v1(twin), v2(id.Cert.Raw)}, fault.InvalidSignature},
		"v2 of the twin":     {[][]byte{kind, digest, v2(twin)}, fault.InvalidSignature},
		"no digest":          {[][]byte{kind}, fault.InvalidSignature},
		"two digests":        {[][]byte{kind, digest, attribute(oidMessageDigest, ber.Octets(nil))}, fault.InvalidSignature},
		"no content type":    {[][]byte{digest}, fault.InvalidSignature},
		"wrong content type": {[][]byte{attribute(oidContentType, ber.OID(OIDTSTInfo)), digest}, fault.InvalidSignature},
	} {
		stored := ber.Encode(ber.Set, c.attrs...)
		for _, signed := range [][]byte{stored, ber.SetOf(ber.Set, c.attrs...)} {
			signature, err := id.Signer().Sign(t.Context(), bytes.NewReader(signed))
			if err != nil {
				t.Fatal(err)
			}
			sd, err := Parse(assemble(id.Signer(), oidData, stored, signature).Bytes())
			if err != nil {
				t.Fatal(err)
			}
			if err := sd.Signatures(DigestOf(content))[0].Check(t.Context(), id.Cert.PublicKey); fault.CodeOf(err) != c.want {
				t.Errorf("%s: got %v, want %q", name, err, c.want)
			}
		}
	}
}

// withUnsigned returns sd, read again with one more unsigned attribute.
func withUnsigned(sd *SignedData, oid string, value []byte) (*SignedData, error) {
	if err := sd.signers[0].unsigned.addEncoded(attribute(oid, value)); err != nil {
		return nil, err
	}
	return Parse(sd.Bytes())
}

func signBytes(t *testing.T, content []byte) *SignedData {
	sd, err := Sign(t.Context(), testpki.Signer(signing.ES256), certs.Sum(crypto.SHA256, content), time.Time{})
	if err != nil {
		t.Fatal(err)
	}
	return sd
}

func TestCountersignatures(t *testing.T) {
	sd := signBytes(t, nil)
	counter := signBytes(t, sd.signers[0].signature)
	sd.certificates = append(sd.certificates, counter.certificates...)
	info := ber.Seq(counter.signers[0].fixed)
	sd, err := withUnsigned(sd, oidCountersignature, info)
	if err != nil {
		t.Fatal(err)
	}
	all := sd.Signatures(DigestOf())
	if len(all) != 2 || all[0].Countersigns || !all[1].Countersigns || all[1].Check(t.Context(), all[1].Certificate.PublicKey) != nil {
		t.Errorf("got %+v", all)
	}
	for range maxNesting {
		info = ber.Seq(counter.signers[0].fixed, ber.Encode(ber.Context+1, attribute(oidCountersignature, info)))
	}
	if _, err := withUnsigned(sd, oidCountersignature, info); fault.CodeOf(err) != fault.TooLarge {
		t.Errorf("deep countersignatures gave %v", err)
	}
}

func TestOlderLongTermForms(t *testing.T) {
	extra, crl, basic := testpki.Root("Extra").Cert, ber.Seq(ber.Int(1)), ber.Seq(ber.Int(2))
	sd := signBytes(t, nil)
	for oid, value := range map[string][]byte{
		oidCertValues:       ber.Seq(extra.Raw, ber.Seq()),
		oidRevocationValues: ber.Seq(ber.Encode(ber.Context, ber.Seq(crl)), ber.Encode(ber.Context+1, ber.Seq(basic))),
		oidInternalEvidence: ber.Seq(),
	} {
		var err error
		if sd, err = withUnsigned(sd, oid, value); err != nil {
			t.Fatal(err)
		}
	}
	data := sd.Validation()
	if !slices.ContainsFunc(data.Certificates, extra.Equal) || len(data.CRLs) != 1 || len(data.OCSP) != 1 || !bytes.HasSuffix(data.OCSP[0], ber.Octets(basic)) {
		t.Errorf("got %+v", data)
	}
	if err := sd.AddValidation(data); fault.CodeOf(err) != fault.NotPermitted {
		t.Errorf("adding under an evidence record gave %v", err)
	}
}

func TestOCSPUnderEitherLabel(t *testing.T) {
	basic := ber.Seq(ber.Seq(ber.Int(2)))
	whole := revocation.WrapBasic(basic)
	for _, label := range []string{oidOCSPResponse, revocation.OIDBasicResponse} {
		for _, stored := range [][]byte{basic, whole} {
			sd := &SignedData{revocation: [][]byte{ber.Encode(ber.Context+1, ber.OID(label), stored)}}
			if got := sd.Validation().OCSP; len(got) != 1 || !bytes.Equal(got[0], whole) {
				t.Errorf("%x as %s gave %x", stored, label, got)
			}
		}
	}
}

func TestTokenWithoutItsCertificate(t *testing.T) {
	id := testpki.Root("Root").Issue("TSA", signing.ES256, func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageTimeStamping} })
	for hash, want := range map[crypto.Hash]fault.Code{crypto.SHA256: "", crypto.SHA1: fault.DisallowedAlgorithm} {
		info := ber.Seq(ber.Int(1), ber.OID("2.999.1"), ber.Seq(certs.HashID(hash), ber.Octets(certs.Sum(hash))), ber.Int(1), ber.Time(time.Now()))
		token, err := SignToken(t.Context(), id.Signer(), info, false)
		if err != nil {
			t.Fatal(err)
		}
		if err := Timestamp(token, DigestOf()).Err; fault.CodeOf(err) != fault.UnknownSigner || !strings.Contains(err.Error(), "authority") {
			t.Errorf("alone, it gave %v", err)
		}
		if err := Timestamp(token, DigestOf(), id.Cert).Check(t.Context(), id.Cert.PublicKey); fault.CodeOf(err) != want {
			t.Errorf("%v, with the certificate from elsewhere: %v", hash, err)
		}
	}
}
