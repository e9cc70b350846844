package certs

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"regexp"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ber"
)

// armour finds the start of each PEM block that can hold certificates. encoding/pem would skip a
// damaged or indented block in silence, and so shorten a chain.
var armour = regexp.MustCompile(`-----BEGIN (?:(?:X509 |TRUSTED )?CERTIFICATE|PKCS7|CMS|PKCS #7 SIGNED DATA)-----([^-]*)(-----END)?`)

// Load returns the certificates in a file, in its order: PEM with any text around it, bare
// base64, DER, or a PKCS#7 bundle in any of these. There is at least one. Errors have the code
// fault.InvalidConfig, and leave naming the file to the caller.
func Load(data []byte) ([]*x509.Certificate, error) {
	found, err := load(data)
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "%w", err).WithHint("export the certificates again as PEM, DER or PKCS#7 (.p7b)")
	}
	return found, nil
}

// LoadFile is [Load] for a file, which its errors name. One that cannot be read gives the
// system's error, with no code.
func LoadFile(path string) ([]*x509.Certificate, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	found, err := Load(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return found, nil
}

func load(data []byte) ([]*x509.Certificate, error) {
	if len(data) > 1 && data[0] == ber.Sequence && data[1] >= 0x80 {
		return loadBinary(data)
	}
	// PEM is ASCII, so without its zero bytes UTF-16 reads the same.
	text := bytes.ReplaceAll(data, []byte{0}, nil)
	var found []*x509.Certificate
	for _, block := range armour.FindAllSubmatch(text, -1) {
		der, err := decodeBase64(block[1])
		if err != nil || block[2] == nil {
			return nil, errors.New("a PEM certificate is damaged or cut short")
		}
		more, err := loadBinary(der)
		if err != nil {
			return nil, err
		}
		found = append(found, more...)
	}
	if len(found) > 0 {
		return found, nil
	}
	if der, err := decodeBase64(bytes.TrimLeft(text, "\ufeff")); err == nil && len(der) > 0 && der[0] == ber.Sequence {
		return loadBinary(der)
	}
	switch {
	case len(bytes.TrimSpace(text)) == 0:
		return nil, errors.New("the certificate file is empty")
	case bytes.Contains(text, []byte("CERTIFICATE REQUEST-----")):
		return nil, errors.New("the file holds a certificate request, not the certificate that answers it")
	case bytes.Contains(text, []byte(" KEY-----")):
		return nil, errors.New("the file holds a key, but no certificate")
	}
	return nil, errors.New("the file holds no certificate")
}

func decodeBase64(text []byte) ([]byte, error) {
	return base64.StdEncoding.AppendDecode(nil, bytes.Join(bytes.Fields(text), nil))
}

func loadBinary(data []byte) ([]*x509.Certificate, error) {
	var encoded [][]byte
	r := ber.NewReader(data)
	for len(r.Rest()) > 0 && r.Rest()[0] == ber.Sequence && r.More() {
		element := r.Any()
		fields := element.Children()
		switch first := fields.Any(); {
		case first.Tag == ber.Integer:
			return nil, errors.New("the file is a PKCS#12 bundle or a key, not a certificate")
		case first.Tag == ber.ObjectID && encoded == nil:
			signed := fields.Enter(ber.Context).Enter(ber.Sequence)
			signed.Next(ber.Integer)
			signed.Next(ber.Set)
			signed.Next(ber.Sequence)
			for cert := range signed.Optional(ber.Context).All {
				encoded = append(encoded, cert.Raw)
			}
		case first.Tag == ber.Sequence && len(element.Raw) > 100: // less is OpenSSL's trust settings
			encoded = append(encoded, element.Raw)
		}
	}
	if r.Err() != nil {
		return nil, errors.New("a certificate is damaged: " + r.Err().Error())
	}
	if len(encoded) == 0 {
		return nil, errors.New("the file holds no certificate")
	}
	found, err := ParseAll(encoded)
	if err != nil {
		return nil, errors.New("a certificate is damaged: " + err.Error())
	}
	return found, nil
}

// PEM encodes certificates, in their order.
func PEM(chain ...*x509.Certificate) (text []byte) {
	for _, cert := range chain {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})...)
	}
	return text
}
