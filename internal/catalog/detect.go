package catalog

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/cades"
	"github.com/signmill/signmill/formats/jades"
	"github.com/signmill/signmill/internal/pki/ber"
)

// ForSigning returns the format that a job asks for, or with "" or auto the one that suits the
// document. A file that is named like a PDF or XML file is taken for one, so that a damaged one
// is refused and not signed as plain bytes.
func ForSigning(asked, name string, src formats.Source) (Format, error) {
	head, err := readHead(src)
	if err != nil {
		return Format{}, err
	}
	return Named(resolve(asked, name, head))
}

func resolve(asked, name string, head []byte) string {
	if asked != "" && asked != formats.Auto {
		return asked
	}
	return cmp.Or(documentFormat(name, head), formats.JWS)
}

// ForSigned returns the format of a signed file, by its content where that leaves no doubt, and
// otherwise by its name.
func ForSigned(name string, src formats.Source) (Format, error) {
	head, err := readHead(src)
	if err != nil {
		return Format{}, err
	}
	named, _, hasSuffix := BySuffix(name)
	// A file that is named like a PDF must be one. A viewer shows any PDF that lies in a CMS file,
	// even one in a part that nobody signed.
	if !strings.EqualFold(path.Ext(name), ".pdf") {
		format, err := signatureFormat(src, head, named)
		if err != nil {
			return Format{}, err
		}
		if format != "" {
			return Named(format)
		}
	}
	if hasSuffix {
		return named, nil
	}
	if format := documentFormat(name, head); format != "" {
		return Named(format)
	}
	switch {
	case bytes.HasPrefix(bytes.TrimSpace(head), []byte("ey")): // a JSON object in base64url
		return Named(formats.JWS)
	case bytes.HasPrefix(head, []byte("PK\x03\x04")): // a ZIP file; this row reads both kinds of container
		return Named(formats.ASiCE)
	}
	return Format{}, fault.New(fault.NoSignature, "is neither a signed document nor a signature").
		WithHint("if its signature is a file of its own, such as %s.jws, name that file", path.Base(name))
}

// signatureFormat recognizes CMS, evidence records and JAdES, and returns "" for any other file.
// named is the format that the file's suffix suggests, if any.
func signatureFormat(src formats.Source, head []byte, named Format) (string, error) {
	kind, err := cades.Recognize(src)
	switch {
	case err != nil:
		return "", err
	case kind == cades.Detached, kind != cades.NotCMS && named.Detached: // a document beside it is then compared
		return formats.CAdES, nil
	case kind != cades.NotCMS:
		return formats.CAdESAttached, nil
	case isEvidenceRecord(head):
		return formats.EvidenceRecord, nil
	case named.Name == formats.Pack:
		return "", nil
	}
	isJAdES, err := jades.Recognize(src)
	if isJAdES {
		return formats.JAdES, nil
	}
	return "", err
}

// isEvidenceRecord looks for a version of one byte and then a list of algorithms (RFC 4998 §3.1).
func isEvidenceRecord(head []byte) bool {
	for _, want := range []byte{ber.Sequence, ber.Integer, ber.Sequence, ber.Sequence, ber.ObjectID} {
		tag, length, size, err := ber.Header(head)
		if err != nil || tag != want || tag == ber.Integer && length != 1 {
			return false
		}
		if tag == ber.Integer {
			size++
		}
		head = head[min(size, len(head)):]
	}
	return true
}

// readHead returns the start of a file. PDF readers accept a header in the first 1,024 bytes.
func readHead(src formats.Source) ([]byte, error) {
	if src.Size() == 0 {
		return nil, fault.New(fault.EmptyDocument, "is empty").WithHint("check the program that made it")
	}
	head := make([]byte, min(src.Size(), 1032))
	if _, err := src.ReadAt(head, 0); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return head, nil
}

var (
	latePDFHeader = regexp.MustCompile(`(?m)^\s*%PDF-\d\.\d`)
	xmlStart      = regexp.MustCompile(`^<(!--|!DOCTYPE|\?\pL|[\pL_][\pL\pN_.:-]*[\s/>])`)
	htmlStart     = regexp.MustCompile(`(?i)<(!doctype html|html[\s>])`)

	// Files that may start with a tag, or quote a PDF, and are neither.
	otherExtensions = []string{".html", ".htm", ".md", ".txt", ".log", ".csv", ".eml", ".json", ".zip", ".tar"}
)

// documentFormat returns PAdES, XAdES, or "" for any other file.
func documentFormat(name string, head []byte) string {
	// Without its NULs and byte-order mark, the start of a UTF-16 file reads as ASCII.
	text := bytes.TrimLeft(bytes.ReplaceAll(head, []byte{0}, nil), "\ufeff\ufffd \t\r\n")
	ext := strings.ToLower(path.Ext(name))
	switch {
	case bytes.HasPrefix(text, []byte("%PDF-")), ext == ".pdf":
		return formats.PAdES
	case bytes.HasPrefix(text, []byte("<?xml")), ext == ".xml":
		return formats.XAdES
	case slices.Contains(otherExtensions, ext):
		return ""
	case xmlStart.Match(text) && !htmlStart.Match(text):
		return formats.XAdES
	case latePDFHeader.Match(head):
		return formats.PAdES
	}
	return ""
}
