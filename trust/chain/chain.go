// Package chain lets an intermediary vouch for a JWS that it has verified.
//
// Start with [Intermediary.Wrap]. Its output is an attached JWS whose payload, a [Link], holds
// the originator's JWS verbatim, so each layer verifies on its own. [Open] takes the link out.
package chain

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/go-jose/go-jose/v4/json"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/jws"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

// Suffix is what the outer JWS adds to the inner one's file name. With ".jws" it would be taken
// for a signature whose payload is that file.
const Suffix = ".chain"

const (
	linkName    = "signmill-chain/"
	linkVersion = linkName + "1"
	contentType = "signmill-chain+json"
	maxInner    = 16 << 20
)

// Link is what an intermediary attests.
type Link struct {
	Format     string    `json:"format"`
	JWS        string    `json:"jws"`                   // the originator's, verbatim
	LeafSHA256 string    `json:"leaf_sha256,omitempty"` // of the originator's certificate, in hex; empty for a bare key
	Subject    string    `json:"subject"`               // the allowlist's name for the originator
	Time       time.Time `json:"time"`                  // by the intermediary's clock
}

// Intermediary verifies by one policy and signs with one key.
type Intermediary struct {
	Verifier *trust.Verifier
	Request  trust.Request
	Signer   *signing.Signer
}

// Wrap verifies the JWS in src, against opts.Payload if it is detached, and writes the outer
// JWS. Unless the verdict is accepted it writes nothing, and fails with the report's reason.
func (i Intermediary) Wrap(ctx context.Context, dst io.Writer, src formats.Source, opts formats.Options) (formats.Receipt, *trust.Report, error) {
	if src.Size() > maxInner {
		return formats.Receipt{}, nil, fault.New(fault.TooLarge, "a JWS to be chained is at most %d MiB long", maxInner>>20).
			WithHint("ask the originator for a detached signature")
	}
	text, err := io.ReadAll(formats.Stream(src))
	if err != nil {
		return formats.Receipt{}, nil, err
	}
	link, report, err := i.attest(ctx, text, opts)
	if err != nil {
		return formats.Receipt{}, report, err
	}
	payload, err := json.Marshal(link)
	if err != nil {
		return formats.Receipt{}, report, err
	}
	opts.JWS.ContentType = contentType
	receipt, err := jws.SignAttached(ctx, dst, bytes.NewReader(payload), i.Signer, opts)
	receipt.InputSHA256 = sha256.Sum256(text)
	return receipt, report, err
}

func (i Intermediary) attest(ctx context.Context, text []byte, opts formats.Options) (*Link, *trust.Report, error) {
	inner, err := jws.Read(bytes.NewReader(text))
	if err != nil {
		return nil, nil, err
	}
	if !utf8.ValidString(inner.Compact) {
		return nil, nil, fault.New(fault.UnsupportedDocument, "the JWS carries an unencoded payload that is not UTF-8").
			WithHint("ask the originator for a detached signature")
	}

	// The leaf is the one that the allowlist admitted, which a JWS need not carry. The last
	// identity to be authorized is the one that an accepted report is about.
	var originator trust.Identity
	verifier := *i.Verifier
	verifier.Authorize = func(ctx context.Context, q trust.Query, signer trust.Identity) error {
		originator = signer
		if i.Verifier.Authorize == nil {
			return nil
		}
		return i.Verifier.Authorize(ctx, q, signer)
	}
	report, err := verifier.Verify(ctx, jws.Parse, strings.NewReader(inner.Compact), formats.ParseOptions{Payload: opts.Payload}, i.Request)
	if err != nil {
		return nil, nil, err
	}
	if err := report.Err(); err != nil {
		return nil, report, err
	}
	link := &Link{Format: linkVersion, JWS: inner.Compact, Subject: originator.Subject, Time: opts.SigningTime()}
	if len(originator.Chain) > 0 {
		sum := sha256.Sum256(originator.Chain[0].Raw)
		link.LeafSHA256 = hex.EncodeToString(sum[:])
	}
	return link, report, nil
}

// Open returns the link in an outer JWS. It verifies neither layer.
func Open(outer formats.Source) (*Link, error) {
	message, err := jws.Read(outer)
	if err != nil {
		return nil, err
	}
	var link Link
	switch err := json.Unmarshal(message.Payload, &link); {
	case link.Format != linkVersion && strings.HasPrefix(link.Format, linkName):
		return nil, fault.New(fault.NewerFormat, "the link's format is %q", link.Format).WithHint("upgrade Signmill")
	case err != nil || link.Format != linkVersion || message.ContentType != contentType:
		return nil, fault.New(fault.MalformedDocument, "the JWS does not wrap another")
	}
	return &link, nil
}
