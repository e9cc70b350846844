package ca

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
)

// Reason says why a certificate was revoked, by its name in RFC 5280 §5.3.1.
type Reason string

// reasons lists those that this authority gives, each at the index that is its code.
func reasons() []Reason {
	return []Reason{0: "unspecified", 1: "keyCompromise", 3: "affiliationChanged", 4: "superseded", 5: "cessationOfOperation"}
}

// Code returns the reason's number, if it is one that this authority gives.
func (r Reason) Code() (code int, ok bool) {
	code = slices.Index(reasons(), r)
	return code, r != "" && code >= 0
}

// ReasonOf is the inverse of [Reason.Code].
func ReasonOf(code int) Reason {
	if names := reasons(); code >= 0 && code < len(names) && names[code] != "" {
		return names[code]
	}
	return Reason(fmt.Sprint("code ", code))
}

// Revoke marks a certificate as revoked, permanently. The next CRL will list it.
func (a *Authority) Revoke(serial Serial, reason Reason) (revoked Entry, err error) {
	if _, ok := reason.Code(); !ok {
		return revoked, fault.New(fault.InvalidRequest, "%q is not a reason for revocation", reason)
	}
	err = a.dir.update(func() ([]file, error) {
		entries, err := a.dir.entries()
		if err != nil {
			return nil, err
		}
		i := find(entries, serial.n)
		if i < 0 {
			return nil, fault.New(fault.NotFound, "certificate with serial %s not found", serial)
		}
		if entries[i].Status == Revoked {
			return nil, fault.New(fault.CertificateRevoked, "certificate with serial %s is already revoked", serial)
		}
		entries[i].Status = Revoked
		entries[i].RevokedAt = Timestamp(time.Now())
		entries[i].Reason = reason
		revoked = entries[i]
		index, err := revoked.register.file(entries)
		return []file{index}, err
	})
	return revoked, err
}

// CRL signs and stores a new list of all revoked certificates.
func (a *Authority) CRL(ctx context.Context, hours int) (crl *x509.RevocationList, err error) {
	err = a.signed(ctx, func(key crypto.Signer) ([]file, error) {
		entries, err := a.dir.entries()
		if err != nil {
			return nil, err
		}
		number, counter, err := a.dir.take(crlNumberFile)
		if err != nil {
			return nil, err
		}
		if last, err := a.lastCRL(); err == nil && last.Number != nil && last.Number.Cmp(number) >= 0 {
			return nil, a.dir.damaged(crlNumberFile, fmt.Errorf("%s is not above the number in %s", Serial{number}, CRLFile))
		}
		now := time.Now().UTC()
		der, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
			SignatureAlgorithm: withSHA256(key), Number: number,
			ThisUpdate: now, NextUpdate: hoursAfter(now, hours),
			RevokedCertificates: crlEntries(entries), //nolint:staticcheck // see crlEntries
		}, a.Certificate, key)
		if err != nil {
			return nil, err
		}
		crl, err = x509.ParseRevocationList(der)
		return []file{counter, {name: CRLFile, data: encode(crlBlock, der)}}, err
	})
	return crl, err
}

// hoursAfter counts in seconds, because a time.Duration overflows after 292 years.
func hoursAfter(t time.Time, hours int) time.Time { return time.Unix(t.Unix()+3600*int64(hours), 0) }

// crlEntries uses x509's older type, because the newer one drops the code of "unspecified",
// and every entry of our CRLs has a reason code.
func crlEntries(entries []Entry) (listed []pkix.RevokedCertificate) {
	for _, e := range entries {
		if code, ok := e.Reason.Code(); ok {
			listed = append(listed, pkix.RevokedCertificate{
				SerialNumber: e.Serial.n, RevocationTime: time.Time(e.RevokedAt),
				Extensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 21}, Value: []byte{asn1.TagEnum, 1, byte(code)}}},
			})
		}
	}
	return listed
}

// lastCRL returns the stored CRL if it is the authority's own.
func (a *Authority) lastCRL() (*x509.RevocationList, error) {
	text, err := readText(a.dir.locate(CRLFile))
	if err != nil {
		return nil, err
	}
	found, err := blocks(text, crlBlock)
	if err != nil {
		return nil, err
	}
	crl, err := x509.ParseRevocationList(found[0])
	if err != nil {
		return nil, err
	}
	if crl.CheckSignatureFrom(a.Certificate) != nil {
		return nil, fault.New(fault.InvalidSignature, "it is not signed by this CA")
	}
	return crl, nil
}
