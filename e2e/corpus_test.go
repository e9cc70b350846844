package e2e

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/teststack"
	"github.com/signmill/signmill/tasks"
)

// The format packages judge each file in depth. This shows that the programs lose nothing on the way.
func TestCorpusThroughTheQueue(t *testing.T) {
	corpus := os.Getenv("CORPUS")
	if corpus == "" {
		t.Skip("CORPUS is not set")
	}
	t.Parallel()
	s, out := teststack.Start(t), t.TempDir()
	refusals := map[string]fault.Code{
		"encrypted-password-aes256.pdf": fault.PasswordRequired, "encrypted-password-libreoffice.pdf": fault.PasswordRequired,
		"encrypted-empty-password-aes128.pdf": fault.NotPermitted,
	}
	results := teststack.Lines[tasks.Result](t, s.Run(t, 1, "enqueue", "sign", corpus+"/pdf/unsigned", corpus+"/xml/unsigned", "--to", out, "--profile", "rs256", "--json"))
	pdfs, _ := filepath.Glob(corpus + "/pdf/unsigned/*")
	xmls, _ := filepath.Glob(corpus + "/xml/unsigned/*")
	if len(results) != len(pdfs)+len(xmls) {
		t.Fatalf("%d results for %d files", len(results), len(pdfs)+len(xmls))
	}
	for _, r := range results {
		if want := refusals[filepath.Base(r.Source)]; r.Error != nil || want != "" {
			if r.Error == nil || r.Error.Code != want {
				t.Errorf("%s: got %v, want %q", r.Source, r.Error, want)
			}
			continue
		}
		// Some recipients' layouts carry the signer's certificate without its issuer.
		judge, want := exec.Command("xmlsec1", "--verify", "--trusted-pem", s.Dir+"/root.pem",
			"--untrusted-pem", s.Dir+"/ca/intermediate/ca.crt", "--id-attr:Id", "SignedProperties", r.Output), "OK\n"
		if strings.HasSuffix(r.Output, ".pdf") {
			judge, want = exec.Command("pdfsig", "-nocert", r.Output), "Signature is Valid"
			input, _ := os.ReadFile(r.Source)
			if output, _ := os.ReadFile(r.Output); len(input) == 0 || !bytes.HasPrefix(output, input) {
				t.Errorf("%s does not start with its input", r.Output)
			}
		}
		if said, _ := judge.CombinedOutput(); !bytes.Contains(said, []byte(want)) {
			t.Errorf("%s: %s", r.Source, said)
		}
	}
	s.Run(t, 0, "verify", "doc", out)
}
