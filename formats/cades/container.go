package cades

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"io"
	"regexp"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/internal/textfile"
)

// maxHeld bounds what is kept in memory: all but the content, or the whole of a file in base64.
const maxHeld = 64 << 20

// container is a CMS file whose content, if it has one, stays in the source.
type container struct {
	src         formats.Source
	signed      *cms.SignedData
	contentAt   int64 // the offset of the content's octet string
	contentSize int64 // negative if the signature is detached

	encapsulated formats.Source // the EncapsulatedContentInfo, as it is stored
}

func (c *container) attached() bool { return c.contentSize >= 0 }

// open walks the file's outer structure, and parses a copy that leaves the content out.
func open(ctx context.Context, src formats.Source) (*container, error) {
	if src.Size() == 0 {
		return nil, fault.New(fault.EmptyDocument, "the signature is empty")
	}
	in := newCursor(ctx, src, 0)
	start := in.peek(1)
	if in.err == nil && start[0] != ber.Sequence {
		der, err := unarmour(ctx, src)
		if err != nil {
			return nil, err
		}
		src = bytes.NewReader(der)
		in = newCursor(ctx, src, 0)
	}
	c := &container{src: src, contentSize: -1}

	info := in.enter(ber.Sequence)
	kind := in.element()
	if in.err == nil && !bytes.Equal(kind, ber.OID(cms.OIDSignedData)) {
		_, err := cms.Parse(ber.Seq(kind)) // which names what it is instead
		return nil, err
	}
	explicit := in.enter(ber.Context)
	signedData := in.enter(ber.Sequence)
	fields := [][]byte{in.element(), in.element()} // version and digest algorithms
	encapsulatedAt := in.offset
	encapsulated := in.enter(ber.Sequence)
	fields = append(fields, ber.Seq(in.element()))
	if in.more(encapsulated) {
		wrapper := in.enter(ber.Context)
		c.contentAt = in.offset
		c.contentSize = in.octets(nil, 0)
		in.leave(wrapper)
	}
	in.leave(encapsulated)
	c.encapsulated = io.NewSectionReader(src, encapsulatedAt, in.offset-encapsulatedAt)
	const maxFields = 6
	for in.more(signedData) && len(fields) < maxFields {
		fields = append(fields, in.element())
	}
	in.leave(signedData)
	in.leave(explicit)
	in.leave(info)
	const maxPadding = 32 << 10
	rest := src.Size() - in.offset
	if rest > maxPadding || len(bytes.Trim(in.peek(int(rest)), "\x00\r\n ")) > 0 {
		in.damaged(errors.New("other data follows it"))
	}
	if in.err != nil {
		return nil, in.err
	}
	var err error
	c.signed, err = cms.Parse(ber.Seq(kind, ber.Encode(ber.Context, ber.Seq(fields...))))
	return c, err
}

var armourLine = regexp.MustCompile(`-----(BEGIN|END) [A-Z0-9# ]+-----`)

// unarmour decodes PEM, or the bare base64 in which many .p7m invoices travel.
func unarmour(ctx context.Context, src formats.Source) ([]byte, error) {
	if src.Size() > maxHeld {
		return nil, fault.New(fault.TooLarge, "the file is not binary CMS, and as text it may have at most %d MiB", maxHeld>>20).
			WithHint("convert it with: openssl cms -cmsout -inform PEM -outform DER")
	}
	text, err := io.ReadAll(tally.Stream(ctx, src))
	if err != nil {
		return nil, err
	}
	text, err = base64Text(text)
	if err == nil {
		text, err = base64.StdEncoding.AppendDecode(nil, text)
	}
	if err != nil {
		return nil, cms.Damaged(errors.New("it is neither binary CMS nor base64"))
	}
	return text, nil
}

// base64Text returns a text file without its PEM lines and white space.
func base64Text(file []byte) ([]byte, error) {
	text, err := textfile.Decode(file)
	if err != nil {
		return nil, err
	}
	return bytes.Map(dropSpace, armourLine.ReplaceAll(text, nil)), nil
}

func dropSpace(r rune) rune {
	if r <= ' ' {
		return -1
	}
	return r
}
