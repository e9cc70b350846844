package cms

import (
	"crypto/x509"
	"encoding/asn1"
	"hash/maphash"
	"slices"

	adobe "github.com/digitorus/pdfsign/revocation"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/revocation"
)

const oidOCSPResponse = "1.3.6.1.5.5.7.16.2" // RFC 5940 §3

// Validation returns every certificate, OCSP response and CRL in the SignedData and its
// timestamps, wherever CAdES or Adobe puts them. What cannot be read is left out.
func (sd *SignedData) Validation() formats.ValidationData {
	parts := []formats.ValidationData{sd.ownValidation()}
	var visit func(signers []*signerInfo)
	visit = func(signers []*signerInfo) {
		for _, s := range signers {
			for _, stored := range s.tokens() {
				token, err := Parse(stored.raw)
				if err == nil {
					parts = append(parts, token.ownValidation())
				}
			}
			visit(s.countersigners)
		}
	}
	visit(sd.signers)
	return Merge(parts...)
}

func (sd *SignedData) ownValidation() (data formats.ValidationData) {
	data.Certificates = sd.parseCertificates()
	for _, raw := range sd.revocation {
		choice := ber.NewReader(raw).Any()
		if choice.Tag == ber.Sequence {
			data.CRLs = append(data.CRLs, raw)
			continue
		}
		other := choice.Children()
		format := other.Any().OID()
		if format == oidOCSPResponse || format == revocation.OIDBasicResponse {
			data.OCSP = append(data.OCSP, WholeOCSP(other.Any().Raw))
		}
	}
	for _, s := range sd.signers {
		for _, value := range s.unsigned.values[oidCertValues] {
			data.Certificates = appendReadable(data.Certificates, members(ber.NewReader(value.Raw).Any()))
		}
		if s.signed.has(oidAdobeRevocation) {
			var archived adobe.InfoArchival
			_, _ = asn1.Unmarshal(s.signed.only(oidAdobeRevocation).Any().Raw, &archived) // what was read before an error is kept
			for _, crl := range archived.CRL {
				data.CRLs = append(data.CRLs, crl.FullBytes)
			}
			for _, response := range archived.OCSP {
				data.OCSP = append(data.OCSP, response.FullBytes)
			}
		}
		for _, value := range s.unsigned.values[oidRevocationValues] {
			crls, responses := revocationLists(ber.NewReader(value.Raw))
			data.CRLs = append(data.CRLs, crls...)
			for _, basic := range responses {
				data.OCSP = append(data.OCSP, revocation.WrapBasic(basic))
			}
		}
	}
	return data
}

// parseCertificates returns the readable members of the certificates field. Each is parsed only
// once, since that costs half as much as checking an RSA signature.
func (sd *SignedData) parseCertificates() []*x509.Certificate {
	sd.parsing.Lock()
	defer sd.parsing.Unlock()
	sd.parsed = appendReadable(sd.parsed, sd.certificates[sd.parsedUpTo:])
	sd.parsedUpTo = len(sd.certificates)
	return slices.Clip(sd.parsed)
}

func appendReadable(list []*x509.Certificate, encoded [][]byte) []*x509.Certificate {
	for _, der := range encoded {
		if cert, err := certs.Parse(der); err == nil {
			list = append(list, cert)
		}
	}
	return list
}

// WholeOCSP returns an OCSPResponse, given one or the BasicOCSPResponse within it. Producers store
// either, whatever they label it. A whole one starts with its status, and a basic one with a sequence.
func WholeOCSP(der []byte) []byte {
	if ber.NewReader(der).Enter(ber.Sequence).Any().Tag == ber.Sequence {
		return revocation.WrapBasic(der)
	}
	return der
}

// revocationLists reads RevocationValues.
func revocationLists(r *ber.Reader) (crls, responses [][]byte) {
	fields := r.Enter(ber.Sequence)
	crlList := fields.Optional(ber.Context)
	if crlList.Present() {
		crls = members(crlList.Children().Any())
	}
	responseList := fields.Optional(ber.Context + 1)
	if responseList.Present() {
		responses = members(responseList.Children().Any())
	}
	return crls, responses
}

// AddValidation embeds data in the certificates and crls fields, as level B-LT has it
// (ETSI EN 319 122-1 §6.3).
func (sd *SignedData) AddValidation(data formats.ValidationData) error {
	if sd.Frozen() {
		return sd.addToLatestArchive(data)
	}
	sd.certificates = appendMissing(sd.certificates, certs.Raw(data.Certificates)...)
	sd.revocation = appendMissing(sd.revocation, data.CRLs...)
	for _, response := range data.OCSP {
		sd.revocation = appendMissing(sd.revocation, ocspChoice(response))
		sd.version = 5 // RFC 5652 §5.1
	}
	return nil
}

// ocspChoice wraps an OCSP response as a member of the crls field.
func ocspChoice(response []byte) []byte {
	return ber.Encode(ber.Context+1, ber.OID(oidOCSPResponse), response)
}

// Merge joins validation data, leaving out repeats.
func Merge(parts ...formats.ValidationData) formats.ValidationData {
	return without(formats.ValidationData{}, parts...)
}

// without is Merge that also leaves out what is in had.
func without(had formats.ValidationData, parts ...formats.ValidationData) (fresh formats.ValidationData) {
	seen := byteSet{maphash.MakeSeed(), map[uint64][][]byte{}}
	add := func(part formats.ValidationData) {
		fresh.Certificates = appendNew(fresh.Certificates, part.Certificates, seen, func(c *x509.Certificate) []byte { return c.Raw })
		fresh.OCSP = appendNew(fresh.OCSP, part.OCSP, seen, slices.Clip)
		fresh.CRLs = appendNew(fresh.CRLs, part.CRLs, seen, slices.Clip)
	}
	add(had) // only to mark it as seen
	fresh = formats.ValidationData{}
	for _, part := range parts {
		add(part)
	}
	return fresh
}

func appendNew[T any](list, more []T, seen byteSet, encoding func(T) []byte) []T {
	for _, item := range more {
		if seen.add(encoding(item)) {
			list = append(list, item)
		}
	}
	return list
}

// byteSet is a set that does not copy its members, which may be CRLs of many megabytes.
type byteSet struct {
	seed   maphash.Seed
	byHash map[uint64][][]byte
}

// add reports whether the member is new.
func (s byteSet) add(member []byte) bool {
	hash := maphash.Bytes(s.seed, member)
	had := s.byHash[hash]
	s.byHash[hash] = appendMissing(had, member)
	return len(s.byHash[hash]) > len(had)
}
