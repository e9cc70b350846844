package cades

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"io"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/cms"
)

// Parse finds the signatures in a CMS file, which may be DER, BER, PEM or bare base64. Detached
// ones cover opts.Payload. If the file holds its content and a payload is given as well, a
// signature's Check fails unless the two are the same.
func Parse(ctx context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	c, err := open(ctx, src)
	if err != nil {
		return nil, err
	}
	return &formats.Envelope{Format: formats.CAdES, Signatures: c.signatures(opts.Payload, opts.Authorities...), Validation: c.signed.Validation()}, nil
}

func (c *container) signatures(payload formats.Source, known ...*x509.Certificate) []formats.Signature {
	covers, content := "the whole payload", cms.Digester(tally.Digests(payload))
	if c.attached() {
		covers, content = "the enclosed content", c.digester(payload)
	}
	signatures := c.signed.Signatures(content, known...)
	for i := range signatures {
		if !signatures[i].Countersigns {
			signatures[i].Covers = covers
		}
	}
	return signatures
}

// digester hashes the enclosed content, and makes sure that a payload, if any, is the same.
func (c *container) digester(payload formats.Source) cms.Digester {
	enclosed, given := tally.DigestsOf(c.copyContent), tally.Digests(payload)
	return func(ctx context.Context, hash crypto.Hash) ([]byte, error) {
		digest, err := enclosed(ctx, hash)
		if err != nil || payload == nil {
			return digest, err
		}
		other, err := given(ctx, hash)
		if err == nil && !bytes.Equal(digest, other) {
			return nil, fault.New(fault.InvalidSignature, "the given payload is not the content that the signature encloses")
		}
		return digest, err
	}
}

func (c *container) copyContent(ctx context.Context, w io.Writer) error {
	in := newCursor(ctx, c.src, c.contentAt)
	in.octets(w, 0)
	return in.err
}
