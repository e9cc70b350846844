package pack

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4/json"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// Parse reads the manifest of one JSON document, which is opts.Payload.
func Parse(ctx context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	return ParseFiles(nil)(ctx, src, opts)
}

// ParseFiles returns the parser for the manifest of these files. A missing or changed file fails
// each signature's Check, and an extra one its Coverage.
func ParseFiles(files Files) formats.ParseFunc {
	return func(ctx context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
		text, err := readCanonical(tally.Stream(ctx, src), src.Size())
		if err != nil {
			return nil, err
		}
		p := &parsed{files: files, document: opts.Payload}
		if err := p.read(text); err != nil {
			return nil, fault.Or(fault.MalformedDocument, fmt.Errorf("the pack's manifest: %w", err))
		}
		envelope := &formats.Envelope{
			Format:   formats.Pack,
			Artifact: formats.Artifact{Tenant: p.Tenant, Environment: p.Environment, Series: p.Series, Version: p.Version},
		}
		for _, text := range p.Signatures {
			s, err := p.signature(*text, opts.Certificate)
			s.Err = fault.Or(fault.MalformedDocument, err)
			envelope.Signatures = append(envelope.Signatures, s)
		}
		return envelope, nil
	}
}

// parsed is a manifest with what it claims to describe.
type parsed struct {
	manifest
	payload  digest
	files    Files
	document formats.Source

	matched bool     // the content has been read and found right, once for all signatures
	extra   []string // files that the manifest does not name, known once matched
}

func (p *parsed) read(text []byte) error {
	// The version is checked first, since a later one may give members other types.
	var head struct {
		Format string `json:"format"`
	}
	if json.Unmarshal(text, &head) == nil && head.Format != formatVersion && strings.HasPrefix(head.Format, formatName) {
		return fault.New(fault.NewerFormat, "its format is %q", head.Format).WithHint("upgrade Signmill")
	}
	switch err := json.Unmarshal(text, &p.manifest); {
	case err != nil:
		return err
	case p.Format != formatVersion || p.SigningTarget != signingTarget:
		return errors.New(`its "format" or "signing_target" is missing or unknown`)
	case (len(p.Files) > 0) == (p.Document != nil):
		return errors.New(`it needs exactly one of "files" and "document_hash"`)
	case slices.Contains(p.Signatures, nil):
		return errors.New("a signature is null")
	case len(p.Signatures) > maxSignatures:
		return fault.New(fault.TooLarge, "it has more than %d signatures", maxSignatures)
	}
	for i := 1; i < len(p.Files); i++ {
		if p.Files[i-1].Path >= p.Files[i].Path {
			return fmt.Errorf("%q is repeated or out of order", p.Files[i].Path)
		}
	}
	payload, err := without(text, "signatures")
	p.payload = digestOf(payload)
	return err
}

func (p *parsed) signature(text []byte, signer *x509.Certificate) (formats.Signature, error) {
	var e entry
	if err := json.Unmarshal(text, &e); err != nil {
		return formats.Signature{}, err
	}
	// The decoder overlooks spare bits and line breaks, and nothing else covers this member.
	if !bytes.Contains(text, []byte(`"signature":"`+base64.StdEncoding.EncodeToString(e.Signature)+`"`)) {
		return formats.Signature{}, errors.New(`"signature" is missing, or not in plain base64`)
	}
	target, err := without(text, "signature")
	if err != nil {
		return formats.Signature{}, err
	}
	s := formats.Signature{
		Name: e.ID, KeyID: e.KeyID, Certificate: signer, Algorithm: e.Algorithm, ClaimedTime: e.CreatedAt, Level: formats.BB,
		Covers: fmt.Sprintf("every file of the pack (%d)", len(p.Files)),
		Check: func(ctx context.Context, key crypto.PublicKey) error {
			if err := e.Algorithm.Verify(key, bytes.NewReader(target), e.Signature); err != nil {
				return err
			}
			if e.PayloadHash != p.payload {
				return fault.New(fault.InvalidSignature, "the manifest was changed after it was signed").WithHint(askAgain)
			}
			return p.match(ctx)
		},
		Coverage: p.coverage,
	}
	if p.Document != nil {
		s.Covers = "the JSON document's value"
	}
	if e.ExpiresAt != nil {
		s.Expires = *e.ExpiresAt
	}
	s.Certificates, err = certs.ParseAll(e.Chain)
	if err != nil || len(e.Chain) == 0 {
		return s, err
	}
	s.Certificate = s.Certificates[0]
	if e.KeyID != signing.KeyID(s.Certificate) {
		return s, errors.New(`"key_id" is not that of the signature's certificate`)
	}
	return s, nil
}

const askAgain = "ask the sender for the original"

func (p *parsed) match(ctx context.Context) (err error) {
	switch {
	case p.matched:
	case p.Document == nil && p.files != nil:
		err = p.matchFiles(ctx)
	case p.Document != nil && p.files == nil && p.document != nil:
		err = p.matchDocument(ctx)
	case p.Document == nil:
		err = fault.New(fault.SourceNotFound, "the manifest describes a set of files, which was not given").
			WithHint("verify the folder that holds it as %s", formats.PackManifest)
	default:
		err = fault.New(fault.SourceNotFound, "the manifest describes one JSON document, which was not given").
			WithHint("put the document beside the manifest, or name it as the payload")
	}
	p.matched = err == nil
	return err
}

func (p *parsed) matchDocument(ctx context.Context) error {
	document, err := readCanonical(tally.Stream(ctx, p.document), p.document.Size())
	if err == nil && digestOf(document) != *p.Document {
		return fault.New(fault.InvalidSignature, "the document was changed after it was signed").WithHint(askAgain)
	}
	return err
}

// matchFiles opens only paths that the set itself lists, whatever the manifest says.
func (p *parsed) matchFiles(ctx context.Context) error {
	present, err := list(ctx, p.files)
	if err != nil {
		return err
	}
	var named, changed []string
	for _, f := range p.Files {
		named = append(named, f.Path)
	}
	if missing := lacking(named, present); len(missing) > 0 {
		return fault.New(fault.InvalidSignature, "the pack lacks %s", some(missing)).WithHint(askAgain)
	}
	found, err := describe(ctx, p.files, named)
	if err != nil {
		return err
	}
	for i, f := range p.Files {
		if found[i] != f {
			changed = append(changed, f.Path)
		}
	}
	if len(changed) > 0 {
		return fault.New(fault.InvalidSignature, "%s changed after the pack was signed", some(changed)).WithHint(askAgain)
	}
	p.extra = lacking(present, named)
	return nil
}

func (p *parsed) coverage(ctx context.Context) ([]string, error) {
	if err := p.match(ctx); err != nil || len(p.extra) == 0 {
		return nil, err
	}
	return nil, fault.New(fault.UnsignedContent, "the manifest does not name %s", some(p.extra)).
		WithHint("remove what was added, or have the pack signed again")
}

// lacking returns the paths that a sorted list does not have.
func lacking(paths, sorted []string) []string {
	return slices.DeleteFunc(slices.Clone(paths), func(path string) bool {
		_, found := slices.BinarySearch(sorted, path)
		return found
	})
}

func some(paths []string) string {
	if len(paths) == 1 {
		return fmt.Sprintf("%q", paths[0])
	}
	return fmt.Sprintf("%q and %d more", paths[0], len(paths)-1)
}
