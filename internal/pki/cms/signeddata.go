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
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ber"
)

// Content types.
const (
	OIDSignedData = "1.2.840.113549.1.7.2"
	oidData       = "1.2.840.113549.1.7.1"
	OIDTSTInfo    = "1.2.840.113549.1.9.16.1.4"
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

	// Streams is set by a caller that keeps the content out of memory. Without it, archive
	// timestamps of version 2 are reported as not checked.
	Streams *Streams

	version          int
	digestAlgorithms []byte
	contentType      string
	certificates     [][]byte // CertificateChoices
	revocation       [][]byte // RevocationInfoChoices
	signers          []*signerInfo

	// The certificates and crls fields as they were read. Archive timestamps of version 2 cover them.
	storedCertificates, storedRevocation []byte

	parsing    sync.Mutex
	parsed     []*x509.Certificate // the readable ones of certificates[:parsedUpTo]
	parsedUpTo int
}

// Parse reads a ContentInfo that holds SignedData. It ignores what follows, such as the padding
// of a PDF signature. The result refers to data.
func Parse(data []byte) (*SignedData, error) {
	r := ber.NewReader(data)
	info := r.Enter(ber.Sequence)
	kind := info.Any().OID()
	if r.Err() == nil && kind != OIDSignedData {
		return nil, fault.New(fault.UnsupportedDocument, "the CMS content has type %s, which is not signed data", kind).
			WithHint("if the file is encrypted, decrypt it first")
	}
	fields := info.Enter(ber.Context).Enter(ber.Sequence)
	sd := &SignedData{version: fields.Next(ber.Integer).Int(), digestAlgorithms: fields.Next(ber.Set).Raw}
	content := fields.Enter(ber.Sequence)
	sd.contentType = content.Any().OID()
	wrapper := content.Optional(ber.Context)
	if wrapper.Present() {
		sd.Content = wrapper.Children().Any().Octets()
	}
	certificates := fields.Optional(ber.Context)
	sd.certificates, sd.storedCertificates = members(certificates), certificates.Raw
	revocation := fields.Optional(ber.Context + 1)
	sd.revocation, sd.storedRevocation = members(revocation), revocation.Raw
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

// IsTimestamp reports whether the SignedData is a timestamp token.
func (sd *SignedData) IsTimestamp() bool { return sd.contentType == OIDTSTInfo }

// Signers returns how many signers there are, without countersigners.
func (sd *SignedData) Signers() int { return len(sd.signers) }

// HasSignersOf reports whether each signature of other is in sd too.
func (sd *SignedData) HasSignersOf(other *SignedData) bool {
	for _, wanted := range other.signers {
		if !slices.ContainsFunc(sd.signers, func(s *signerInfo) bool { return bytes.Equal(s.fixed, wanted.fixed) }) {
			return false
		}
	}
	return true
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
	start := sd.encapsulation(size)
	head, tail = sd.FrameEncapsulated(int64(len(start)) + max(size, 0))
	return append(head, start...), tail
}

// encapsulation returns the DER of the EncapsulatedContentInfo, up to where a content of this
// size begins.
func (sd *SignedData) encapsulation(size int64) []byte {
	if size < 0 {
		return ber.Seq(ber.OID(sd.contentType))
	}
	start := wrap(ber.OctetString, size)
	start = wrap(ber.Context, size, start)
	return wrap(ber.Sequence, size, ber.OID(sd.contentType), start)
}

// FrameEncapsulated is [SignedData.Frame] for a caller that writes the whole
// EncapsulatedContentInfo, which has this size.
func (sd *SignedData) FrameEncapsulated(size int64) (head, tail []byte) {
	set := sortedSet
	certificates, revocation := set(ber.Context, sd.certificates), set(ber.Context+1, sd.revocation)
	if sd.Frozen() {
		set = orderedSet
		certificates, revocation = sd.storedCertificates, sd.storedRevocation
	}
	signers := make([][]byte, len(sd.signers))
	for i, s := range sd.signers {
		signers[i] = ber.Seq(s.fixed, set(ber.Context+1, s.unsigned.raw()))
	}
	tail = slices.Concat(certificates, revocation, ber.Encode(ber.Set, signers...))

	rest := size + int64(len(tail))
	head = wrap(ber.Sequence, rest, ber.Int(sd.version), sd.digestAlgorithms)
	head = wrap(ber.Context, rest, head)
	return wrap(ber.Sequence, rest, ber.OID(OIDSignedData), head), tail
}

// wrap returns the start of an element whose body is the parts and then rest further bytes.
func wrap(tag byte, rest int64, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	return append(ber.AppendHeader(nil, tag, int64(len(body))+rest), body...)
}

// sortedSet encodes an optional set in DER order. It keeps repeats, which an archive timestamp
// may have counted.
func sortedSet(tag byte, members [][]byte) []byte {
	return orderedSet(tag, slices.SortedFunc(slices.Values(members), bytes.Compare))
}

func orderedSet(tag byte, members [][]byte) []byte {
	if len(members) == 0 {
		return nil
	}
	return ber.Encode(tag, members...)
}

// appendMissing appends each of more that list does not hold yet.
func appendMissing(list [][]byte, more ...[]byte) [][]byte {
	for _, member := range more {
		if !slices.ContainsFunc(list, func(had []byte) bool { return bytes.Equal(had, member) }) {
			list = append(list, member)
		}
	}
	return list
}
