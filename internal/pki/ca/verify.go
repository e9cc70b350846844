package ca

import (
	"crypto/x509"
	"slices"
	"time"

	"github.com/signmill/signmill/internal/pki/certs"
)

// Verification is the outcome of three checks: signature, validity and revocation. If the first
// fails, the others are not made.
type Verification struct {
	Signed  bool // by this authority
	Current bool // within its validity

	CRL        *x509.RevocationList      // nil if there is none that can be used
	CRLError   error                     // why the stored CRL cannot be used
	Revocation *x509.RevocationListEntry // the certificate's entry in CRL

	// Unpublished is set when the index has revoked the certificate and no CRL says so yet.
	Unpublished bool
}

// Valid reports whether all checks passed. A CRL that is missing or out of date fails nothing.
func (v Verification) Valid() bool {
	return v.Signed && v.Current && v.CRLError == nil && v.Revocation == nil
}

// Verify checks a certificate at a time, and writes nothing.
func (a *Authority) Verify(cert *x509.Certificate, now time.Time) (v Verification, err error) {
	v.Signed = cert.CheckSignatureFrom(a.Certificate) == nil
	if !v.Signed {
		return v, nil
	}
	v.Current = certs.ValidAt(cert, now)
	err = a.dir.view(func() error {
		if a.dir.has(CRLFile) {
			v.CRL, v.CRLError = a.lastCRL()
		}
		if v.CRL != nil {
			listed := v.CRL.RevokedCertificateEntries
			if i := slices.IndexFunc(listed, func(e x509.RevocationListEntry) bool { return e.SerialNumber.Cmp(cert.SerialNumber) == 0 }); i >= 0 {
				v.Revocation = &listed[i]
				return nil
			}
		}
		entries, err := a.dir.entries()
		if err != nil {
			return err
		}
		i := find(entries, cert.SerialNumber)
		v.Unpublished = i >= 0 && entries[i].Status == Revoked
		return nil
	})
	return v, err
}
