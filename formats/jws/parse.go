package jws

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/jose"
	"github.com/signmill/signmill/internal/pki/certs"
)

const maxHeader = 256 << 10

// Message is a compact JWS. Nothing in it has been verified.
type Message struct {
	Compact     string // the JWS itself, without the white space around it
	KeyID       string // kid
	Type        string // typ
	ContentType string // cty
	Payload     []byte // nil if it is detached

	header    header
	protected string
	segment   string
	signature []byte
}

// Parse reads a compact JWS, detached or attached, with its payload encoded or not. A detached
// one is checked against opts.Payload, and an attached one must equal it if it is given.
func Parse(_ context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	m, err := Read(src)
	if err != nil {
		return nil, err
	}
	return m.Envelope(opts), nil
}

// Read is the first half of [Parse], for callers that need the header or the payload.
func Read(src formats.Source) (*Message, error) {
	text, err := jose.ReadText(src)
	if err != nil {
		return nil, err
	}
	m, err := split(string(text))
	if err != nil {
		return nil, fault.Or(fault.MalformedDocument, fmt.Errorf("not a usable compact JWS: %w", err))
	}
	return m, nil
}

func split(compact string) (*Message, error) {
	if compact[0] == '{' {
		return nil, fault.New(fault.UnsupportedDocument, "it is JSON").WithHint("ask the sender for the compact form, header.payload.signature")
	}
	parts := strings.SplitN(compact, ".", 4)
	if len(parts) != 3 {
		return nil, errors.New("it does not have three parts with dots between them")
	}
	h, err := parseHeader(parts[0])
	if err != nil {
		return nil, err
	}
	m := &Message{Compact: compact, KeyID: h.KeyID, Type: h.Type, ContentType: h.ContentType, header: h, protected: parts[0], segment: parts[1]}
	m.signature, err = jose.DecodeSegment(parts[2])
	if err != nil {
		return nil, fmt.Errorf("the signature: %w", err)
	}
	switch {
	case m.segment == "":
	case h.encoded():
		m.Payload, err = jose.DecodeSegment(m.segment)
		if err != nil {
			return nil, fmt.Errorf("the payload: %w", err)
		}
	default:
		m.Payload = []byte(m.segment)
	}
	return m, nil
}

// Envelope is the second half of [Parse]. Without x5c the signer is opts.Certificate, if any.
func (m *Message) Envelope(opts formats.ParseOptions) *formats.Envelope {
	s := formats.Signature{
		KeyID:       m.KeyID,
		Certificate: opts.Certificate,
		Algorithm:   m.header.Algorithm,
		Level:       formats.BB,
		Covers:      "the whole payload",
		Check: func(ctx context.Context, key crypto.PublicKey) error {
			return m.check(ctx, key, opts.Payload)
		},
	}
	var err error
	s.Certificates, err = certs.ParseAll(m.header.Chain)
	if err != nil {
		s.Err = fault.New(fault.MalformedDocument, "certificate %d of x5c cannot be read: %w", len(s.Certificates)+1, err)
	}
	if len(s.Certificates) > 0 {
		s.Certificate = s.Certificates[0]
	}
	if s.Certificate != nil && m.header.Thumbprint != "" && m.header.Thumbprint != jose.Thumbprint(s.Certificate) {
		s.Err = fault.New(fault.InvalidSignature, "x5t#S256 names another certificate than %q", s.Certificate.Subject)
	}
	return &formats.Envelope{Format: formats.JWS, Signatures: []formats.Signature{s}}
}

func (m *Message) check(ctx context.Context, key crypto.PublicKey, document formats.Source) error {
	payload := func() (io.Reader, error) { return m.signedPayload(ctx, document) }
	return jose.Verify(m.header.Algorithm, key, m.protected, payload, m.signature)
}

// signedPayload returns the payload in the form in which it is signed.
func (m *Message) signedPayload(ctx context.Context, document formats.Source) (io.Reader, error) {
	if m.Payload == nil {
		return jose.Detached(ctx, document, m.header.encoded())
	}
	return strings.NewReader(m.segment), jose.CheckCarries(ctx, m.Payload, document)
}
