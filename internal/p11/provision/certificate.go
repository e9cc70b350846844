package provision

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"maps"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/internal/p11"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/pki/certs"
)

// ImportCertificates stores a key's chain, picked from certificates in any order, and returns it
// leaf first. All get the key's label and the leaf its id too. Those already there are skipped.
func (t *Token) ImportCertificates(ctx context.Context, keyURI string, pool []*x509.Certificate) ([]*x509.Certificate, error) {
	name, err := p11uri.Parse(keyURI)
	if err != nil {
		return nil, err
	}
	return p11.Do(ctx, t.pool, func(s *p11.Session) ([]*x509.Certificate, error) {
		key, err := s.FindKey(name)
		if err != nil {
			return nil, err
		}
		public, err := s.PublicKey(key)
		if err != nil {
			return nil, err
		}
		chain, err := certs.Order(public, pool)
		if err != nil {
			return nil, err
		}
		values, err := s.Read(key, pkcs11.CKA_LABEL, pkcs11.CKA_ID)
		if err != nil {
			return nil, err
		}
		for i, cert := range chain {
			name := values.Name()
			if i > 0 {
				sum := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
				name["id"] = string(sum[:16])
			}
			if err := storeCertificate(s, name, cert); err != nil {
				return nil, err
			}
		}
		return chain, nil
	})
}

func storeCertificate(s *p11.Session, name p11uri.URI, cert *x509.Certificate) error {
	template := p11.Named(pkcs11.CKO_CERTIFICATE, name)
	template[pkcs11.CKA_VALUE] = cert.Raw
	if found, err := s.Find(template); err != nil || len(found) > 0 {
		return err
	}
	serial, err := asn1.Marshal(cert.SerialNumber)
	if err != nil {
		return err
	}
	maps.Copy(template, p11.Template{
		pkcs11.CKA_CERTIFICATE_TYPE: pkcs11.CKC_X_509, pkcs11.CKA_TOKEN: true, pkcs11.CKA_PRIVATE: false,
		pkcs11.CKA_SUBJECT: cert.RawSubject, pkcs11.CKA_ISSUER: cert.RawIssuer, pkcs11.CKA_SERIAL_NUMBER: serial,
	})
	return s.Call(func() error {
		_, err := s.API.CreateObject(s.Handle, template.List())
		return err
	})
}
