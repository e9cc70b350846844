package asic_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/asic"
	"github.com/signmill/signmill/formats/xades"
	"github.com/signmill/signmill/internal/testkit/must"
)

// TestCorpus compares our verdicts on other people's containers and XAdES files with EU DSS's,
// which say only whether the cryptography holds. stricter lists where our policy asks for more.
func TestCorpus(t *testing.T) {
	corpus := os.Getenv("CORPUS")
	if corpus == "" {
		t.Skip("set CORPUS to the folder of public files")
	}
	stricter := map[string]fault.Code{
		// The signature is intact, and the container holds a file that nobody has signed.
		"KS-18_lisatudfilemanifest.4.asice": fault.UnsignedContent,
		"asics_with_one_signature.bdoc":     fault.UnsignedContent,
		"cp852encoded_signature.asice":      fault.UnsignedContent,
		"multifiles-too-much-files.asice":   fault.UnsignedContent,
		// The signature covers an Object of its own, and nothing of the document around it.
		"xades-with-manifest-with-object-reference.xml": fault.UnsignedContent,
		// The signature and its timestamps are intact, and an Object beside the signed one is not signed.
		"xades-enveloping-arcTst132.xml": fault.UnsignedContent,
		// The file was renamed after signing.
		"filename_mismatch_signature.asice": fault.InvalidSignature,
		// The signature is intact, and is no longer the one in the archive timestamp's manifest.
		"dss1421-broken.asice": fault.InvalidTimestamp,
		// Broken for both of us, under another code.
		"er-asn1-incorrect-hash.asice": fault.MalformedDocument,
		// The signed manifest is intact, and the corpus lacks the documents that it lists.
		"Signature-X-CZ_SEF-4.xml": fault.SourceNotFound,
		"dss-817-test.xml":         fault.SourceNotFound,
	}
	parsers := map[string]formats.ParseFunc{"asic": asic.Parse, "xades": xades.Parse}
	for line := range strings.Lines(string(must.Get(os.ReadFile(filepath.Join(corpus, "european", "MANIFEST.tsv"))))) {
		columns := strings.Split(strings.TrimSpace(line), "\t")
		kind, name, _ := strings.Cut(columns[0], "/")
		if parsers[kind] == nil {
			continue
		}
		t.Run(name, func(t *testing.T) {
			report := verifyWith(parsers[kind], must.Get(os.ReadFile(filepath.Join(corpus, "european", columns[0]))), formats.ParseOptions{})
			want := fault.SignerNotVerified
			switch dss := columns[len(columns)-1]; {
			case stricter[name] != "":
				want = stricter[name]
			case strings.HasPrefix(dss, "broken (t"):
				want = fault.InvalidTimestamp
			case strings.HasPrefix(dss, "broken"):
				want = fault.InvalidSignature
			}
			if report.Code != want {
				t.Errorf("got %s [%s] %s, want [%s]", report.Verdict, report.Code, report.Message, want)
			}
		})
	}
}
