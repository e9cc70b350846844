// Package jws signs and reads JSON Web Signatures in the compact form (RFC 7515, RFC 7797).
//
// Start with [Sign], which makes a detached signature over a document's own bytes, and with
// [Parse]. The package is not built on go-jose's JWS, which holds payloads in memory, gives
// PS256 a salt that others reject, and does not separate parsing from verifying as the trust
// pipeline must. It does use go-jose's JSON decoder, which is case-sensitive and refuses
// duplicate names.
package jws

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/jose"
	"github.com/signmill/signmill/formats/internal/levels"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// Sign writes "header..signature": a detached JWS whose payload is src, unencoded. It streams
// src, which may be empty, as the body of an HTTP request may be.
func Sign(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	h := newHeader(signer, opts.JWS)
	h.Encoded, h.Critical = new(false), []string{"b64"}
	streams := tally.New(ctx, dst, src)
	return write(ctx, streams, h, streams, "", signer, opts)
}

// SignAttached writes "header.payload.signature", the form that every JOSE library reads. It
// holds src in memory.
func SignAttached(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	streams := tally.New(ctx, dst, src)
	segment, err := jose.ReadPayload(streams, src.Size())
	if err != nil {
		return formats.Receipt{}, err
	}
	return write(ctx, streams, newHeader(signer, opts.JWS), strings.NewReader(segment), segment, signer, opts)
}

// write signs the header and payload, and writes the JWS with segment in the payload's place.
func write(ctx context.Context, out *tally.Tally, h header, payload io.Reader, segment string, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	if err := levels.Check(opts.Level, formats.BB, formats.JWS); err != nil {
		return formats.Receipt{}, err
	}
	text, err := json.Marshal(h)
	if err != nil {
		return formats.Receipt{}, err
	}
	protected := jose.EncodeSegment(text)
	signature, err := jose.Sign(ctx, signer, protected, payload)
	if err != nil {
		return formats.Receipt{}, err
	}
	if _, err := fmt.Fprintf(out, "%s.%s.%s", protected, segment, signature); err != nil {
		return formats.Receipt{}, err
	}
	return out.Receipt()
}

func newHeader(signer *signing.Signer, opts formats.JWSOptions) header {
	h := header{Algorithm: signer.Algorithm(), KeyID: opts.KeyID, Type: opts.Type, ContentType: opts.ContentType}
	h.Chain = certs.Raw(signer.Chain())
	if opts.Thumbprint {
		h.Thumbprint = jose.Thumbprint(signer.Certificate())
	}
	return h
}
