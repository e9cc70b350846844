package pades_test

import (
	"bytes"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pades"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// FuzzDocument signs and parses any bytes. Each failure must have a code of its own, and a
// document that was signed must show the new signature, intact and covering all of it.
func FuzzDocument(f *testing.F) {
	fast := testpki.Signer(signing.ES256)
	signed, _, err := trySign(f, document(form()), fast, formats.Options{PDF: formats.PDFOptions{Certify: 3}})
	if err != nil {
		f.Fatal(err)
	}
	for _, seed := range [][]byte{
		document(), document(form()), hybrid(f), signed,
		revise(signed, objects{8: with(f, signed, 8, "/V(paid)"), 1: with(f, signed, 1, "/DSS<</CRLs[4 0 R]>>")}),
		document(objects{1: catalog("/StructTreeRoot 6 0 R"), 6: "<</Type/StructTreeRoot/K[<</S/P/P 6 0 R>>]/ParentTree<</Kids[7 0 R]>>>>", 7: "<</Nums[0 null]>>"}),
		rewritten(f, document(form()), "--object-streams=generate"),
		rewritten(f, document(form()), "--object-streams=generate", "--compress-streams=n"),
		rewritten(f, document(form()), "--encrypt", "", "owner", "128", "--use-aes=y", "--"),
	} {
		f.Add(seed, byte(0))
		f.Add(seed, byte(1))
	}
	choices := []formats.PDFOptions{{}, {Field: "seller", Seal: &formats.Seal{Text: "a"}}, {Certify: 2, Seal: &formats.Seal{Page: -1, Text: "a"}}}
	f.Fuzz(func(t *testing.T, input []byte, choice byte) {
		coded := func(err error) {
			if fault.CodeOf(err) == fault.Internal {
				t.Fatal(err)
			}
		}
		env, err := pades.Parse(t.Context(), bytes.NewReader(input), formats.ParseOptions{})
		coded(err)
		if err == nil {
			for _, s := range everySignature(env) {
				if s.Coverage != nil { // even of a broken signature, or no mutation would reach it
					_, err := s.Coverage(t.Context())
					coded(err)
				}
			}
		}
		output, _, signErr := trySign(t, input, fast, formats.Options{PDF: choices[int(choice)%len(choices)]})
		coded(signErr)
		if signErr != nil || err != nil {
			return
		}
		signatures := parse(t, output, "").Signatures
		if len(signatures) == 0 {
			t.Fatal("the new signature is not found")
		}
		last := signatures[len(signatures)-1]
		if last.Err != nil || last.Covers != "the whole document" || last.Check(t.Context(), fast.Certificate().PublicKey) != nil {
			t.Fatalf("the new signature is not intact: %+v", last)
		}
	})
}
