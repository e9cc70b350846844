package jws

import (
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/go-jose/go-jose/v4/json"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/jose"
	"github.com/signmill/signmill/signing"
)

// header is the protected header. The parameters that point to a key (jwk, jku, x5u) are left
// out on purpose: a sender must not choose what it is checked against.
type header struct {
	Algorithm   signing.Algorithm `json:"alg"`
	Encoded     *bool             `json:"b64,omitempty"`
	Critical    []string          `json:"crit,omitempty"`
	KeyID       string            `json:"kid,omitempty"`
	Type        string            `json:"typ,omitempty"`
	ContentType string            `json:"cty,omitempty"`
	Thumbprint  string            `json:"x5t#S256,omitempty"`
	Chain       [][]byte          `json:"x5c,omitempty"`
}

func parseHeader(protected string) (header, error) {
	var h header
	if len(protected) > maxHeader {
		return h, fault.New(fault.TooLarge, "the header is longer than %d KiB", maxHeader>>10)
	}
	text, err := jose.DecodeSegment(protected)
	if err != nil {
		return h, fmt.Errorf("the header: %w", err)
	}
	var present map[string]json.RawMessage
	if !utf8.Valid(text) {
		return h, errors.New("the header is not UTF-8")
	}
	if err := json.Unmarshal(text, &present); err != nil {
		return h, fmt.Errorf("the header: %w", err)
	}
	if err := json.Unmarshal(text, &h); err != nil {
		return h, fmt.Errorf("the header: %w", err)
	}
	if h.Algorithm == "" {
		return h, errors.New(`the header has no "alg"`)
	}
	h.Algorithm = jose.Algorithm(h.Algorithm)
	return h, h.checkCritical(present)
}

// checkCritical applies RFC 7515 §4.1.11 and RFC 7797 §6. If b64 were honoured without crit, two
// verifiers could take different payloads from one signature.
func (h *header) checkCritical(present map[string]json.RawMessage) error {
	for _, name := range h.Critical {
		if _, ok := present[name]; !ok {
			return fmt.Errorf(`"crit" names %q, which the header lacks`, name)
		}
		if name != "b64" {
			return fault.New(fault.UnsupportedDocument, "the header marks %q as critical, and only b64 is understood", name)
		}
	}
	_, hasCrit := present["crit"]
	_, hasB64 := present["b64"]
	switch {
	case hasCrit && len(h.Critical) != 1:
		return errors.New(`"crit" is empty or repeats a name`)
	case hasB64 && !hasCrit:
		return errors.New(`the header has "b64" without naming it in "crit"`)
	case hasB64 && h.Encoded == nil:
		return errors.New(`"b64" is neither true nor false`)
	}
	return nil
}

func (h *header) encoded() bool { return h.Encoded == nil || *h.Encoded }
