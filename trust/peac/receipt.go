package peac

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4/json"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/jws"
	"github.com/signmill/signmill/internal/textfile"
)

// format is the format's name in the reports of a PEAC policy.
const format = "peac"

const (
	bundleName     = "signmill-peac-bundle/"
	bundleVersion  = bundleName + "1"
	maxBundleBytes = 16 << 20
	maxReceipts    = 1000
)

// Parse implements trust.Model. It reads one receipt, or a bundle of them.
func (m *model) Parse(_ context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	if src.Size() > int64(max(m.Limits.ReceiptBytes, maxBundleBytes)) {
		return nil, exceeds("the file", "max_receipt_bytes", m.Limits.ReceiptBytes)
	}
	data, err := io.ReadAll(formats.Stream(src))
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, fault.Or(fault.MalformedDocument, err)
	}
	envelope := &formats.Envelope{Format: format}
	text = bytes.TrimSpace(text)
	if bytes.HasPrefix(text, []byte("{")) {
		envelope.Signatures, err = m.bundle(text)
	} else {
		envelope.Signatures = make([]formats.Signature, 1)
		envelope.Signatures[0], _, err = m.receipt(string(text), opts.Payload)
	}
	if err != nil {
		return nil, fault.Or(fault.MalformedDocument, err)
	}
	return envelope, nil
}

type claims struct {
	Issuer    string  `json:"iss"`
	IssuedAt  seconds `json:"iat"`
	NotBefore seconds `json:"nbf"`
	Expires   seconds `json:"exp"`

	// The wire formats have given extension data two names.
	Ext        json.RawMessage `json:"ext"`
	Extensions json.RawMessage `json:"extensions"`
}

// seconds is a NumericDate (RFC 7519 §2).
type seconds struct{ time.Time }

func (s *seconds) UnmarshalJSON(text []byte) error {
	const year10000 = 253402300800
	var n float64
	if err := json.Unmarshal(text, &n); err != nil || n < 0 || n >= year10000 {
		return fmt.Errorf("%.40s is not a time in seconds since 1970", text)
	}
	s.Time = time.Unix(int64(n), 0)
	return nil
}

func (m *model) receipt(compact string, document formats.Source) (sig formats.Signature, issuer origin, err error) {
	if len(compact) > m.Limits.ReceiptBytes {
		return sig, issuer, exceeds("the receipt", "max_receipt_bytes", m.Limits.ReceiptBytes)
	}
	message, err := jws.Read(strings.NewReader(compact))
	if err != nil {
		return sig, issuer, err
	}
	if message.Payload == nil {
		return sig, issuer, errors.New("the JWS is detached, and a receipt carries its claims")
	}
	var c claims
	if err := json.Unmarshal(message.Payload, &c); err != nil {
		return sig, issuer, fmt.Errorf("the receipt's claims: %w", err)
	}
	issuer, err = originOf(c.Issuer)
	if err != nil {
		return sig, issuer, fmt.Errorf("the receipt's iss %.100q %w", c.Issuer, err)
	}
	if len(c.Ext)+len(c.Extensions) > m.Limits.ExtensionBytes {
		return sig, issuer, exceeds("the receipt's extension data", "max_extension_bytes", m.Limits.ExtensionBytes)
	}
	sig = message.Envelope(formats.ParseOptions{Payload: document}).Signatures[0]
	sig.Issuer, sig.Covers = c.Issuer, "the receipt's claims"
	sig.ClaimedTime, sig.Expires = c.IssuedAt.Time, c.Expires.Time
	if c.NotBefore.After(sig.ClaimedTime) {
		sig.ClaimedTime = c.NotBefore.Time
	}
	return sig, issuer, nil
}

// bundle reads receipts that travel with their issuers' keys.
func (m *model) bundle(text []byte) ([]formats.Signature, error) {
	var b struct {
		Version  string                      `json:"bundle_version"`
		Receipts []string                    `json:"receipts"`
		JWKS     map[string]*json.RawMessage `json:"jwks"`
	}
	switch err := json.Unmarshal(text, &b); {
	case b.Version != bundleVersion && strings.HasPrefix(b.Version, bundleName):
		return nil, fault.New(fault.NewerFormat, "the bundle's version is %q", b.Version).WithHint("upgrade Signmill")
	case err != nil:
		return nil, fmt.Errorf("the bundle: %w", err)
	case b.Version != bundleVersion:
		return nil, fmt.Errorf("neither a compact JWS nor a bundle with bundle_version %q", bundleVersion)
	case len(b.Receipts) > maxReceipts:
		return nil, fault.New(fault.TooLarge, "the bundle has more than %d receipts", maxReceipts).WithHint("split it")
	}
	sets := map[origin]keySet{}
	for name, text := range b.JWKS {
		issuer, err := parseOrigin(name)
		if _, twice := sets[issuer]; err != nil || twice || text == nil {
			return nil, fmt.Errorf("the bundle's jwks: %.100q is not an origin, is named twice or has no keys", name)
		}
		sets[issuer], err = parseKeySet(*text, m.Limits)
		if err != nil {
			return nil, fmt.Errorf("the bundle's keys of %s: %w", issuer, err)
		}
	}
	var signatures []formats.Signature
	for i, compact := range b.Receipts {
		sig, issuer, err := m.receipt(compact, nil)
		if err == nil {
			sig.Key = sets[issuer].find(&sig)
			if sig.Key == nil {
				err = fault.New(fault.KeyNotFound, "the bundle lacks key %q of %s", sig.KeyID, issuer).
					WithHint("a bundle must hold the JWKS of each receipt's issuer")
			}
		}
		if err != nil {
			sig.Err = err
		}
		sig.Name = fmt.Sprintf("receipt %d", i+1)
		signatures = append(signatures, sig)
	}
	return signatures, nil
}
