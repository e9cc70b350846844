package pades

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"fmt"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/mdp"
	"github.com/signmill/signmill/formats/internal/pdf"
	"github.com/signmill/signmill/internal/pki/cms"
)

// maxSignatures bounds verification, which compares the document once for each.
const maxSignatures = 500

// Parse finds the signatures and document timestamps in a PDF, oldest first. It is a
// [formats.ParseFunc].
func Parse(ctx context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	doc, err := pdf.Open(ctx, src, opts.Password)
	if err != nil {
		return nil, err
	}
	return envelope(doc, doc.Fields(), src, opts.Password, opts.Authorities...)
}

// signedField is a field with a signature or a document timestamp.
type signedField struct {
	name string
	dict pdf.Value
	byteRange
	data *cms.SignedData
	err  error // why data cannot be read
}

func envelope(doc *pdf.Document, fields []pdf.Field, src formats.Source, password string, authorities ...*x509.Certificate) (*formats.Envelope, error) {
	found, err := signedFields(fields, src.Size())
	if err != nil {
		return nil, err
	}
	embedded := readStore(doc)
	file := &signedFile{prefixes: prefixes{src: src}, password: password}
	for _, f := range found {
		if f.data != nil {
			embedded = append(embedded, stored{f.gapStart, f.data.Validation()})
		}
		file.signedEnd = max(file.signedEnd, f.end)
	}
	env := &formats.Envelope{Format: formats.PAdES, Validation: embedded.all()}
	known := slices.Concat(env.Validation.Certificates, authorities)

	// From the last to the first, so that the timestamps that cover a signature are known when it is reached.
	var archived formats.ValidationData // what the last timestamp covers
	for _, f := range slices.Backward(found) {
		covered := func(ctx context.Context, h crypto.Hash) ([]byte, error) { return file.digest(ctx, h, f.byteRange) }
		if mdp.IsTimestamp(f.dict) {
			stamp := cms.Timestamp(f.contents(), covered, known...)
			file.describe(&stamp.Signature, f)
			data := embedded.before(f.gapStart)
			stamp.Archival = len(data.OCSP)+len(data.CRLs) > 0
			if len(env.Timestamps) == 0 {
				archived = data
			}
			env.Timestamps = slices.Insert(env.Timestamps, 0, stamp)
			continue
		}
		signatures := f.signatures(covered, known)
		for i := range signatures {
			sig := &signatures[i]
			file.describe(sig, f)
			sig.Timestamps = append(sig.Timestamps, env.Timestamps...)
			sig.Level = cms.LevelOf(sig, env.Validation)
			if sig.Level == formats.BLTA && cms.LevelOf(sig, archived) != formats.BLTA {
				sig.Level = formats.BLT
			}
		}
		env.Signatures = append(signatures, env.Signatures...)
	}
	if err := doc.Err(); err != nil {
		return nil, err
	}
	return env, nil
}

func signedFields(fields []pdf.Field, size int64) (found []signedField, err error) {
	for _, field := range fields {
		dict := mdp.SignatureOf(field)
		if dict.IsNull() {
			continue
		}
		if len(found) == maxSignatures {
			return nil, fault.New(fault.TooLarge, "the PDF has more than %d signatures and timestamps", maxSignatures)
		}
		f := signedField{name: field.Name, dict: dict, byteRange: readByteRange(dict, size)}
		f.data, f.err = cms.Parse(f.contents())
		found = append(found, f)
	}
	slices.SortStableFunc(found, func(a, b signedField) int { return cmp.Compare(a.end, b.end) })
	return found, nil
}

func (f signedField) contents() []byte {
	contents, _ := f.dict.Key("Contents").Object.(pdf.Contents)
	return []byte(contents.Data)
}

// signatures returns the field's signature, followed by any countersignatures. There is always one.
func (f signedField) signatures(covered cms.Digester, known []*x509.Certificate) []formats.Signature {
	err := f.err
	switch kind := f.dict.Key("SubFilter").Name(); kind {
	case subFilter, "adbe.pkcs7.detached", "PBAD.PAdES": // the last is ICP-Brasil's name for the same
	case "adbe.pkcs7.sha1", "adbe.x509.rsa_sha1":
		err = fault.New(fault.DisallowedAlgorithm, "the signature is of the withdrawn kind %s", kind).WithHint("ask the sender to sign again with PAdES")
	default:
		err = fault.New(fault.UnsupportedDocument, "the signature is of the unknown kind %q", kind).WithHint("ask the sender to sign again with PAdES")
	}
	if err != nil {
		return []formats.Signature{{Err: err}}
	}
	signatures := f.data.Signatures(covered, known...)
	if len(signatures) == 0 {
		return []formats.Signature{{Err: fault.New(fault.InvalidSignature, "the signature has no signer")}}
	}
	if signatures[0].ClaimedTime.IsZero() {
		signatures[0].ClaimedTime = f.dict.Key("M").Time()
	}
	return signatures
}

// describe adds what the PDF says of a signature to what its CMS does.
func (s *signedFile) describe(sig *formats.Signature, f signedField) {
	sig.Name = f.name
	if sig.Countersigns {
		return
	}
	sig.Covers = "the whole document"
	if size := s.src.Size(); f.end < size {
		sig.Covers = fmt.Sprintf("the first %d of %d bytes", f.end, size)
	}
	r := f.byteRange
	sig.Coverage = func(ctx context.Context) ([]string, error) { return s.coverage(ctx, r) }
	if r.invalid != nil && sig.Err == nil {
		sig.Check = func(context.Context, crypto.PublicKey) error { return r.invalid }
	}
}
