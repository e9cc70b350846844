package cms

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"math/big"

	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

// signerInfo is a SignerInfo (RFC 5652 §5.3).
type signerInfo struct {
	fixed []byte // every field before the unsigned attributes, as it came

	issuer    []byte
	serial    *big.Int // nil if keyID names the signer
	keyID     []byte
	hash      crypto.Hash
	method    certs.Method
	signature []byte

	signed, unsigned attributes
	countersigners   []*signerInfo
}

// readSigner reads a SignerInfo, and counts it, its timestamps and its countersignatures against budget.
func readSigner(e ber.Element, budget *int, depth int) *signerInfo {
	s := &signerInfo{}
	fields := e.Children()
	fields.Next(ber.Integer) // version
	id := fields.Optional(ber.Sequence)
	if id.Present() {
		parts := id.Children()
		s.issuer = parts.Next(ber.Sequence).Raw
		s.serial = parts.Next(ber.Integer).BigInt()
	} else {
		s.keyID = fields.Next(ber.Primitive).Body
	}
	s.hash = certs.ReadHash(fields.Next(ber.Sequence))
	s.signed = readAttributes(fields.Optional(ber.Context))
	s.method = certs.ReadMethod(fields.Next(ber.Sequence), s.hash)
	if s.method.Algorithm.Scheme() != 0 && !certs.Strong(s.hash) {
		s.method.Algorithm = certs.Refused(string(s.method.Algorithm), s.hash)
	}
	s.signature = fields.Any().Octets()
	s.fixed = e.Body[:len(e.Body)-len(fields.Rest())]
	s.unsigned = readAttributes(fields.Optional(ber.Context + 1))
	fields.End()
	*budget -= 1 + len(s.tokens())
	if *budget < 0 || depth > maxNesting {
		e.Fail(errTooMany)
		return s
	}
	for _, counter := range s.unsigned.values[oidCountersignature] {
		s.countersigners = append(s.countersigners, readSigner(counter, budget, depth+1))
	}
	return s
}

// certificate returns the signer's certificate from pool, or nil. A key identifier can name
// several, and the one that the signed attributes bind is then preferred.
func (s *signerInfo) certificate(pool []*x509.Certificate) (found *x509.Certificate) {
	for _, cert := range pool {
		if !s.names(cert) {
			continue
		}
		if s.binds(cert) {
			return cert
		}
		found = cert
	}
	return found
}

func (s *signerInfo) names(cert *x509.Certificate) bool {
	if s.serial == nil {
		return len(s.keyID) > 0 && bytes.Equal(s.keyID, cert.SubjectKeyId)
	}
	return s.serial.Cmp(cert.SerialNumber) == 0 && certs.SameName(s.issuer, cert.RawIssuer)
}

// binds reports whether each signing-certificate attribute that is present starts with cert
// (RFC 5035 §5.4).
func (s *signerInfo) binds(cert *x509.Certificate) bool {
	for oid, hash := range map[string]crypto.Hash{oidSigningCert: crypto.SHA1, oidSigningCertV2: crypto.SHA256} {
		if s.signed.values[oid] == nil {
			continue
		}
		r := s.signed.only(oid)
		id := r.Enter(ber.Sequence).Enter(ber.Sequence).Enter(ber.Sequence)
		algorithm := id.Optional(ber.Sequence)
		if algorithm.Present() {
			hash = certs.ReadHash(algorithm)
		}
		digest := id.Any().Octets()
		if r.Err() != nil || hash == 0 || !bytes.Equal(digest, certs.Sum(hash, cert.Raw)) {
			return false
		}
	}
	return true
}
