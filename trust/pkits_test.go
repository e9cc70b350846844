package trust_test

import (
	"context"
	"crypto"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

// pkitsCase is one path of NIST's Public Key Interoperability Test Suite, from its root down.
type pkitsCase struct {
	Name             string
	CertPath         []string
	ShouldValidate   bool
	InitialPolicySet []string

	InitialPolicyMappingInhibit, InitialExplicitPolicy, InitialAnyPolicyInhibit bool
}

func (c pkitsCase) isAmong(numbers ...string) bool {
	return slices.ContainsFunc(numbers, func(n string) bool {
		return strings.HasPrefix(c.Name, n+" ") || strings.HasPrefix(c.Name, n+".")
	})
}

// The cases that are left out, and those that differ, are listed in docs/certificates.md.
func TestPKITS(t *testing.T) {
	goRoot := strings.TrimSpace(string(must.Get(exec.Command("go", "env", "GOROOT").Output())))
	dir := filepath.Join(goRoot, "src", "crypto", "x509", "testdata", "nist-pkits")
	vectors, err := os.ReadFile(filepath.Join(dir, "vectors.json"))
	if err != nil {
		t.Skipf("this Go installation has no copy of PKITS: %v", err)
	}
	var cases []pkitsCase
	must.Do(json.Unmarshal(vectors, &cases))
	files := newFolder(t, nil)
	ran := 0
	for _, c := range cases {
		needsCRL := c.isAmong("4.4", "4.14", "4.15", "4.5.2", "4.5.5", "4.5.7", "4.7.4", "4.7.5")
		needsSettings := !slices.Equal(c.InitialPolicySet, []string{"anyPolicy"}) ||
			c.InitialPolicyMappingInhibit || c.InitialExplicitPolicy || c.InitialAnyPolicyInhibit
		if needsCRL || needsSettings {
			continue
		}
		ran++
		// The suite has no signed documents, so only the path is in question.
		sig := formats.Signature{Algorithm: signing.RS256, Check: func(context.Context, crypto.PublicKey) error { return nil }}
		for _, name := range c.CertPath[1:] {
			sig.Certificate = must.Get(certs.LoadFile(filepath.Join(dir, "certs", name)))[0]
			sig.Certificates = append(sig.Certificates, sig.Certificate)
		}
		verifier := files.verifier(fmt.Sprintf("authorities: [{name: nist, active_roots: [{certificate: %q}]}]\nsigners: [{name: leaf, spki_sha256: %q, authority: nist}]",
			filepath.Join(dir, "certs", c.CertPath[0]), signing.KeyID(sig.Certificate)))
		report := must.Get(verifier.Judge(t.Context(), document(sig), trust.Request{At: time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)}))
		usesDSA := c.isAmong("4.1.4", "4.1.5")
		if want := c.ShouldValidate && !usesDSA; want != (report.Verdict == trust.Accepted) {
			t.Errorf("%s: %s %s", c.Name, report.Verdict, report.Message)
		}
	}
	if ran < 130 {
		t.Errorf("only %d cases ran", ran)
	}
	t.Logf("%d of %d cases ran", ran, len(cases))
}
