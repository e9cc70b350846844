// Package testssl lets tests use the openssl command as an independent signer and validator.
package testssl

import (
	"bytes"
	"testing"

	"github.com/signmill/signmill/internal/testkit/testpki"
)

// Sign returns openssl's signature of a message, by the identity's key and algorithm.
func Sign(t *testing.T, id *testpki.Identity, message []byte) []byte {
	t.Helper()
	return Run(t, Files{"key": KeyAndChain(t, id), "message": message}, pkeyutl(id)+" -sign")
}

// Accepts reports whether openssl verifies a signature. It insists on a PSS salt as long as
// the hash.
func Accepts(t *testing.T, id *testpki.Identity, message, signature []byte) bool {
	t.Helper()
	files := Files{"key": KeyAndChain(t, id), "message": message, "signature": signature}
	out, err := Try(t, files, pkeyutl(id)+" -verify -sigfile signature")
	if err != nil && !bytes.Contains(out, []byte("Signature Verification Failure")) {
		t.Fatal(err)
	}
	return err == nil
}

// pkeyutl takes its parameters from the algorithm's name, and not from the table under test.
func pkeyutl(id *testpki.Identity) string {
	args := "pkeyutl -rawin -in message -inkey key"
	name := string(id.Algorithm)
	if name != "EdDSA" {
		args += " -digest sha" + name[2:]
	}
	if name[0] == 'P' {
		args += " -pkeyopt rsa_padding_mode:pss -pkeyopt rsa_pss_saltlen:digest"
	}
	return args
}
