package compat

import (
	"os/exec"
	"testing"
)

// validateCAdES has OpenSSL check a detached signature, and its chain up to the root in a PEM file.
func validateCAdES(t testing.TB, document, signature, root string) {
	t.Helper()
	output, err := exec.Command("openssl", "cms", "-verify", "-cades", "-binary", "-inform", "DER", "-in", signature,
		"-content", document, "-CAfile", root, "-purpose", "any", "-out", "/dev/null").CombinedOutput()
	if err != nil {
		t.Fatalf("OpenSSL rejects %s: %s", signature, output)
	}
}
