package xades

import (
	"io"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

// Any file is read or refused with a code, and whatever is signed has a signature that holds.
func FuzzDocument(f *testing.F) {
	rig := testtsa.New(f)
	for _, doc := range []string{invoice, ubl, facturae} {
		f.Add(doc)
		f.Add(sign(f, doc, ecSigner, formats.Options{}))
	}
	f.Add(sign(f, invoice, rig.Issue("Signer", signing.ES256), rig.Options(formats.BLTA)))
	f.Add(within(template(inclusive11URI, refTo("#part", base64URI)+refTo("", subtract("//ds:Signature")), "<ds:Object>a</ds:Object>")))
	stamped := rig.Options(formats.BT)
	f.Fuzz(func(t *testing.T, doc string) {
		coded := func(err error) {
			if fault.CodeOf(err) == fault.Internal {
				t.Fatal(err)
			}
		}
		_, err := verify(doc, nil)
		coded(err)
		_, err = Extend(t.Context(), io.Discard, strings.NewReader(doc), stamped)
		coded(err)
		if loaded, err := load(strings.NewReader(doc), strings.NewReader(doc), nil); err == nil {
			for _, s := range loaded.signatures {
				_, err := s.coverage(t.Context()) // reaches the references without a valid signature value
				coded(err)
			}
		}

		signed, _, err := trySign(doc, ecSigner, formats.Options{})
		coded(err)
		if err != nil {
			return
		}
		envelope, err := Parse(t.Context(), strings.NewReader(signed), formats.ParseOptions{})
		if fault.CodeOf(err) == fault.TooLarge {
			return
		} else if err != nil {
			t.Fatal(err)
		}
		for _, s := range envelope.Signatures {
			if !strings.Contains(doc, s.Name) && s.Err == nil && s.Check(t.Context(), ecSigner.Cert.PublicKey) == nil {
				return
			}
		}
		t.Fatalf("the new signature does not hold in %q", signed)
	})
}
