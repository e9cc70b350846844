package revocation

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

// OIDBasicResponse is the type of a BasicOCSPResponse.
const OIDBasicResponse = "1.3.6.1.5.5.7.48.1.1"

const (
	oidNonce         = "1.3.6.1.5.5.7.48.1.2"
	oidArchiveCutoff = "1.3.6.1.5.5.7.48.1.6"

	// The tags of CertStatus.
	statusGood    = ber.Primitive
	statusRevoked = ber.Context + 1
	statusUnknown = ber.Primitive + 2

	maxResponders = 8
)

// errNotKnown is a responder's authentic statement that it does not know the certificate.
var errNotKnown = errors.New("the responder does not know the certificate")

// WrapBasic turns a BasicOCSPResponse into a successful OCSPResponse.
func WrapBasic(basic []byte) []byte {
	return ber.Seq(responseStatus(ocsp.Success), ber.Encode(ber.Context, ber.Seq(ber.OID(OIDBasicResponse), ber.Octets(basic))))
}

func responseStatus(status ocsp.ResponseStatus) []byte {
	return ber.Encode(ber.Enumerated, []byte{byte(status)})
}

// certID is how OCSP names a certificate.
type certID struct {
	hash              crypto.Hash
	nameHash, keyHash []byte
	serial            *big.Int
}

func readCertID(e ber.Element) certID {
	fields := e.Children()
	return certID{certs.ReadHash(fields.Next(ber.Sequence)), fields.Any().Octets(), fields.Any().Octets(), fields.Next(ber.Integer).BigInt()}
}

// mentions compares the serial number and the issuer's name.
func (id certID) mentions(cert *x509.Certificate) bool {
	return id.hash != 0 && id.serial.Cmp(cert.SerialNumber) == 0 && bytes.Equal(id.nameHash, certs.Sum(id.hash, cert.RawIssuer))
}

// under compares the issuer's key.
func (id certID) under(issuer *x509.Certificate) bool {
	return id.hash != 0 && bytes.Equal(id.keyHash, keyHash(id.hash, issuer))
}

func keyHash(hash crypto.Hash, cert *x509.Certificate) []byte {
	fields := ber.NewReader(cert.RawSubjectPublicKeyInfo).Enter(ber.Sequence)
	fields.Any()
	return certs.Sum(hash, fields.Any().Bits())
}

// encodeRequest names a certificate by SHA-1, which every responder supports (RFC 5019 §2.1.1).
func encodeRequest(cert, issuer *x509.Certificate, extensions []byte) []byte {
	const oidSHA1 = "1.3.14.3.2.26"
	id := ber.Seq(ber.Seq(ber.OID(oidSHA1), ber.Encode(ber.Null)),
		ber.Octets(certs.Sum(crypto.SHA1, cert.RawIssuer)), ber.Octets(keyHash(crypto.SHA1, issuer)), ber.BigInt(cert.SerialNumber))
	return ber.Seq(ber.Seq(ber.Seq(ber.Seq(id)), extensions))
}

// nonceExtension returns an explicitly tagged Extensions that holds a nonce alone.
func nonceExtension(tag byte, nonce []byte) []byte {
	return ber.Encode(tag, ber.Seq(ber.Seq(ber.OID(oidNonce), ber.Octets(nonce))))
}

// response is a BasicOCSPResponse whose signature has not been checked.
type response struct {
	raw          []byte
	responderID  ber.Element
	producedAt   time.Time
	singles      []single
	nonce        []byte // nil if it has none
	certificates [][]byte
}

type single struct {
	id     certID
	status byte
	answer answer
}

func parseResponse(der []byte) (*response, error) {
	r := ber.NewReader(der)
	outer := r.Enter(ber.Sequence)
	if status := ocsp.ResponseStatus(outer.Next(ber.Enumerated).Int()); status != ocsp.Success {
		return nil, ocsp.ResponseError{Status: status}
	}
	typed := outer.Enter(ber.Context).Enter(ber.Sequence)
	if kind := typed.Any(); kind.OID() != OIDBasicResponse {
		kind.Fail(errors.New("it is not a basic response"))
	}
	basic := typed.Enter(ber.OctetString).Next(ber.Sequence)
	fields := basic.Children()
	data := fields.Enter(ber.Sequence)
	data.Optional(ber.Context) // version
	resp := &response{raw: basic.Raw, responderID: data.Any(), producedAt: data.Any().Time()}
	for e := range data.Next(ber.Sequence).All {
		resp.singles = append(resp.singles, readSingle(e))
	}
	resp.nonce = readExtensions(data.Optional(ber.Context + 1))[oidNonce]
	fields.Next(ber.Sequence)  // the signature's algorithm
	fields.Next(ber.BitString) // its value
	if list := fields.Optional(ber.Context); list.Present() {
		for cert := range list.Children().Any().All {
			resp.certificates = append(resp.certificates, cert.Raw)
		}
	}
	if r.Err() != nil {
		return nil, fmt.Errorf("it is damaged: %w", r.Err())
	}
	return resp, nil
}

func readSingle(e ber.Element) single {
	fields := e.Children()
	id := readCertID(fields.Next(ber.Sequence))
	status := fields.Any()
	s := single{id: id, status: status.Tag, answer: answer{thisUpdate: fields.Any().Time()}}
	if status.Tag == statusRevoked {
		s.answer.revoked = true
		s.answer.revokedAt = status.Children().Any().Time()
	}
	if next := fields.Optional(ber.Context); next.Present() {
		s.answer.nextUpdate = next.Children().Any().Time()
	}
	if cutoff, ok := readExtensions(fields.Optional(ber.Context + 1))[oidArchiveCutoff]; ok {
		s.answer.keepsSince = ber.NewReader(cutoff).Any().Time()
	}
	return s
}

// readExtensions returns the values in an explicitly tagged Extensions, and fails on a critical
// one that is not known.
func readExtensions(wrapper ber.Element) map[string][]byte {
	if !wrapper.Present() {
		return nil
	}
	values := map[string][]byte{}
	for e := range wrapper.Children().Any().All {
		fields := e.Children()
		oid := fields.Any().OID()
		critical := fields.Optional(ber.Boolean).Body
		if len(critical) == 1 && critical[0] != 0 && oid != oidNonce && oid != oidArchiveCutoff {
			e.Fail(fmt.Errorf("it has the unknown critical extension %s", oid))
		}
		values[oid] = fields.Any().Octets()
	}
	return values
}

// readOCSP returns what a response says of cert. Its responder may be among known.
func readOCSP(der []byte, cert, issuer *x509.Certificate, known []*x509.Certificate) (*answer, error) {
	resp, err := parseResponse(der)
	if err != nil {
		return nil, err
	}
	return resp.about(cert, issuer, known)
}

// about returns what the response says of cert, once it is known to be authentic.
func (resp *response) about(cert, issuer *x509.Certificate, known []*x509.Certificate) (_ *answer, err error) {
	i := slices.IndexFunc(resp.singles, func(s single) bool { return s.id.mentions(cert) && s.id.under(issuer) })
	if i < 0 {
		return nil, errUnrelated
	}
	found := resp.singles[i]
	found.answer.responder, err = resp.authenticate(issuer, known)
	if err != nil {
		return nil, err
	}
	if found.status != statusGood && found.status != statusRevoked {
		return nil, errNotKnown
	}
	if cert.Equal(found.answer.responder) && !found.answer.revoked {
		return nil, errors.New("the responder vouches for itself")
	}
	return &found.answer, nil
}

// authenticate checks that the issuer signed the response, or a responder that it authorized
// (RFC 6960 §4.2.2.2), and returns that responder.
func (resp *response) authenticate(issuer *x509.Certificate, known []*x509.Certificate) (*x509.Certificate, error) {
	err := errors.New("its responder's certificate is missing")
	if resp.names(issuer) {
		err = certs.CheckSigned(resp.raw, issuer)
		if err == nil {
			return nil, nil
		}
	}
	var candidates []*x509.Certificate
	for _, der := range resp.certificates[:min(len(resp.certificates), maxResponders)] {
		if cert, err := certs.Parse(der); err == nil {
			candidates = append(candidates, cert)
		}
	}
	candidates = slices.DeleteFunc(append(candidates, known...), func(c *x509.Certificate) bool { return !resp.names(c) || c.Equal(issuer) })
	for _, responder := range candidates[:min(len(candidates), maxResponders)] {
		switch {
		case !slices.Contains(responder.ExtKeyUsage, x509.ExtKeyUsageOCSPSigning) || certs.CheckIssued(responder, issuer) != nil:
			err = fmt.Errorf("%q has not authorized %q to answer for it", issuer.Subject, responder.Subject)
		case !certs.ValidAt(responder, resp.producedAt):
			err = fmt.Errorf("the certificate of %q was not valid when it answered", responder.Subject)
		default:
			err = certs.CheckSigned(resp.raw, responder)
			if err == nil {
				return responder, nil
			}
		}
	}
	return nil, fmt.Errorf("it is not authentic: %w", err)
}

// names reports whether the response's ResponderID, a name or a key hash, is cert's.
func (resp *response) names(cert *x509.Certificate) bool {
	if resp.responderID.Tag == ber.Context+1 {
		return certs.SameName(resp.responderID.Body, cert.RawSubject)
	}
	return bytes.Equal(resp.responderID.Body, ber.Octets(keyHash(crypto.SHA1, cert)))
}
