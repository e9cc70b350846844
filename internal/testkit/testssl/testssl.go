// Package testssl lets tests use the openssl command as an independent signer and validator.
package testssl

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/signmill/signmill/internal/testkit/testpki"
)

// Sign returns openssl's signature of a message, by the identity's key and algorithm.
func Sign(t *testing.T, id *testpki.Identity, message []byte) []byte {
	t.Helper()
	signature, err := pkeyutl(t, id, message, "-sign").Output()
	if err != nil {
		t.Fatalf("openssl: %v", err)
	}
	return signature
}

// Accepts reports whether openssl verifies a signature. It insists on a PSS salt as long as
// the hash.
func Accepts(t *testing.T, id *testpki.Identity, message, signature []byte) bool {
	t.Helper()
	out, err := pkeyutl(t, id, message, "-verify", "-sigfile", save(t, signature)).CombinedOutput()
	if err != nil && !bytes.Contains(out, []byte("Signature Verification Failure")) {
		t.Fatalf("openssl: %v\n%s", err, out)
	}
	return err == nil
}

// pkeyutl takes its parameters from the algorithm's name, and not from the table under test.
func pkeyutl(t *testing.T, id *testpki.Identity, message []byte, args ...string) *exec.Cmd {
	der, err := x509.MarshalPKCS8PrivateKey(id.Key)
	if err != nil {
		t.Fatal(err)
	}
	key := save(t, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
	args = append([]string{"pkeyutl", "-rawin", "-in", save(t, message), "-inkey", key}, args...)
	name := string(id.Algorithm)
	if name != "EdDSA" {
		args = append(args, "-digest", "sha"+name[2:])
	}
	if name[0] == 'P' {
		args = append(args, "-pkeyopt", "rsa_padding_mode:pss", "-pkeyopt", "rsa_pss_saltlen:digest")
	}
	return exec.CommandContext(t.Context(), "openssl", args...)
}

func save(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
