package xades

import (
	"bytes"
	"encoding/base64"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/internal/testkit/testpki"
)

func b64(data []byte) string { return base64.StdEncoding.EncodeToString(data) }

func eachCorpusFile(t *testing.T, folder string, test func(t *testing.T, name, doc string)) {
	if os.Getenv("CORPUS") == "" {
		t.Skip("CORPUS is not set")
	}
	files, _ := filepath.Glob(filepath.Join(os.Getenv("CORPUS"), "xml", folder, "*.xml"))
	if len(files) == 0 {
		t.Fatalf("the corpus has no xml/%s", folder)
	}
	for _, file := range files {
		doc, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		name := strings.TrimSuffix(filepath.Base(file), ".xml")
		t.Run(name, func(t *testing.T) { test(t, name, string(doc)) })
	}
}

func TestCorpusIsSigned(t *testing.T) {
	for _, folder := range []string{"unsigned", "forms"} {
		eachCorpusFile(t, folder, func(t *testing.T, _, doc string) {
			if strings.Contains(doc, "<!DOCTYPE") {
				_, _, err := trySign(doc, ecSigner, formats.Options{})
				wantCode(t, err, fault.UnsupportedDocument, "DOCTYPE")
				return
			}
			for _, id := range []*testpki.Identity{rsSigner, ecSigner} {
				signed := sign(t, doc, id, formats.Options{})
				wantOneInsertion(t, doc, signed)
				wantValid(t, signed, 1)
			}
		})
	}
}

func TestCorpusIsVerified(t *testing.T) {
	// Files that are not listed are accepted.
	refused := map[string]fault.Code{
		"dsig-c14n11":            fault.DisallowedAlgorithm, // RSA-1024
		"facturae-epes-sha1":     fault.DisallowedAlgorithm,
		"ubl-oasis-enveloped":    fault.DisallowedAlgorithm,
		"xades-t-xpath":          fault.DisallowedAlgorithm,
		"xades-lt-mixed-c14n":    fault.DisallowedAlgorithm, // only in a timestamp
		"xades-lta":              fault.DisallowedAlgorithm, // likewise
		"fatturapa-broken":       fault.InvalidSignature,
		"ubl-zatca-ecdsa-broken": fault.UnsupportedDocument,
	}
	levels := map[string]formats.Level{
		"xades-b-exc": formats.BB, "xades-t-xpath": formats.BT, "xades-lt-mixed-c14n": formats.BLT,
		"xades-lta": formats.BLTA, "xades-lta-two-signatures": formats.BLTA, "ubl-xades-a": formats.BLTA,
	}
	eachCorpusFile(t, "signed", func(t *testing.T, name, doc string) {
		envelope, err := verify(doc, nil)
		wantCode(t, err, refused[name], "")
		if want, ok := levels[name]; ok && envelope.Signatures[0].Level != want {
			t.Errorf("the level is %s, want %s", envelope.Signatures[0].Level, want)
		}
		if strings.HasSuffix(name, "-broken") {
			return
		}
		// Weak algorithms stop a check early, but the digests and imprints can be compared anyway.
		loaded, _ := load(strings.NewReader(doc), strings.NewReader(doc), nil)
		for _, s := range loaded.signatures {
			if survey, err := s.survey(t.Context()); err != nil || survey.broken != nil || survey.uncovered != nil && s.countersigned() == nil {
				t.Errorf("%s: %+v, %v", s, survey, err)
			}
			for i, el := range s.unsigned() {
				der, _ := decode(child(el, "", "EncapsulatedTimeStamp"))
				if token, err := cms.ParseToken(der); err == nil && el.Tag != "SigAndRefsTimeStamp" {
					if sum, err := s.imprint(el, s.unsigned()[:i])(t.Context(), token.Hash); err != nil || !bytes.Equal(sum, token.Imprint) {
						t.Errorf("%s covers something else: %v", el.Tag, err)
					}
				}
			}
		}
	})
}

func TestCorpusIsSignedAgain(t *testing.T) {
	leavesRoom := []string{"xades-t-xpath", "xades-lta", "xades-lta-two-signatures", "ubl-oasis-enveloped"}
	eachCorpusFile(t, "signed", func(t *testing.T, name, doc string) {
		signed, _, err := trySign(doc, ecSigner, formats.Options{})
		if !slices.Contains(leavesRoom, name) {
			wantCode(t, err, fault.NotPermitted, "")
			return
		}
		if err != nil {
			t.Fatal(err)
		}
		wantOneInsertion(t, doc, signed)
		wantXMLSecAccepts(t, signed, strings.Count(doc, "<ds:SignedInfo")+1)
	})
}
