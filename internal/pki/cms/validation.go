package cms

import (
	"crypto/x509"
	"encoding/asn1"
	"slices"

	adobe "github.com/digitorus/pdfsign/revocation"

	"github.com/signmill/signmill/fault"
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
	for _, s := range sd.signers {
		for _, value := range s.unsigned.values[oidTimestamp] {
			if token, err := Parse(value.Raw); err == nil {
				parts = append(parts, token.ownValidation())
			}
		}
	}
	return Merge(parts...)
}

func (sd *SignedData) ownValidation() (data formats.ValidationData) {
	encoded := slices.Clone(sd.certificates)
	for _, raw := range sd.revocation {
		choice := ber.NewReader(raw).Any()
		if choice.Tag == ber.Sequence {
			data.CRLs = append(data.CRLs, raw)
			continue
		}
		switch other := choice.Children(); other.Any().OID() {
		case oidOCSPResponse:
			data.OCSP = append(data.OCSP, other.Any().Raw)
		case revocation.OIDBasicResponse:
			data.OCSP = append(data.OCSP, revocation.WrapBasic(other.Any().Raw))
		}
	}
	for _, s := range sd.signers {
		encoded = append(encoded, members(s.unsigned.only(oidCertValues).Any())...)
		var archived adobe.InfoArchival
		_, _ = asn1.Unmarshal(s.signed.only(oidAdobeRevocation).Any().Raw, &archived) // what was read before an error is kept
		for _, crl := range archived.CRL {
			data.CRLs = append(data.CRLs, crl.FullBytes)
		}
		for _, response := range archived.OCSP {
			data.OCSP = append(data.OCSP, response.FullBytes)
		}
		crls, responses := revocationLists(s.unsigned.only(oidRevocationValues))
		data.CRLs = append(data.CRLs, crls...)
		for _, basic := range responses {
			data.OCSP = append(data.OCSP, revocation.WrapBasic(basic))
		}
	}
	for _, der := range encoded {
		if cert, err := certs.Parse(der); err == nil {
			data.Certificates = append(data.Certificates, cert)
		}
	}
	return data
}

// revocationLists reads RevocationValues.
func revocationLists(r *ber.Reader) (crls, responses [][]byte) {
	fields := r.Enter(ber.Sequence)
	if list := fields.Optional(ber.Context); list.Present() {
		crls = members(list.Children().Any())
	}
	if list := fields.Optional(ber.Context + 1); list.Present() {
		responses = members(list.Children().Any())
	}
	return crls, responses
}

// AddValidation embeds data in the certificates and crls fields, as level B-LT has it
// (ETSI EN 319 122-1 §6.3).
func (sd *SignedData) AddValidation(data formats.ValidationData) error {
	for _, s := range sd.signers {
		if s.unsigned.values[oidArchiveV1] != nil || s.unsigned.values[oidArchiveV2] != nil {
			return fault.New(fault.NotPermitted, "the signature has an archive timestamp that new validation data would break").
				WithHint("preserve the file with an evidence record instead")
		}
	}
	for _, cert := range data.Certificates {
		sd.certificates = append(sd.certificates, cert.Raw)
	}
	sd.revocation = append(sd.revocation, data.CRLs...)
	for _, response := range data.OCSP {
		sd.revocation = append(sd.revocation, ber.Encode(ber.Context+1, ber.OID(oidOCSPResponse), response))
		sd.version = 5 // RFC 5652 §5.1
	}
	return nil
}

// Merge joins validation data, leaving out repeats.
func Merge(parts ...formats.ValidationData) formats.ValidationData {
	return without(formats.ValidationData{}, parts...)
}

// without is Merge that also leaves out what is in had.
func without(had formats.ValidationData, parts ...formats.ValidationData) (fresh formats.ValidationData) {
	seen := map[string]bool{}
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

func appendNew[T any](list, more []T, seen map[string]bool, encoding func(T) []byte) []T {
	for _, item := range more {
		if der := encoding(item); !seen[string(der)] {
			seen[string(der)] = true
			list = append(list, item)
		}
	}
	return list
}
