package xades

import (
	"bytes"
	"crypto/x509"
	"slices"
	"strings"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
)

const maxCertificates = 256 // in one KeyInfo

// validationData returns the certificates and revocation data among the unsigned properties.
// They are anyone's to add, so what cannot be read is skipped.
func (s *signature) validationData() (data formats.ValidationData) {
	var inTokens []formats.ValidationData
	for pending := s.unsigned(); len(pending) > 0; pending = pending[1:] {
		el := pending[0]
		if !strings.HasPrefix(el.Tag, "Encapsulated") {
			if el.Tag != "Signature" {
				pending = append(pending, el.ChildElements()...)
			}
			continue
		}
		der, err := decode(el)
		if err != nil || len(der) == 0 {
			continue
		}
		switch el.Tag {
		case "EncapsulatedX509Certificate":
			if cert, err := certs.Parse(der); err == nil {
				data.Certificates = append(data.Certificates, cert)
			}
		case "EncapsulatedTimeStamp":
			if token, err := cms.ParseToken(der); err == nil {
				inTokens = append(inTokens, token.Validation())
			}
		case "EncapsulatedOCSPValue":
			data.OCSP = append(data.OCSP, der)
		case "EncapsulatedCRLValue":
			data.CRLs = append(data.CRLs, der)
		}
	}
	return cms.Merge(append(inTokens, data)...)
}

// signer returns the signer's certificate, and all that KeyInfo holds. Others are candidates
// only if the signature names them, or comes with none.
func (s *signature) signer(others []*x509.Certificate, given *x509.Certificate) (*x509.Certificate, []*x509.Certificate, error) {
	var sent []*x509.Certificate
	for _, data := range children(s.keyInfo, dsSpace, "X509Data") {
		for _, el := range children(data, dsSpace, "X509Certificate") {
			der, err := decode(el)
			if err != nil {
				return nil, nil, err
			}
			cert, err := certs.Parse(der)
			if err != nil {
				return nil, nil, fault.Or(fault.MalformedDocument, err)
			}
			sent = append(sent, cert)
			if len(sent) > maxCertificates {
				return nil, nil, fault.New(fault.TooLarge, "the signature has more than %d certificates", maxCertificates)
			}
		}
	}
	candidates := sent
	if len(sent) == 0 && given != nil {
		candidates = []*x509.Certificate{given}
	}
	names := slices.Concat(children(s.signed("SigningCertificateV2"), "", "Cert"), children(s.signed("SigningCertificate"), "", "Cert"))
	if len(names) > 0 {
		known := slices.Concat(candidates, others[:min(len(others), maxCertificates)])
		candidates = certificatesNamed(names[:min(len(names), certs.MaxChain)], known)
		if len(candidates) == 0 && len(known) > 0 {
			return nil, sent, mismatch("the certificate that the signature names is not among those that came with it")
		}
	}
	for _, cert := range candidates {
		if !slices.ContainsFunc(candidates, func(c *x509.Certificate) bool {
			return !certs.SelfIssued(c) && bytes.Equal(c.RawIssuer, cert.RawSubject)
		}) {
			return cert, sent, nil
		}
	}
	return nil, sent, fault.New(fault.UnknownSigner, "the signature comes without its signer's certificate").
		WithHint("ask the sender to include the certificate in KeyInfo")
}

// certificatesNamed returns the certificates whose digests are in xades:Cert elements.
func certificatesNamed(names []*etree.Element, known []*x509.Certificate) (found []*x509.Certificate) {
	for _, name := range names {
		hash, sum, err := readDigest(child(name, "", "CertDigest"))
		for _, cert := range known {
			if err == nil && bytes.Equal(certs.Sum(hash, cert.Raw), sum) {
				found = append(found, cert)
			}
		}
	}
	return found
}
