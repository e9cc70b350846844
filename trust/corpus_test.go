package trust_test

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pades"
	"github.com/signmill/signmill/formats/xades"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/trust"
)

// TestCorpus holds other people's signatures against the manifests that come with them. A
// manifest says whether the cryptographic check holds; refusals lists where a verdict asks for more.
func TestCorpus(t *testing.T) {
	corpus := os.Getenv("CORPUS")
	if corpus == "" {
		t.Skip("set CORPUS to the folder of public files")
	}
	refusals := map[string]fault.Code{
		"certified-p1-timestamped.pdf": fault.DisallowedAlgorithm, // SHA-1
		"pkcs7-xrefstream.pdf":         fault.DisallowedAlgorithm, // SHA-1
		"facturae-epes-sha1.xml":       fault.DisallowedAlgorithm, // SHA-1
		"ubl-oasis-enveloped.xml":      fault.DisallowedAlgorithm, // SHA-1
		"xades-t-xpath.xml":            fault.DisallowedAlgorithm, // RSA-1024
		"dsig-c14n11.xml":              fault.DisallowedAlgorithm, // RSA-1024
		"pkcs7-signed-twice.pdf":       fault.CertificateExpired,  // a year before the second signature's own time
		"dsig-ecdsa-p521-short.xml":    fault.CertificateExpired,  // it claims no time, and so is validated now
		"ubl-zatca-ecdsa-broken.xml":   fault.UnsupportedDocument, // its transform is refused before its digest is compared
	}
	v := trust.Verifier{Policy: trust.AllowAny()}
	for kind, parse := range map[string]formats.ParseFunc{"pdf": pades.Parse, "xml": xades.Parse} {
		for line := range strings.Lines(string(must.Get(os.ReadFile(filepath.Join(corpus, kind, "MANIFEST.tsv"))))) {
			columns := strings.Split(line, "\t")
			name, signed := strings.CutPrefix(columns[0], "signed/")
			if !signed {
				continue
			}
			t.Run(name, func(t *testing.T) {
				src := bytes.NewReader(must.Get(os.ReadFile(filepath.Join(corpus, kind, columns[0]))))
				report := must.Get(v.Verify(t.Context(), parse, src, formats.ParseOptions{}, trust.Request{Claimed: true}))
				code, refused := refusals[name]
				if refused && report.Code == code && code == fault.CertificateExpired {
					// While the certificate was valid, the manifest must be right.
					envelope := must.Get(parse(t.Context(), src, formats.ParseOptions{}))
					last := envelope.Signatures[len(envelope.Signatures)-1].Certificate
					report, refused = must.Get(v.Judge(t.Context(), envelope, trust.Request{At: last.NotAfter})), false
				}
				intact := 0
				for _, s := range report.Signatures {
					if s.Intact != nil && *s.Intact && !s.Countersigns {
						intact++
					}
				}
				expected := columns[len(columns)-1]
				switch count := regexp.MustCompile(`^intact:(\d+)`).FindStringSubmatch(expected); {
				case refused:
				case strings.HasPrefix(expected, "broken"):
					code = fault.InvalidSignature
				default:
					code = fault.SignerNotVerified
					if count != nil && count[1] != strconv.Itoa(intact) {
						t.Errorf("%d signatures are intact, and the manifest says %s", intact, expected)
					}
				}
				if report.Code != code {
					t.Errorf("got %s [%s] %s, want [%s]", report.Verdict, report.Code, report.Message, code)
				}
			})
		}
	}
}

// The expected values are EU DSS's. No time is given, so the listed timestamp authorities must prove one.
func TestRealQualifiedSignatures(t *testing.T) {
	if os.Getenv("CORPUS") == "" {
		t.Skip("set CORPUS to the folder of public files")
	}
	folder := filepath.Join(os.Getenv("CORPUS"), "european")
	for name, c := range map[string]struct {
		parse formats.ParseFunc
		want  string
	}{
		"Signature-P-HU_POL-3.pdf": {pades.Parse, "QESig"},
		"Signature-X-HU_POL-3.xml": {xades.Parse, "AdESig-QC"},
	} {
		envelope := must.Get(c.parse(t.Context(), bytes.NewReader(must.Get(os.ReadFile(filepath.Join(folder, "qualified", name)))), formats.ParseOptions{}))
		policy := must.Get(trust.Pin(envelope.Signatures[0].Certificate).WithTrustedLists(t.Context(), filepath.Join(folder, "lists-2019")))
		got := expect(t, trust.Verifier{Policy: policy}, envelope, trust.Request{}, "").Signatures[0]
		if got.Qualification != c.want || got.ProvenTime.Year() != 2014 {
			t.Errorf("%s: got %q at %s, want %s", name, got.Qualification, got.ProvenTime, c.want)
		}
	}
}
