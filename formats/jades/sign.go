// Package jades signs and reads JSON Web Signatures in ETSI's profile (TS 119 182-1).
//
// Start with [Sign] for a signature beside the document, or [SignAttached] for one file that holds
// both. They write the flattened JSON form at level B-B or B-T. [Parse] reads the compact form and
// both JSON forms, at every level. No Go library has JAdES, and package jws says why go-jose's JWS
// is not used.
package jades

import (
	"context"
	"crypto"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/intact"
	"github.com/signmill/signmill/formats/internal/jose"
	"github.com/signmill/signmill/formats/internal/levels"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/signing"
)

// newHeader is the protected header that this package writes.
type newHeader struct {
	Algorithm   signing.Algorithm `json:"alg"`
	Encoded     *bool             `json:"b64,omitempty"`
	Critical    []string          `json:"crit,omitempty"`
	Type        string            `json:"typ,omitempty"`
	ContentType string            `json:"cty,omitempty"`
	IssuedAt    int64             `json:"iat"`
	Thumbprint  string            `json:"x5t#S256"`
	Chain       [][]byte          `json:"x5c"`
}

// Sign writes a detached signature of src, which it streams. The payload is src itself, unencoded
// (RFC 7797) and without a sigD parameter, so a JOSE library that knows no JAdES can verify it too.
func Sign(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	streams := tally.New(ctx, dst, src)
	header := newHeader{Encoded: new(false), Critical: []string{"b64"}}
	return sign(ctx, streams, header, streams, "", signer, opts)
}

// SignAttached writes a signature that holds src, which it reads into memory.
func SignAttached(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	if src.Size() == 0 {
		// A JWS with an empty payload is read as a detached one (RFC 7515, appendix F).
		return formats.Receipt{}, fault.New(fault.EmptyDocument, "an empty document cannot be attached").WithHint("make a detached signature")
	}
	streams := tally.New(ctx, dst, src)
	segment, err := jose.ReadPayload(streams, src.Size())
	if err != nil {
		return formats.Receipt{}, err
	}
	return sign(ctx, streams, newHeader{}, strings.NewReader(segment), segment, signer, opts)
}

// sign completes the header, signs it with payload, and writes a JWS that holds segment.
func sign(ctx context.Context, out *tally.Tally, header newHeader, payload io.Reader, segment string, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	if err := levels.Check(opts.Level, formats.BT, formats.JAdES); err != nil {
		return formats.Receipt{}, err
	}
	header.Algorithm = signer.Algorithm()
	header.Type = opts.JWS.Type
	header.ContentType = opts.JWS.ContentType
	if header.ContentType == "" {
		header.ContentType = "octet-stream" // the baseline requires one; "application/" is implied (RFC 7515 §4.1.10)
	}
	header.IssuedAt = opts.SigningTime().Unix()
	header.Thumbprint = jose.Thumbprint(signer.Certificate())
	header.Chain = certs.Raw(signer.Chain())
	text, err := json.Marshal(header)
	if err != nil {
		return formats.Receipt{}, err
	}
	protected := jose.EncodeSegment(text)
	value, err := jose.Sign(ctx, signer, protected, payload)
	if err != nil {
		return formats.Receipt{}, err
	}

	members := object{"protected": quote(protected), "signature": quote(value)}
	if segment != "" {
		members["payload"] = quote(segment)
	}
	if opts.Level.Includes(formats.BT) {
		if err := addTimestamp(ctx, members, signer.Algorithm(), opts.Timestamper); err != nil {
			return formats.Receipt{}, err
		}
	}
	return write(out, members)
}

// Extend adds a timestamp to each signature in src that has none, if opts.Level is B-T. It refuses
// a file with a broken signature or timestamp; a detached one is checked only if opts.Payload is
// given. The compact form has no room for a timestamp, and becomes the flattened JSON form.
func Extend(ctx context.Context, dst io.Writer, src formats.Source, opts formats.Options) (formats.Receipt, error) {
	if err := levels.Check(opts.Level, formats.BT, formats.JAdES); err != nil {
		return formats.Receipt{}, err
	}
	f, err := readFile(src)
	if err != nil {
		return formats.Receipt{}, err
	}
	env, err := f.envelope(formats.ParseOptions{Payload: opts.Payload})
	if err != nil {
		return formats.Receipt{}, err
	}
	if len(env.Signatures) == 0 {
		return formats.Receipt{}, fault.New(fault.NoSignature, "the file holds no signature to extend")
	}
	if err := intact.Check(ctx, env.Signatures); err != nil {
		return formats.Receipt{}, fmt.Errorf("its earlier signature: %w", err)
	}
	for _, s := range f.signatures {
		if !opts.Level.Includes(formats.BT) || s.isTimestamped() {
			continue
		}
		if err := addTimestamp(ctx, s.members, s.header.Algorithm, opts.Timestamper); err != nil {
			return formats.Receipt{}, err
		}
	}
	return write(tally.New(ctx, dst, src), f.members())
}

// addTimestamp appends a sigTst to a signature's etsiU array (§5.3.4).
func addTimestamp(ctx context.Context, signature object, algorithm signing.Algorithm, tsa formats.Timestamper) error {
	hash := algorithm.Hash()
	if algorithm == signing.EdDSA {
		hash = crypto.SHA256
	}
	var value string
	var header object
	var components []json.RawMessage
	if err := signature.get("signature", &value); err != nil {
		return err
	}
	if err := signature.get("header", &header); err != nil {
		return err
	}
	if err := header.get("etsiU", &components); err != nil {
		return err
	}
	token, err := cms.Stamp(ctx, tsa, hash, certs.Sum(hash, []byte(value)))
	if err != nil {
		return err
	}
	component := fmt.Appendf(nil, `{"sigTst":{"tstTokens":[{"val":%q}]}}`, base64.StdEncoding.EncodeToString(token))
	// An array holds either clear components or encoded ones, never both (§5.3.1).
	if len(components) == 0 || !isObject(components[0]) {
		component = quote(jose.EncodeSegment(component))
	}
	if header == nil {
		header = object{}
	}
	header["etsiU"] = encodeArray(append(components, component))
	signature["header"] = header.encode()
	return nil
}

func write(out *tally.Tally, members object) (formats.Receipt, error) {
	if _, err := out.Write(members.encode()); err != nil {
		return formats.Receipt{}, err
	}
	return out.Receipt()
}
