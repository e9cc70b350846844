package cades

import (
	"bytes"
	"encoding/base64"
	"errors"
	"io"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/cms"
)

// Kind is what [Recognize] takes a file for.
type Kind int

// The kinds of file.
const (
	NotCMS    Kind = iota
	Detached       // CMS signed data without its content
	Attached       // CMS signed data with its content, or too damaged to tell
	Timestamp      // an RFC 3161 token
)

// Recognize tells from the start of a file whether it is CMS signed data, in binary, PEM or base64.
// It fails only if src does.
func Recognize(src formats.Source) (Kind, error) {
	head := make([]byte, min(src.Size(), 1024))
	if _, err := src.ReadAt(head, 0); err != nil && !errors.Is(err, io.EOF) {
		return NotCMS, err
	}
	if len(head) > 0 && head[0] != ber.Sequence {
		text, _ := base64Text(head) // what is not text decodes to nothing
		head, _ = base64.StdEncoding.AppendDecode(nil, text)
	}

	start := fileStart(head)
	if !start.enter(ber.Sequence) || !bytes.Equal(start.element(), ber.OID(cms.OIDSignedData)) {
		return NotCMS, nil
	}
	start.enter(ber.Context)
	start.enter(ber.Sequence)
	start.element() // version
	start.element() // digest algorithms
	_, length, _, _ := ber.Header(start)
	start.enter(ber.Sequence)
	contentType := start.element()
	switch {
	case contentType == nil:
		return Attached, nil
	case bytes.Equal(contentType, ber.OID(cms.OIDTSTInfo)):
		return Timestamp, nil
	case length == int64(len(contentType)), length == ber.Indefinite && bytes.HasPrefix(start, []byte{0, 0}):
		return Detached, nil
	}
	return Attached, nil
}

// fileStart is the first bytes of a BER file, in which the outer elements are cut short.
type fileStart []byte

// enter skips a header, and reports whether it has this tag.
func (s *fileStart) enter(want byte) bool {
	tag, _, size, err := ber.Header(*s)
	*s = (*s)[size:]
	return err == nil && tag == want
}

// element returns the next element, or nil if it is not all there.
func (s *fileStart) element() []byte {
	raw := ber.NewReader(*s).Any().Raw
	*s = (*s)[len(raw):]
	return raw
}
