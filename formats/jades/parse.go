package jades

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"fmt"
	"io"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/jose"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
)

// Parse finds the signatures in a JWS of any serialization, each followed by its countersignatures.
// Detached ones cover opts.Payload. If the file holds its payload and one is given as well, a
// signature's Check fails unless the two are the same. The signer of a signature that comes
// without its certificate is opts.Certificate, if that fits.
func Parse(_ context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	f, err := readFile(src)
	if err != nil {
		return nil, err
	}
	return f.envelope(opts)
}

// describer turns the signatures of one file into claims.
type describer struct {
	env   *formats.Envelope
	given *x509.Certificate
	known []*x509.Certificate // the file's certificates, and the verifier's timestamp authorities
}

func (f *file) envelope(opts formats.ParseOptions) (*formats.Envelope, error) {
	env := &formats.Envelope{Format: formats.JAdES, Validation: f.validation()}
	d := describer{env: env, given: opts.Certificate, known: slices.Concat(env.Validation.Certificates, opts.Authorities)}
	if err := d.add(f, opts.Payload, false); err != nil {
		return nil, err
	}
	return env, nil
}

// add describes a file's signatures over a document, which for countersignatures is a signature value.
func (d *describer) add(f *file, document formats.Source, countersigns bool) error {
	d.env.Unchecked = append(d.env.Unchecked, f.unchecked...)
	if len(f.signatures) == 0 {
		return nil
	}
	attached, err := f.attached()
	if err != nil {
		return fault.New(fault.MalformedDocument, "the JAdES signature's payload is damaged: %w", err).WithHint("ask the sender for the original file")
	}
	for _, s := range f.signatures {
		value, err := jose.DecodeSegment(s.value)
		if err != nil {
			return fault.New(fault.MalformedDocument, "the JAdES signature's value is damaged: %w", err).WithHint("ask the sender for the original file")
		}
		sig := d.describe(s, &content{header: s.header, segment: f.payload, attached: attached, document: document}, value)
		if countersigns {
			sig.Countersigns = true
			sig.Covers = "another signature"
		}
		d.env.Signatures = append(d.env.Signatures, sig)
		for _, counter := range s.counters {
			if err := d.add(counter, bytes.NewReader(value), true); err != nil {
				return err
			}
		}
	}
	return nil
}

// attached returns the decoded payload, or nil if it is detached.
func (f *file) attached() ([]byte, error) {
	switch {
	case f.payload == "":
		return nil, nil
	case f.signatures[0].header.encoded():
		return jose.DecodeSegment(f.payload)
	}
	return []byte(f.payload), nil
}

func (d *describer) describe(s *signature, signed *content, value []byte) formats.Signature {
	h := s.header
	sig := formats.Signature{
		Certificates: d.env.Validation.Certificates,
		Algorithm:    h.Algorithm,
		ClaimedTime:  h.claimedTime(),
		Expires:      numericDate(h.Expires),
		Covers:       signed.describe(),
		Unchecked:    slices.Concat(s.uncheckedParts(), signed.unchecked()),
		Check: func(ctx context.Context, key crypto.PublicKey) error {
			payload := func() (io.Reader, error) { return signed.payload(ctx) }
			return jose.Verify(h.Algorithm, key, s.protected, payload, value)
		},
	}
	sig.Certificate, sig.Err = d.signer(s)
	if sig.Certificate == nil {
		sig.KeyID = h.KeyID
	}
	sig.Timestamps, sig.OtherTimestamps = s.timestamps(signed, d.known)
	sig.Level = cms.LevelOf(&sig, d.env.Validation)
	return sig
}

// signer returns the certificate that the protected header names, or nil if there is none at hand.
func (d *describer) signer(s *signature) (*x509.Certificate, error) {
	h := s.header
	if len(h.Chain) > 0 {
		cert, err := certs.Parse(h.Chain[0])
		if err == nil && h.names(cert) {
			return cert, nil
		}
		if err != nil && len(h.references()) == 0 {
			return nil, fault.New(fault.MalformedDocument, "the first certificate of x5c cannot be read: %w", err)
		}
	}
	// A digest finds the certificate wherever it lies. Without one, only its position names it.
	candidates := d.env.Validation.Certificates
	if len(h.references()) == 0 {
		candidates = certificatesOf(s.chain[:min(1, len(s.chain))]).Certificates
	}
	if d.given != nil {
		candidates = append(slices.Clip(candidates), d.given)
	}
	i := slices.IndexFunc(candidates, h.names)
	switch {
	case i >= 0:
		return candidates[i], nil
	case len(h.Chain) > 0:
		return nil, fault.New(fault.InvalidSignature, "the header names another certificate than those it holds").
			WithHint("ask the sender to sign again")
	case len(h.references()) > 0:
		return nil, fault.New(fault.UnknownSigner, "the signature names its certificate by a digest, and does not hold it").
			WithHint("pin the signer's certificate")
	}
	return nil, nil
}

func (s *signature) uncheckedParts() []string {
	parts := slices.Clone(s.unchecked)
	policy := s.header.policy()
	if policy != "" {
		parts = append(parts, fmt.Sprintf("the rules of signature policy %.200s", policy))
	}
	for _, c := range s.components {
		part := c.unchecked()
		if part != "" && !slices.Contains(parts, part) {
			parts = append(parts, part)
		}
	}
	return parts
}
