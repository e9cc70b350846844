// Package cms writes and reads CMS SignedData (RFC 5652), timestamp tokens included.
//
// Start with [Sign] and [SignedData.Bytes] to write, with [Parse] and [SignedData.Signatures] to
// read, and with [Timestamp] for a token. [Collect] gathers validation data for any format.
//
// The package is ours because the Go libraries cannot sign with RSA-PSS or from a digest, and
// always add a signing time, which PAdES forbids. It writes DER, reads BER, and never re-encodes
// what a signature covers.
package cms

import (
	"errors"
	"fmt"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ber"
)

// Content types.
const (
	OIDSignedData = "1.2.840.113549.1.7.2"
	oidData       = "1.2.840.113549.1.7.1"
	oidTSTInfo    = "1.2.840.113549.1.9.16.1.4"
)

// Attributes.
const (
	oidContentType      = "1.2.840.113549.1.9.3"
	oidMessageDigest    = "1.2.840.113549.1.9.4"
	oidSigningTime      = "1.2.840.113549.1.9.5"
	oidCountersignature = "1.2.840.113549.1.9.6"
	oidSigningCert      = "1.2.840.113549.1.9.16.2.12"
	oidSigningCertV2    = "1.2.840.113549.1.9.16.2.47"
	oidTimestamp        = "1.2.840.113549.1.9.16.2.14"
	oidCertValues       = "1.2.840.113549.1.9.16.2.23"
	oidRevocationValues = "1.2.840.113549.1.9.16.2.24"
	oidArchiveV1        = "1.2.840.113549.1.9.16.2.27"
	oidArchiveV2        = "1.2.840.113549.1.9.16.2.48"
	oidAdobeRevocation  = "1.2.840.113583.1.1.8"
)

// Bounds on the work that one file can ask for.
const (
	maxSigners = 256 // countersignatures and timestamps included
	maxMembers = 1024
	maxNesting = 8
)

// SignedData is a set of signatures over one content, with their certificates.
type SignedData struct {
	// Content is the encapsulated content, or nil if it is detached.
	Content []byte

	version          int
	digestAlgorithms []byte
	contentType      string
	certificates     [][]byte // CertificateChoices
	revocation       [][]byte // RevocationInfoChoices
	signers          []*signerInfo
}

// Parse reads a ContentInfo that holds SignedData. It ignores what follows, such as the padding
// of a PDF signature. The result refers to data.
func Parse(data []byte) (*SignedData, error) {
	r := ber.NewReader(data)
	info := r.Enter(ber.Sequence)
	if kind := info.Any().OID(); r.Err() == nil && kind != OIDSignedData {
		return nil, fault.New(fault.UnsupportedDocument, "the CMS content has type %s, which is not signed data", kind).
			WithHint("if the file is encrypted, decrypt it first")
	}
	fields := info.Enter(ber.Context).Enter(ber.Sequence)
	sd := &SignedData{version: fields.Next(ber.Integer).Int(), digestAlgorithms: fields.Next(ber.Set).Raw}
	content := fields.Enter(ber.Sequence)
	sd.contentType = content.Any().OID()
	if wrapper := content.Optional(ber.Context); wrapper.Present() {
		sd.Content = wrapper.Children().Any().Octets()
	}
	sd.certificates = members(fields.Optional(ber.Context))
	sd.revocation = members(fields.Optional(ber.Context + 1))
	budget := maxSigners
	for e := range fields.Next(ber.Set).All {
		sd.signers = append(sd.signers, readSigner(e, &budget, 0))
	}
	fields.End()
	if r.Err() != nil {
		return nil, Damaged(r.Err())
	}
	return sd, nil
}

// Damaged gives a failure to read CMS its code.
func Damaged(err error) error {
	if errors.Is(err, errTooMany) || errors.Is(err, ber.ErrDeep) {
		return fault.New(fault.TooLarge, "the CMS signature is past a limit: %w", err)
	}
	return fault.New(fault.MalformedDocument, "the CMS signature is damaged: %w", err).
		WithHint("ask the sender for the original file")
}

var errTooMany = fmt.Errorf("it has more than %d signatures and timestamps, %d nested countersignatures or %d members in a set",
	maxSigners, maxNesting, maxMembers)

func members(set ber.Element) (raw [][]byte) {
	for e := range set.All {
		raw = append(raw, e.Raw)
		if len(raw) > maxMembers {
			e.Fail(errTooMany)
		}
	}
	return raw
}

// Bytes encodes the SignedData as a ContentInfo.
func (sd *SignedData) Bytes() []byte {
	size := int64(len(sd.Content))
	if sd.Content == nil {
		size = -1
	}
	head, tail := sd.Frame(size)
	return slices.Concat(head, sd.Content, tail)
}

// Frame returns what goes before and after a content of this size, for a caller that streams
// the content itself. A negative size means that it is detached.
func (sd *SignedData) Frame(size int64) (head, tail []byte) {
	signers := make([][]byte, len(sd.signers))
	for i, s := range sd.signers {
		signers[i] = ber.Seq(s.fixed, ber.SetOf(ber.Context+1, s.unsigned.raw...))
	}
	tail = slices.Concat(
		ber.SetOf(ber.Context, sd.certificates...), ber.SetOf(ber.Context+1, sd.revocation...), ber.Encode(ber.Set, signers...))

	// Work outwards from the content: each element wraps head and the rest bytes that follow it.
	rest := max(size, 0)
	wrap := func(tag byte, before ...[]byte) {
		body := slices.Concat(append(before, head)...)
		head = append(ber.AppendHeader(nil, tag, int64(len(body))+rest), body...)
	}
	if size >= 0 {
		wrap(ber.OctetString)
		wrap(ber.Context)
	}
	wrap(ber.Sequence, ber.OID(sd.contentType))
	rest += int64(len(tail))
	wrap(ber.Sequence, ber.Int(sd.version), sd.digestAlgorithms)
	wrap(ber.Context)
	wrap(ber.Sequence, ber.OID(OIDSignedData))
	return head, tail
}
