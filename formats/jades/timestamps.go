package jades

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"io"
	"slices"

	"github.com/gowebpki/jcs"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/cms"
)

// timestamps returns those that prove when the signature existed, in the order in which they were
// added, and the other ones.
func (s *signature) timestamps(signed *content, known []*x509.Certificate) (proving, others []formats.Timestamp) {
	read := func(stored timestamps, covers string, input imprintInput) (stamps []formats.Timestamp) {
		for _, object := range stored.Tokens {
			token, err := cms.ParseToken(object.der())
			if err != nil {
				stamps = append(stamps, formats.Timestamp{Signature: formats.Signature{Err: err, Covers: covers}})
				continue
			}
			stamp := token.Timestamp(input.digester(token), known...)
			stamp.Covers = covers
			stamps = append(stamps, stamp)
		}
		return stamps
	}
	others = read(s.header.ContentTimestamps, "the content, before it was signed", imprintInput{data: signed})

	hasRevocation := func(c component) bool { return slices.Contains([]string{"rVals", "tstVD", "anyValData"}, c.name) }
	for i, c := range s.components {
		before := s.components[:i]
		switch c.name {
		case "sigTst": // §5.3.4
			proving = append(proving, read(c.timestamps, "the signature value", imprintInput{text: s.value})...)
		case "arcTst": // §5.3.6.2
			input := imprintInput{data: signed, text: "." + s.protected + "." + s.value + ".", components: before}
			stamps := read(c.timestamps, "the signed content, the signature and all that was added to it before", input)
			// Further tokens of one component do not cover the first.
			if len(stamps) > 0 {
				stamps[0].Archival = slices.ContainsFunc(before, hasRevocation)
			}
			proving = append(proving, stamps...)
		case "sigRTst": // §A.1.5.1
			input := imprintInput{text: s.value + ".", components: references(before, true)}
			others = append(others, read(c.timestamps, "the signature value, its timestamps and the references to validation data", input)...)
		case "rfsTst": // §A.1.5.2
			others = append(others, read(c.timestamps, "the references to validation data", imprintInput{components: references(before, false)})...)
		}
	}
	return proving, others
}

// references picks the components that refer to validation data, and perhaps the signature timestamps.
func references(components []component, withTimestamps bool) (picked []component) {
	for _, c := range components {
		if isReferences(c.name) || withTimestamps && c.name == "sigTst" {
			picked = append(picked, c)
		}
	}
	return picked
}

// imprintInput is what a timestamp covers: the signed data unless that is nil, a text, and components.
type imprintInput struct {
	data       *content
	text       string
	components []component
}

func (in imprintInput) digester(token *cms.Token) cms.Digester {
	return func(ctx context.Context, hash crypto.Hash) ([]byte, error) {
		h := hash.New()
		if in.data != nil {
			data, err := in.data.data(ctx)
			if err != nil {
				return nil, err
			}
			if _, err := io.Copy(h, data); err != nil {
				return nil, err
			}
		}
		h.Write([]byte(in.text))
		inClear := 0
		for _, c := range in.components {
			if !c.clear {
				h.Write(c.stored)
				continue
			}
			inClear++
			canonical, err := jcs.Transform(c.stored)
			if err != nil {
				return nil, fault.New(fault.InvalidTimestamp, "a component that the timestamp covers has no canonical form: %w", err)
			}
			h.Write(canonical)
		}
		digest := h.Sum(nil)
		// JAdES leaves the canonical form of clear components to the producer. RFC 8785 is the only
		// published one, and a mismatch under it does not show damage.
		if inClear > 0 && inClear == len(in.components) && !bytes.Equal(digest, token.Imprint) {
			return nil, fault.New(fault.UnsupportedDocument, "the timestamp covers clear JSON, in a canonical form that is not known")
		}
		return digest, nil
	}
}
