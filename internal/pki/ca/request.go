package ca

import (
	"crypto/rand"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
)

// ReadRequest reads the first PKCS#10 request of a PEM file.
func ReadRequest(path string) (*x509.CertificateRequest, error) {
	text, err := readText(path)
	if _, unreadable := errors.AsType[syscall.Errno](err); unreadable {
		return nil, fault.New(fault.SourceNotFound, "failed to read CSR from %s: %w", path, err)
	}
	// Windows and Java's keytool write the second type.
	if found, err := blocks(text, requestBlock, "NEW "+requestBlock); err == nil {
		if request, err := x509.ParseCertificateRequest(found[0]); err == nil {
			return request, nil
		}
		if hasForeignKey(found[0]) {
			return &x509.CertificateRequest{}, nil // Sign refuses this for its key type, which is the true cause
		}
	}
	return nil, fault.New(fault.MalformedDocument, "failed to parse CSR from %s", path)
}

// hasForeignKey reports whether a request is whole, with a key that x509 does not know, such
// as one on a brainpool curve.
func hasForeignKey(der []byte) bool {
	var request struct {
		Info struct {
			Version      int
			Subject, Key asn1.RawValue
		}
		Algorithm asn1.RawValue
		Signature asn1.BitString
	}
	if _, err := asn1.Unmarshal(der, &request); err != nil {
		return false
	}
	_, err := x509.ParsePKIXPublicKey(request.Info.Key.FullBytes)
	return err != nil
}

// selfSigned reports whether a request is signed with the key that it holds.
func selfSigned(request *x509.CertificateRequest) bool {
	// x509 knows PSS only with a salt as long as the hash, and OpenSSL's is longer.
	holder := &x509.Certificate{PublicKey: request.PublicKey, RawSubjectPublicKeyInfo: request.RawSubjectPublicKeyInfo}
	return request.CheckSignature() == nil || certs.CheckSigned(request.Raw, holder) == nil
}

// WriteRequest makes a key and a request for it, and writes both files or neither. A file that
// was at keyPath may be the only copy of a key, so it is kept, at the path returned.
func WriteRequest(template *x509.CertificateRequest, kind KeyType, keyPath, requestPath string) (kept string, err error) {
	key, keyText, err := NewKey(kind)
	if err != nil {
		return "", err
	}
	der, err := x509.CreateCertificateRequest(rand.Reader, template, key)
	if err != nil {
		return "", err
	}
	suffix := "." + rand.Text() + ".tmp"
	for _, f := range []file{{name: keyPath, data: keyText, secret: true}, {name: requestPath, data: encode(requestBlock, der)}} {
		err = checkTarget(f.name, false)
		if err == nil {
			err = f.write(f.name + suffix)
		}
		if errors.Is(err, fs.ErrExist) {
			return "", fault.New(fault.InvalidRequest, "--out-key and --out-csr name the same file")
		}
		defer os.Remove(f.name + suffix)
		if errors.Is(err, fs.ErrNotExist) {
			return "", fmt.Errorf("cannot write %s: there is no folder %s", f.name, filepath.Dir(f.name))
		}
		if err != nil {
			return "", fmt.Errorf("cannot write %s: %w", f.name, err)
		}
	}
	kept, err = keepOld(keyPath)
	if err != nil {
		return "", err
	}
	return kept, errors.Join(os.Rename(keyPath+suffix, keyPath), os.Rename(requestPath+suffix, requestPath))
}

// keepOld renames a file that has content to the first free name of the form path.old1.
func keepOld(path string) (string, error) {
	if info, err := os.Stat(path); err != nil || info.Size() == 0 {
		return "", nil
	}
	for n := 1; ; n++ {
		kept := fmt.Sprintf("%s.old%d", path, n)
		if _, err := os.Lstat(kept); err != nil {
			return kept, os.Rename(path, kept)
		}
	}
}
