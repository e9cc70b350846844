package ca

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha1"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/internal/pki/scope"
)

// Usage is what a certificate is for. The zero Usage gives digitalSignature, and for an RSA key
// also keyEncipherment.
type Usage string

// The further usages.
const (
	DocumentSigning Usage = "document"  // adds nonRepudiation
	TimeStamping    Usage = "timestamp" // RFC 3161 §2.3
	OCSPSigning     Usage = "ocsp"      // RFC 6960 §4.2.2.2
	certifying      Usage = "ca"
)

// Terms are what the authority, and not the requester, decides about a certificate.
type Terms struct {
	Days     int
	Usage    Usage
	KeyTypes []KeyType // allowed besides P256 and RSA2048
	CRLURL   string
	OCSPURL  string
	Scope    scope.Scope
}

func (t Terms) allows(kind KeyType) bool {
	return kind == P256 || kind == RSA2048 || slices.Contains(t.KeyTypes, kind)
}

// Issued is a new certificate.
type Issued struct {
	Entry
	PEM []byte
}

// Sign certifies the key and the names in a request. It checks the request's key type and
// signature, and nothing about who sent it.
func (a *Authority) Sign(ctx context.Context, request *x509.CertificateRequest, terms Terms) (Issued, error) {
	if !terms.allows(TypeOf(request.PublicKey)) {
		supported := []string{P256.Title(), RSA2048.Title()}
		for _, kind := range terms.KeyTypes {
			supported = append(supported, kind.Title())
		}
		return Issued{}, fault.New(fault.DisallowedAlgorithm, "unsupported key algorithm in CSR. Supported: %s", strings.Join(supported, ", "))
	}
	if !selfSigned(request) {
		return Issued{}, fault.New(fault.InvalidSignature, "CSR signature verification failed")
	}
	return a.issue(ctx, leaves, request, terms)
}

func (a *Authority) issue(ctx context.Context, r register, request *x509.CertificateRequest, terms Terms) (issued Issued, err error) {
	if r == intermediates && a.Certificate.MaxPathLenZero {
		return issued, fault.New(fault.Forbidden, "the CA at %s is an intermediate, which may certify no other CA", a.dir.path).
			WithHint("name the root as the parent")
	}
	err = a.signed(ctx, func(key crypto.Signer) ([]file, error) {
		entries, err := a.dir.entries()
		if err != nil {
			return nil, err
		}
		serial, counter, err := a.dir.take(serialFile)
		if err != nil {
			return nil, err
		}
		template, err := terms.template(request, serial, time.Now())
		if err != nil {
			return nil, err
		}
		issued.Entry = Entry{
			Serial: Serial{serial}, Subject: dn.Format(request.RawSubject), Status: Active, register: r,
			NotBefore: Timestamp(template.NotBefore), NotAfter: Timestamp(template.NotAfter),
		}
		later := slices.ContainsFunc(entries, func(e Entry) bool { return e.Serial.n.Cmp(serial) >= 0 })
		if later || serial.Cmp(big.NewInt(1)) == 0 || a.dir.has(issued.File()) {
			return nil, a.dir.damaged(serialFile, fmt.Errorf("serial %s is not above all that were given out", issued.Serial))
		}
		// Package x509 would omit this where the subject is the authority's own name.
		template.AuthorityKeyId = a.Certificate.SubjectKeyId
		issued.PEM, err = createCertificate(template, a.Certificate, request.PublicKey, key)
		if err != nil {
			return nil, err
		}
		index, err := r.file(append(entries, issued.Entry))
		return []file{counter, index, {name: issued.File(), data: issued.PEM}}, err
	})
	return issued, err
}

func createCertificate(template, issuer *x509.Certificate, subject crypto.PublicKey, key crypto.Signer) ([]byte, error) {
	template.SignatureAlgorithm = withSHA256(key)
	der, err := x509.CreateCertificate(rand.Reader, template, issuer, subject, key)
	return encode(certificateBlock, der), err
}

// template lays out a certificate (RFC 5280 §4.2). Of the extensions that the
// request asks for, it takes only the alternative names.
func (t Terms) template(request *x509.CertificateRequest, serial *big.Int, now time.Time) (*x509.Certificate, error) {
	now = now.UTC().Truncate(time.Second)
	c := &x509.Certificate{
		SerialNumber: serial, RawSubject: request.RawSubject,
		NotBefore: now, NotAfter: now.AddDate(0, 0, t.Days),
		BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature,
	}
	switch t.Usage {
	case certifying:
		c.IsCA, c.MaxPathLenZero, c.KeyUsage = true, true, x509.KeyUsageCertSign|x509.KeyUsageCRLSign
	case DocumentSigning:
		c.KeyUsage |= x509.KeyUsageContentCommitment
	case TimeStamping:
		// The ExtKeyUsage field cannot make the extension critical.
		const onlyTimeStamping = "\x30\x0a\x06\x08\x2b\x06\x01\x05\x05\x07\x03\x08"
		c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 37}, Critical: true, Value: []byte(onlyTimeStamping)}}
	case OCSPSigning:
		noCheck := asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 48, 1, 5}
		c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning}
		c.ExtraExtensions = []pkix.Extension{{Id: noCheck, Value: asn1.NullBytes}}
	default:
		if _, ok := request.PublicKey.(*rsa.PublicKey); ok {
			c.KeyUsage |= x509.KeyUsageKeyEncipherment
		}
	}
	if t.CRLURL != "" {
		c.CRLDistributionPoints = []string{t.CRLURL}
	}
	if t.OCSPURL != "" {
		c.OCSPServer = []string{t.OCSPURL}
	}
	names, err := alternativeNames(request, t.Scope)
	if err != nil {
		return nil, err
	}
	c.ExtraExtensions = append(c.ExtraExtensions, names...)
	c.SubjectKeyId, err = keyIdentifier(request.PublicKey)
	return c, err
}

// alternativeNames returns the request's own extension, byte for byte, with the scope added.
func alternativeNames(request *x509.CertificateRequest, limits scope.Scope) ([]pkix.Extension, error) {
	const uriTag = 6
	id := asn1.ObjectIdentifier{2, 5, 29, 17}
	var value []byte
	if i := slices.IndexFunc(request.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(id) }); i >= 0 {
		value = request.Extensions[i].Value
	}
	// A verifier may allow every key of a tenant's scope, so a requester must not choose one.
	if slices.ContainsFunc(request.URIs, scope.IsURI) {
		return nil, fault.New(fault.Forbidden, "the CSR states a scope of its own, which only the CA may grant").
			WithHint("ask for a CSR without a signmill:scope name, and use --tenant, --environment and --artifact")
	}
	if !limits.IsZero() {
		var names []asn1.RawValue
		_, err := asn1.Unmarshal(value, &names)
		if err != nil && value != nil {
			return nil, err
		}
		names = append(names, asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: uriTag, Bytes: []byte(limits.URI().String())})
		value, err = asn1.Marshal(names)
		if err != nil {
			return nil, err
		}
	}
	if value == nil {
		return nil, nil
	}
	return []pkix.Extension{{Id: id, Value: value}}, nil
}

// keyIdentifier follows RFC 5280 §4.2.1.2, method 1. Package x509 would use SHA-256.
func keyIdentifier(key crypto.PublicKey) ([]byte, error) {
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return nil, err
	}
	var info struct {
		Algorithm pkix.AlgorithmIdentifier
		Key       asn1.BitString
	}
	_, err = asn1.Unmarshal(der, &info)
	sum := sha1.Sum(info.Key.Bytes)
	return sum[:], err
}
