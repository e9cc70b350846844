package testssl

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/testkit/testpki"
)

// Files are the contents of the folder in which openssl runs, by name.
type Files map[string][]byte

// Try runs openssl with arguments that are split at spaces, and returns its standard output.
// An error holds its complaint.
func Try(t testing.TB, files Files, args string) ([]byte, error) {
	var complaint bytes.Buffer
	cmd := exec.CommandContext(t.Context(), "openssl", strings.Fields(args)...)
	cmd.Dir, cmd.Stderr = t.TempDir(), &complaint
	for name, data := range files {
		if err := os.WriteFile(filepath.Join(cmd.Dir, name), data, 0o600); err != nil {
			return nil, err
		}
	}
	out, err := cmd.Output()
	if err != nil {
		return out, fmt.Errorf("openssl %s: %w\n%s", args, err, &complaint)
	}
	return out, nil
}

// Run is [Try] for a command that must succeed.
func Run(t testing.TB, files Files, args string) []byte {
	t.Helper()
	out, err := Try(t, files, args)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

// KeyAndChain returns an identity's private key and certificates as one PEM file.
func KeyAndChain(t testing.TB, id *testpki.Identity) []byte {
	der, err := x509.MarshalPKCS8PrivateKey(id.Key)
	if err != nil {
		t.Fatal(err)
	}
	return append(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), testpki.PEM(id.Chain...)...)
}
