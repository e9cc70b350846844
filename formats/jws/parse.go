package jws

import (
	"bytes"
	"context"
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/textfile"
	"github.com/signmill/signmill/signing"
)

const (
	maxHeader   = 256 << 10
	maxAttached = 32 << 20 // of a payload
	maxCompact  = 48 << 20 // of a whole JWS, which has room for both
)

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
	if src.Size() > maxCompact {
		return nil, fault.New(fault.TooLarge, "a JWS is at most %d MiB long", maxCompact>>20).
			WithHint("ask the sender for a detached signature")
	}
	text, err := io.ReadAll(formats.Stream(src))
	if err != nil {
		return nil, err
	}
	// Shells and editors add byte-order marks, and some save UTF-16. Otherwise the bytes stay
	// as they are, since an unencoded payload may be in any character set.
	if len(text) > 1 && (text[0] == 0 || text[1] == 0 || text[0] > 0x7f) {
		if text, err = textfile.Decode(text); err != nil {
			return nil, fault.New(fault.MalformedDocument, "not a compact JWS: %w", err)
		}
	}
	text = bytes.TrimSpace(text)
	if len(text) == 0 {
		return nil, fault.New(fault.EmptyDocument, "the signature is empty")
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
	if m.signature, err = decodeSegment(parts[2]); err != nil {
		return nil, fmt.Errorf("the signature: %w", err)
	}
	switch {
	case m.segment == "":
	case h.encoded():
		if m.Payload, err = decodeSegment(m.segment); err != nil {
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
	if s.Certificates, err = certs.ParseAll(m.header.Chain); err != nil {
		s.Err = fault.New(fault.MalformedDocument, "certificate %d of x5c cannot be read: %w", len(s.Certificates)+1, err)
	}
	if len(s.Certificates) > 0 {
		s.Certificate = s.Certificates[0]
	}
	if s.Certificate != nil && m.header.Thumbprint != "" && m.header.Thumbprint != thumbprint(s.Certificate) {
		s.Err = fault.New(fault.InvalidSignature, "x5t#S256 names another certificate than %q", s.Certificate.Subject)
	}
	return &formats.Envelope{Format: formats.JWS, Signatures: []formats.Signature{s}}
}

func (m *Message) check(ctx context.Context, key crypto.PublicKey, document formats.Source) error {
	algorithm := m.header.Algorithm
	if err := algorithm.CheckKey(key); err != nil {
		return err
	}
	if err := algorithm.CheckCurve(key); err != nil {
		return err
	}
	signature, err := signing.FromFixed(key, m.signature)
	if err != nil {
		return err
	}
	input, err := m.signingInput(ctx, document)
	if err != nil {
		return err
	}
	return algorithm.Verify(key, input, signature)
}

func (m *Message) signingInput(ctx context.Context, document formats.Source) (io.Reader, error) {
	if m.Payload != nil {
		return signingInput(m.protected, strings.NewReader(m.segment)), m.carries(ctx, document)
	}
	if document == nil {
		return nil, fault.New(fault.SourceNotFound, "the signature is detached, and its document was not given").
			WithHint("put the document beside the signature, or name it as the payload")
	}
	payload := tally.Stream(ctx, document)
	if m.header.encoded() {
		payload = &encoder{src: payload}
	}
	return signingInput(m.protected, payload), nil
}

// carries keeps an attached JWS from seeming to vouch for a different file beside it.
func (m *Message) carries(ctx context.Context, document formats.Source) error {
	if document == nil {
		return nil
	}
	digest, err := signing.PS256.Digest(tally.Stream(ctx, document))
	if err == nil && [sha256.Size]byte(digest) != sha256.Sum256(m.Payload) {
		return fault.New(fault.InvalidSignature, "the JWS carries a payload of its own, which is not this document")
	}
	return err
}
