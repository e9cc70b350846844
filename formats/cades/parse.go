package cades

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
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/cms"
)

// maxLayers bounds how often a file may have been wrapped in another signature.
const maxLayers = 10

// Parse finds the signatures in a CMS file, which may be DER, BER, PEM or bare base64. Detached
// ones cover opts.Payload. If the file holds its content and a payload is given as well, a
// signature's Check fails unless the two are the same.
//
// If the content is itself a CMS file with content, its signatures are returned too, innermost
// first. The payload may then be the content of any layer.
func Parse(ctx context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	file, err := openLayers(ctx, src, opts.Payload)
	if err != nil {
		return nil, err
	}
	return file.envelope(opts.Authorities), nil
}

// ParseJoined is [Parse] for whoever called [Join] and gives its source as opts.Payload. Only that
// file's content and signatures are compared, so nothing is proven of its other bytes.
func ParseJoined(ctx context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	outer, err := open(ctx, src)
	if err != nil {
		return nil, err
	}
	opts.Payload, err = outer.documentIn(ctx, opts.Payload)
	if err != nil {
		return nil, err
	}
	return Parse(ctx, src, opts)
}

// signedFile is a CMS file and those nested in it.
type signedFile struct {
	layers    []layer // outermost first
	unchecked []string
}

// layer is one CMS file, with a digester of what its signatures cover.
type layer struct {
	*container
	digests cms.Digester
}

func openLayers(ctx context.Context, src, payload formats.Source) (*signedFile, error) {
	outer, err := open(ctx, src)
	if err != nil {
		return nil, err
	}
	file := &signedFile{layers: []layer{{container: outer}}}
	if err := file.descend(ctx); err != nil {
		return nil, err
	}
	// The payload is compared with the layer whose content has its size, or else with the outermost.
	compared := slices.IndexFunc(file.layers, func(l layer) bool { return payload != nil && l.contentSize == payload.Size() })
	compared = max(compared, 0)
	for i := range file.layers {
		if i == compared {
			file.layers[i].bind(payload)
		} else {
			file.layers[i].bind(nil)
		}
	}
	return file, nil
}

// documentIn returns the content of payload if that is this file before more signers joined it,
// and otherwise payload itself.
func (c *container) documentIn(ctx context.Context, payload formats.Source) (formats.Source, error) {
	if payload == nil || !c.attached() || c.contentSize == payload.Size() {
		return payload, nil
	}
	kind, err := Recognize(payload)
	if err != nil || kind != Attached {
		return payload, err
	}
	earlier, err := open(ctx, payload)
	if err != nil {
		return nil, fmt.Errorf("its payload: %w", err)
	}
	if !earlier.attached() || !c.signed.HasSignersOf(earlier.signed) {
		return payload, nil
	}
	return earlier.content(ctx), nil
}

// descend adds the layers within the outermost one. It stops at one that nobody has signed, where
// no Check would compare the payload.
func (f *signedFile) descend(ctx context.Context) error {
	for c := f.layers[0].container; c.attached() && c.signed.Signers() > 0; {
		content := c.content(ctx)
		kind, err := Recognize(content)
		if err != nil || kind == NotCMS {
			return err
		}
		if kind != Attached {
			f.unchecked = append(f.unchecked, "the enclosed content, which is itself a detached signature or a timestamp")
			return nil
		}
		if len(f.layers) == maxLayers {
			return fault.New(fault.TooLarge, "the file is nested more than %d layers deep", maxLayers)
		}
		c, err = open(ctx, content)
		if err != nil {
			return fmt.Errorf("layer %d: %w", len(f.layers)+1, err)
		}
		if c.signed.Signers() == 0 {
			f.unchecked = append(f.unchecked, "the enclosed content, which is CMS without a signature")
			return nil
		}
		f.layers = append(f.layers, layer{container: c})
	}
	return nil
}

// bind tells the layer where its content is: in the file, in the payload, or in both.
func (l *layer) bind(payload formats.Source) {
	streams := &cms.Streams{
		Size:         l.contentSize,
		Content:      func(ctx context.Context, w io.Writer) error { return tally.CopyPayload(ctx, w, payload) },
		Encapsulated: func(ctx context.Context, w io.Writer) error { return copyAll(ctx, w, l.encapsulated) },
	}
	l.digests = tally.Digests(payload)
	if l.attached() {
		streams.Content = l.copyContent
		l.digests = l.digester(payload)
	}
	l.signed.Streams = streams
}

func (f *signedFile) envelope(known []*x509.Certificate) *formats.Envelope {
	env := &formats.Envelope{Format: formats.CAdES, Unchecked: f.unchecked}
	var enclosing []formats.Timestamp
	for i, l := range f.layers {
		signatures := l.signed.Signatures(l.digests, known...)
		var longest []formats.Timestamp
		for j := range signatures {
			sig := &signatures[j]
			sig.Enclosed = i > 0
			if len(f.layers) > 1 {
				sig.Name = fmt.Sprintf("layer %d", i+1)
			}
			// A timestamp on an outer layer also proves that all within that layer existed.
			sig.Timestamps = slices.Concat(sig.Timestamps, enclosing)
			if sig.Countersigns {
				continue
			}
			sig.Covers = "the whole payload"
			if l.attached() {
				sig.Covers = "the enclosed content"
			}
			if len(sig.Timestamps) > len(longest) {
				longest = sig.Timestamps
			}
		}
		enclosing = asEnclosing(longest)
		env.Signatures = slices.Concat(signatures, env.Signatures)
		env.Validation = cms.Merge(env.Validation, l.signed.Validation())
	}
	return env
}

// asEnclosing describes a layer's timestamps as the layers within it see them.
func asEnclosing(stamps []formats.Timestamp) []formats.Timestamp {
	stamps = slices.Clone(stamps)
	for i := range stamps {
		stamps[i].Covers = "a layer that encloses the signature"
	}
	return stamps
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
