package xades

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/x509"
	"fmt"
	"hash"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/signing"
)

// Parse finds the XAdES and plain XML-DSig signatures in src, whether enveloped, enveloping
// or detached. A detached one is checked against opts.Payload, whatever its URI says: nothing
// is fetched. A plain XML-DSig signature has no level.
func Parse(ctx context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	doc, err := load(tally.Stream(ctx, src), src, opts.Payload)
	if err != nil {
		return nil, err
	}
	envelope := &formats.Envelope{Format: formats.XAdES}
	var embedded []formats.ValidationData
	for _, s := range doc.signatures {
		data := s.validationData()
		envelope.Signatures = append(envelope.Signatures, s.claims(data, opts.Certificate, opts.Authorities...))
		embedded = append(embedded, data)
		if doc.files != nil {
			doc.files.Signed = append(doc.files.Signed, s.signedFiles())
		}
		if doc.index(s.el) == 1 && slices.ContainsFunc(s.references, func(ref *reference) bool { return ref.detached }) {
			envelope.Format = formats.XAdESDetached
		}
	}
	envelope.Validation = cms.Merge(embedded...)
	return envelope, nil
}

func (s *signature) claims(data formats.ValidationData, given *x509.Certificate, authorities ...*x509.Certificate) formats.Signature {
	claims := formats.Signature{
		Name: s.name(), Algorithm: s.algorithm, ClaimedTime: s.claimedTime(),
		Covers: s.describe(), Countersigns: s.countersigned() != nil, Check: s.check,
		Unchecked: s.unchecked(),
	}
	if !claims.Countersigns {
		claims.Coverage = s.coverage
	}
	claims.Certificate, claims.Certificates, claims.Err = s.signer(data.Certificates, given)
	claims.Certificates = append(claims.Certificates, data.Certificates...)
	if s.err != nil {
		claims.Err = s.err
	}
	if claims.Err == nil {
		claims.Err = s.addTimestamps(&claims, slices.Concat(claims.Certificates, authorities))
	}
	if s.properties != nil {
		claims.Level = cms.LevelOf(&claims, data)
	}
	return claims
}

// describe says in words what the signature covers.
func (s *signature) describe() string {
	if other := s.countersigned(); other != nil {
		return other.String()
	}
	if p := s.partial(); p != nil {
		return fmt.Sprintf("the element %s with id %.80q, and not %s", p.signed, s.data()[0].id, p.leftOut)
	}
	var parts []string
	if entries := s.outsideEntries(); len(entries) > 1 {
		parts = append(parts, fmt.Sprintf("the %d detached documents in its manifest", len(entries)))
	}
	several := len(parts) > 0
	for _, ref := range s.data() {
		if several && s.isOutsideEntry(ref) {
			continue
		}
		var left []string
		for _, o := range ref.omit {
			if o.index == 0 && o.local != "Signature" && o != omitAll("sig:UBLDocumentSignatures") {
				left = append(left, o.local)
			}
		}
		part := "the document"
		switch {
		case ref.detached:
			part = fmt.Sprintf("the detached document %.200q", ref.uri)
		case ref.id != "":
			part = fmt.Sprintf("the element with id %.80q", ref.id)
		case len(left) == 0:
			part = "the whole document"
		}
		if len(left) > 0 {
			part += " without its " + strings.Join(left, ", ") + " elements"
		}
		parts = append(parts, part)
	}
	return strings.Join(parts, " and ")
}

// check is core validation (XML-DSig §3.2), with the signature value first: until that holds,
// the references are a stranger's instructions.
func (s *signature) check(ctx context.Context, key crypto.PublicKey) error {
	if s.err != nil {
		return s.err
	}
	if err := s.algorithm.CheckKey(key); err != nil {
		return err
	}
	signed, err := c14n.Canonical(s.signedInfo, s.method)
	if err != nil {
		return err
	}
	value, err := decode(s.value)
	if err != nil {
		return err
	}
	value, err = signing.FromFixed(key, widen(key, value))
	if err != nil {
		return err
	}
	if err := s.algorithm.VerifySalted(key, bytes.NewReader(signed), value, s.salt); err != nil {
		return err
	}
	survey, err := s.survey(ctx)
	if err != nil {
		return err
	}
	return survey.broken
}

// widen pads r‖s where both halves are short, as older Java wrote them.
func widen(key crypto.PublicKey, value []byte) []byte {
	if key, ok := key.(*ecdsa.PublicKey); ok && len(value)%2 == 0 {
		half := len(value) / 2
		padding := make([]byte, max((key.Params().N.BitLen()+7)/8-half, 0))
		return slices.Concat(padding, value[:half], padding, value[half:])
	}
	return value
}

// survey is what one pass over the document shows about a signature.
type survey struct {
	broken    error // a reference does not hold
	uncovered error // something is left unsigned that must not be
	changes   []string
	archives  []*signature // those with Objects that only an archive timestamp covers
}

func (s *signature) coverage(ctx context.Context) ([]string, error) {
	if s.err != nil {
		return nil, s.err
	}
	survey, err := s.survey(ctx)
	if err != nil {
		return nil, err
	}
	if survey.uncovered != nil {
		return nil, survey.uncovered
	}
	if err := s.checkPayloadIsListed(ctx); err != nil {
		return nil, err
	}
	for _, owner := range survey.archives {
		if err := owner.checkArchived(ctx); err != nil {
			return nil, err
		}
	}
	return survey.changes, nil
}

// survey digests all references at once, and inspects whatever none of them takes.
func (s *signature) survey(ctx context.Context) (*survey, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.surveyed != nil {
		return s.surveyed, nil
	}
	var filters []*filter
	hashes := map[*reference]hash.Hash{}
	for _, ref := range s.references {
		if !ref.detached {
			hashes[ref] = ref.hash.New()
			filters = append(filters, ref.filter(hashes[ref]))
		}
	}
	inspector := newInspector(s)
	err := reread(ctx, s.doc.src, func(t *c14n.Token) {
		signed := false
		for _, f := range filters {
			signed = f.pass(t) || signed
		}
		inspector.inspect(t, signed)
	})
	if err != nil {
		return nil, err
	}
	found := &survey{archives: inspector.archives}
	found.changes, found.uncovered = inspector.result()
	found.broken = s.compare(ctx, filters, hashes)
	if found.broken != nil && fault.CodeOf(found.broken) != fault.InvalidSignature {
		return nil, found.broken // a detached document could not be read, which may pass
	}
	s.surveyed = found
	return found, nil
}

// compare tests each reference's digest. hashes has those of the references into the document.
func (s *signature) compare(ctx context.Context, filters []*filter, hashes map[*reference]hash.Hash) error {
	for _, f := range filters {
		if err := f.close(); err != nil {
			return err
		}
	}
	for _, ref := range s.references {
		var sum []byte
		var err error
		switch {
		case s.isOutsideEntry(ref):
			continue
		case ref.detached:
			sum, err = s.doc.digestDetached(ctx, ref)
		default:
			sum = hashes[ref].Sum(nil)
		}
		switch {
		case err != nil:
			return err
		case bytes.Equal(sum, ref.digest):
		case ref.file != nil:
			return mismatch("the file %.200q is not as it was signed", ref.file.Name)
		case ref.id != "":
			return mismatch("the element with id %.80q is not as it was signed", ref.id)
		default:
			return mismatch("the document is not as it was signed")
		}
	}
	return nil
}
