package provision

import (
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"maps"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/pki/certs"
)

// ImportCertificates stores a key's chain, picked from certificates in any order, and returns it
// leaf first. The leaf gets the key's id, and all get its label where the token allows that.
// A renewal among them is stored too, and those that are there already are skipped.
func (t *Token) ImportCertificates(ctx context.Context, keyURI string, pool []*x509.Certificate) ([]*x509.Certificate, error) {
	name, err := p11uri.Parse(keyURI)
	if err != nil {
		return nil, err
	}
	var offered []crypto.PublicKey // the token may not hold the key's public half yet
	for _, cert := range pool {
		offered = append(offered, cert.PublicKey)
	}
	return p11.Do(ctx, t.pool, func(s *p11.Session) ([]*x509.Certificate, error) {
		key, err := s.FindKey(name)
		if err != nil {
			return nil, err
		}
		public, err := s.PublicKey(key, offered...)
		if fault.CodeOf(err) == fault.KeyNotFound {
			public, err = nil, nil // none of the certificates fits, which Order reports
		}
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
		all, _ := certs.SigningChains(public, pool) // none, if the key is not for signing documents
		for _, one := range append(all, chain) {
			if err := storeChain(s, values.Name(), one); err != nil {
				return nil, err
			}
		}
		return chain, nil
	})
}

// Certificates returns the certificates that are stored under a key's label and id.
func (t *Token) Certificates(ctx context.Context, keyURI string) ([]*x509.Certificate, error) {
	name, err := p11uri.Parse(keyURI)
	if err != nil {
		return nil, err
	}
	return p11.Do(ctx, t.pool, func(s *p11.Session) ([]*x509.Certificate, error) {
		return s.Certificates(p11.Named(pkcs11.CKO_CERTIFICATE, name))
	})
}

// storeChain stores a leaf under its key's name, and each issuer under an id of its own.
func storeChain(s *p11.Session, key p11uri.URI, chain []*x509.Certificate) error {
	for i, cert := range chain {
		name := maps.Clone(key)
		if i > 0 {
			sum := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
			name["id"] = string(sum[:16])
		}
		if err := storeCertificate(s, name, cert); err != nil {
			return fmt.Errorf("storing certificate %q: %w", cert.Subject, err)
		}
	}
	return nil
}

// storeCertificate stores a certificate under a name. NSS allows a label for one subject only, so
// a certificate that is refused is stored under a label of its own.
func storeCertificate(s *p11.Session, name p11uri.URI, cert *x509.Certificate) error {
	if createCertificate(s, name, cert) == nil {
		return nil
	}
	subject := sha256.Sum256(cert.RawSubject)
	name["object"] = fmt.Sprintf("%s %x", cmp.Or(cert.Subject.CommonName, "certificate"), subject[:4])
	return createCertificate(s, name, cert)
}

func createCertificate(s *p11.Session, name p11uri.URI, cert *x509.Certificate) error {
	template := p11.Named(pkcs11.CKO_CERTIFICATE, name)
	template[pkcs11.CKA_VALUE] = cert.Raw
	found, err := s.Find(template)
	if err != nil || len(found) > 0 {
		return err
	}
	serial, err := asn1.Marshal(cert.SerialNumber)
	if err != nil {
		return err
	}
	maps.Copy(template, p11.Template{
		pkcs11.CKA_CERTIFICATE_TYPE: pkcs11.CKC_X_509,
		pkcs11.CKA_TOKEN:            true,
		pkcs11.CKA_PRIVATE:          false,
		pkcs11.CKA_SUBJECT:          cert.RawSubject,
		pkcs11.CKA_ISSUER:           cert.RawIssuer,
		pkcs11.CKA_SERIAL_NUMBER:    serial,
	})
	return s.Call(func() error {
		_, err := s.API.CreateObject(s.Handle, template.List())
		return err
	})
}
