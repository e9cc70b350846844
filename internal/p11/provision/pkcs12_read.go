package provision

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/text/encoding/charmap"
	"software.sslmate.com/src/go-pkcs12"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11"
	"github.com/signmill/signmill/internal/pki/certs"
)

// PKCS12 is the content of a .p12 or .pfx file. Its key can only be imported into a token.
type PKCS12 struct {
	Chain []*x509.Certificate // leaf first

	public, private p11.Template
}

var errNoKey = errors.New("it has no private key")

// ReadPKCS12 opens a file that holds one key, and that key's certificates in any order. A wrong
// password has the code [fault.PasswordRequired].
func ReadPKCS12(ctx context.Context, data []byte, password string) (*PKCS12, error) {
	const export = "`openssl pkcs12 -export -inkey KEY -in CERT -out FILE.p12` makes one"
	if bytes.Contains(data, []byte("-----BEGIN ")) {
		return nil, fault.New(fault.InvalidRequest, "not a readable PKCS#12 file, but PEM text").WithHint(export)
	}
	key, pool, err := decodePKCS12(ctx, data, password)
	switch {
	case errors.Is(err, pkcs12.ErrIncorrectPassword):
		return nil, fault.New(fault.PasswordRequired, "the password does not open the PKCS#12 file").
			WithHint("give the file's own password, which is not the token's PIN")
	case errors.Is(err, errNoKey):
		return nil, fault.New(fault.InvalidRequest, "the PKCS#12 file holds certificates, but no private key").
			WithHint("export it again with the private key included; %s", export)
	case err != nil:
		return nil, fault.New(fault.InvalidRequest, "not a readable PKCS#12 file with one key and its certificate: %w", err).WithHint(export)
	}
	file := &PKCS12{}
	file.public, file.private, err = keyTemplates(key)
	if err != nil {
		return nil, err
	}
	file.Chain, err = certs.Order(key.(crypto.Signer).Public(), pool)
	if err != nil {
		return nil, err
	}
	return file, nil
}

func decodePKCS12(ctx context.Context, data []byte, password string) (key any, pool []*x509.Certificate, err error) {
	for _, spelling := range spellings(password) {
		var first *x509.Certificate
		key, first, pool, err = pkcs12.DecodeChain(data, spelling)
		if err == nil {
			return key, append(pool, first), nil
		}
		if !errors.Is(err, pkcs12.ErrIncorrectPassword) {
			break
		}
	}
	if errors.Is(err, pkcs12.ErrIncorrectPassword) {
		return nil, nil, err
	}
	if strings.Contains(err.Error(), "private key missing") { // the library has no value for this error
		return nil, nil, errNoKey
	}
	key, pool, opensslErr := decodeWithOpenSSL(ctx, data, password)
	if errors.Is(opensslErr, exec.ErrNotFound) {
		return nil, nil, errors.Join(err, errors.New("with openssl installed, more kinds of file can be read"))
	}
	return key, pool, opensslErr
}

// spellings returns the passwords that a person may mean by these bytes. Windows editors save text
// in code page 1252, and OpenSSL before 1.1.0 took each byte of a password for one character.
func spellings(password string) []string {
	all := []string{password}
	for _, encoding := range []*charmap.Charmap{charmap.Windows1252, charmap.ISO8859_1} {
		other, err := encoding.NewDecoder().String(password)
		if err == nil && other != all[len(all)-1] {
			all = append(all, other)
		}
	}
	return all
}

// decodeWithOpenSSL reads the files that go-pkcs12 does not: those in BER, as Firefox, Thunderbird
// and Bouncy Castle write them, and those with a rare cipher or a Brainpool key. The password and
// the key travel through pipes, and reach neither the disk nor a command line.
func decodeWithOpenSSL(ctx context.Context, data []byte, password string) (key any, pool []*x509.Certificate, err error) {
	text, err := runOpenSSL(ctx, data, password)
	if err != nil && !errors.Is(err, pkcs12.ErrIncorrectPassword) {
		// OpenSSL 3 has old ciphers only with this flag, which earlier versions do not know.
		if legacy, legacyErr := runOpenSSL(ctx, data, password, "-legacy"); legacyErr == nil {
			text, err = legacy, nil
		}
	}
	if err != nil {
		return nil, nil, err
	}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		switch {
		case block.Type == "CERTIFICATE":
			var cert *x509.Certificate
			cert, err = certs.Parse(block.Bytes)
			pool = append(pool, cert)
		case key != nil:
			err = errors.New("it has several keys")
		default:
			key, err = parsePrivateKey(block.Bytes)
		}
		if err != nil {
			return nil, nil, err
		}
	}
	if key == nil {
		return nil, nil, errNoKey
	}
	return key, pool, nil
}

func runOpenSSL(ctx context.Context, data []byte, password string, flags ...string) ([]byte, error) {
	passwordIn, passwordOut, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer passwordIn.Close()
	go func() {
		defer passwordOut.Close()
		_, _ = passwordOut.WriteString(password + "\n") // if this fails, openssl fails too
	}()
	var complaint bytes.Buffer
	cmd := exec.CommandContext(ctx, "openssl", append([]string{"pkcs12", "-nodes", "-passin", "fd:3"}, flags...)...)
	cmd.Stdin = bytes.NewReader(data)
	cmd.Stderr = &complaint
	cmd.ExtraFiles = []*os.File{passwordIn}
	text, err := cmd.Output()
	switch {
	case err == nil || errors.Is(err, exec.ErrNotFound):
		return text, err
	case strings.Contains(complaint.String(), "invalid password"):
		return nil, pkcs12.ErrIncorrectPassword
	}
	return nil, errors.New("it is damaged, or another kind of file")
}
