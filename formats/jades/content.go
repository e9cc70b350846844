package jades

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/jose"
)

// The mechanisms by which sigD refers to detached objects (§5.2.8).
const (
	byURI     = "http://uri.etsi.org/19182/ObjectIdByURI"     // the payload is the objects, joined
	byURIHash = "http://uri.etsi.org/19182/ObjectIdByURIHash" // the payload is empty, and the header has their digests
)

// detachedObjects is the sigD parameter. Its names are labels here: nothing is ever fetched.
type detachedObjects struct {
	Mechanism string   `json:"mId"`
	Names     []string `json:"pars"`
	Hash      string   `json:"hashM"`
	Digests   []string `json:"hashV"`
}

// content is what one signature covers.
type content struct {
	header   *header
	segment  string         // the file's payload as it is signed; empty if it is detached
	attached []byte         // the same, decoded
	document formats.Source // what the verifier was given, or nil
}

func (c *content) describe() string {
	objects := c.header.Detached
	switch {
	case c.segment != "":
		return "the enclosed payload"
	case objects != nil && len(objects.Names) > 1:
		return fmt.Sprintf("the whole payload, as one of %d objects", len(objects.Names))
	}
	return "the whole payload"
}

func (c *content) unchecked() []string {
	objects := c.header.Detached
	if objects == nil || len(objects.Names) <= 1 {
		return nil
	}
	return []string{fmt.Sprintf("the signed objects other than the payload, of %.64q", atMost(objects.Names))}
}

// payload returns the JWS payload as it is signed, once the document is known to belong to it.
func (c *content) payload(ctx context.Context) (io.Reader, error) {
	objects := c.header.Detached
	switch {
	case c.segment != "" && objects != nil:
		return nil, fault.New(fault.InvalidSignature, "the file holds a payload, but its signature is over detached objects").
			WithHint("ask the sender for the original")
	case c.segment != "":
		return strings.NewReader(c.segment), jose.CheckCarries(ctx, c.attached, c.document)
	case objects != nil && objects.Mechanism == byURIHash:
		return strings.NewReader(""), c.checkDigest(ctx)
	}
	return c.data(ctx)
}

// data returns the signed data as timestamps cover them (§5.3.6.2).
func (c *content) data(ctx context.Context) (io.Reader, error) {
	objects := c.header.Detached
	switch {
	case c.segment != "":
		return strings.NewReader(c.segment), nil
	case objects == nil:
	case objects.Mechanism != byURI && objects.Mechanism != byURIHash:
		return nil, fault.New(fault.UnsupportedDocument, "the signature refers to its content by %.100q, which is not supported", objects.Mechanism).
			WithHint("ask the sender for a signature over one file")
	case len(objects.Names) > 1:
		return nil, fault.New(fault.UnsupportedDocument, "the signature covers %d objects joined, and only one payload can be given", len(objects.Names)).
			WithHint("ask the sender for a signature over one file, or for an ASiC container")
	}
	return jose.Detached(ctx, c.document, c.header.encoded())
}

// checkDigest tests that the document is one of those whose digests sigD lists.
func (c *content) checkDigest(ctx context.Context) error {
	objects := c.header.Detached
	hash := hashNamed(objects.Hash)
	if hash == 0 {
		return fault.New(fault.DisallowedAlgorithm, "the signed objects are hashed by %.100q, which is not allowed", objects.Hash)
	}
	document, err := jose.Detached(ctx, c.document, c.header.encoded())
	if err != nil {
		return err
	}
	h := hash.New()
	if _, err := io.Copy(h, document); err != nil {
		return err
	}
	digest := h.Sum(nil)
	if !slices.ContainsFunc(objects.Digests, func(text string) bool { return sameDigest(text, digest) }) {
		return fault.New(fault.InvalidSignature, "the content is not what was signed").
			WithHint("the document or its signature was changed; ask the sender for the original")
	}
	return nil
}
