package ca

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io/fs"
	"os"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/textfile"
)

// The PEM types (RFC 7468).
const (
	keyBlock         = "PRIVATE KEY"
	certificateBlock = "CERTIFICATE"
	requestBlock     = "CERTIFICATE REQUEST"
	crlBlock         = "X509 CRL"
)

func encode(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}

// blocks returns the content of the PEM blocks of the given types, and fails if there is none.
// It ignores line ends and indentation, which mail programs and editors change.
func blocks(text []byte, kinds ...string) (found [][]byte, err error) {
	lines := bytes.FieldsFunc(text, func(r rune) bool { return r == '\r' || r == '\n' })
	for i, line := range lines {
		lines[i] = bytes.TrimSpace(line)
	}
	for block, rest := pem.Decode(bytes.Join(lines, []byte("\n"))); block != nil; block, rest = pem.Decode(rest) {
		if slices.Contains(kinds, block.Type) {
			found = append(found, block.Bytes)
		}
	}
	if found == nil {
		return nil, errors.New("it holds no PEM block of type " + kinds[0])
	}
	return found, nil
}

// readText reads a file that a person may have saved in any encoding. Its error leaves the
// path for the caller to name.
func readText(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, failed.Err
	}
	return textfile.Decode(data)
}

// read parses one of the directory's files.
func (d directory) read(name string, parse func(text []byte) error) error {
	text, err := readText(d.locate(name))
	if err == nil {
		err = parse(text)
	}
	if err != nil && fault.CodeOf(err) != fault.NewerFormat {
		return d.damaged(name, err)
	}
	return err
}

func (d directory) certificates(name string) (all []*x509.Certificate, err error) {
	err = d.read(name, func(text []byte) error {
		all, err = certs.Load(text)
		return err
	})
	return all, err
}

// ReadCertificate reads the first certificate of a file.
func ReadCertificate(path string) (*x509.Certificate, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fault.New(fault.SourceNotFound, "failed to read certificate from %s: %w", path, errors.Unwrap(err))
	}
	all, err := certs.Load(data)
	if err != nil {
		return nil, fault.New(fault.MalformedDocument, "failed to parse certificate from %s: %w", path, err)
	}
	return all[0], nil
}
