package pades_test

import (
	"bytes"
	"compress/lzw"
	"fmt"
	"image"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

// signWarned signs, and checks that there is a warning with some words, or none if they are empty.
func signWarned(t *testing.T, input []byte, opts formats.PDFOptions, words string) []byte {
	t.Helper()
	output, receipt, err := trySign(t, input, signer(), formats.Options{PDF: opts})
	if err != nil {
		t.Fatal(err)
	}
	if got := strings.Join(receipt.Warnings, "\n"); !strings.Contains(got, words) || words == "" && got != "" {
		t.Errorf("the warnings are %q, want %q", got, words)
	}
	return output
}

func TestASealShowsDespiteNeedAppearances(t *testing.T) {
	t.Parallel()
	input := func(field string) []byte {
		return document(objects{
			1: catalog("/AcroForm<</Fields[6 0 R]/NeedAppearances true/DR<</Font<</F 5 0 R>>>>>>"), 3: page("/Annots[6 0 R]"),
			4: stream("", ""), 6: widget("/T(amount)/Rect[0 290 9 299]" + field), 7: stream("/BBox[0 0 9 9]", "BT /F 9 Tf 90 0 Td (120) Tj ET"),
		})
	}
	sealed := formats.PDFOptions{Seal: &formats.Seal{}}
	output := signWarned(t, input("/FT/Tx/V(120)/AP<</N 7 0 R>>"), sealed, "")
	if got, want := extent(render(t, output, 1), inked), image.Rect(176, 216, 376, 276); !near(got, want) {
		t.Errorf("the seal is at %v, want %v", got, want)
	}
	for _, stale := range []string{"/FT/Tx/V(999)/AP<</N 7 0 R>>", "/FT/Tx/V(120)", "/FT/Btn/V/Yes/AS/Off/AP<</N<</Yes 7 0 R>>>>"} {
		holds(t, latest(t, signWarned(t, input(stale), sealed, `field "amount" needs`), 1), "/NeedAppearances true")
	}
	invisible := signWarned(t, input("/FT/Tx"), formats.PDFOptions{}, "")
	holds(t, latest(t, signWarned(t, invisible, sealed, "earlier signatures"), 1), "/NeedAppearances true")
}

func TestAnInlineAnnotationBecomesAnObject(t *testing.T) {
	t.Parallel()
	input := document(objects{3: page("/Annots[<</Subtype/Link/Rect[0 0 9 9]/A<</S/URI/URI(https://example.com/)>>>>]")})
	output := sign(t, input, formats.PDFOptions{Certify: 2})
	accepted(t, input, output, "", 1)
	holds(t, latest(t, output, 3), "/Annots [7 0 R 6 0 R]")
	holds(t, latest(t, output, 7), "https://example.com/")
}

func TestWhatAcrobatIsReportedToRejectGivesAWarning(t *testing.T) {
	t.Parallel()
	signWarned(t, document(objects{20: "<<>>"}), formats.PDFOptions{}, "skips object numbers")
	signWarned(t, rewritten(t, document(objects{20: "<<>>"}), "--linearize"), formats.PDFOptions{}, "")

	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.ES256)
	for level, warns := range map[formats.Level]bool{formats.BT: false, formats.BLT: true} {
		opts := rig.Options(level)
		opts.PDF.Certify = 1
		_, receipt, err := trySign(t, document(), id.Signer(), opts)
		if err != nil || strings.Contains(fmt.Sprint(receipt.Warnings), "Acrobat") != warns {
			t.Errorf("%s: got %q, %v", level, receipt.Warnings, err)
		}
	}
}

func TestTheTailOfAnOverwrittenFileIsKept(t *testing.T) {
	t.Parallel()
	plain := document()
	input := slices.Concat(plain, plain[bytes.Index(plain, []byte("/Resources")):len(plain)-20])
	accepted(t, input, sign(t, signWarned(t, input, formats.PDFOptions{}, "remains"), formats.PDFOptions{}), "", 2)
}

func TestDamagedTagsDoNotStopASignature(t *testing.T) {
	t.Parallel()
	input := document(objects{1: catalog("/StructTreeRoot 6 0 R"), 6: "<</Type/StructTreeRoot/K[<</Type OBJR>>]>>"})
	once := signWarned(t, input, formats.PDFOptions{}, "tags for screen readers cannot be read")
	twice := signWarned(t, once, formats.PDFOptions{Seal: &formats.Seal{}}, "not tagged")
	wantVerdict(t, "signed twice", twice, "", "Signature2")
	wantVerdict(t, "changed", revise(twice, objects{4: otherText}), fault.ModifiedAfterSigning, "page 1")
}

func TestEncryptedAttachmentsNeedNoPassword(t *testing.T) {
	t.Parallel()
	hash := "<" + strings.Repeat("ab", 32) + ">"
	input := document(objects{6: "<</Filter/Standard/V 4/R 4/Length 128/P -4/O" + hash + "/U" + hash +
		"/CF<</StdCF<</CFM/AESV2/AuthEvent/EFOpen>>>>/StmF/Identity/StrF/Identity/EFF/StdCF>>"})
	input = replace(t, input, "/Root", "/Encrypt 6 0 R/ID[<01><02>]/Root")
	output := sign(t, input, formats.PDFOptions{Reason: "In the clear"})
	wantVerdict(t, "signed", output, "", "")
	holds(t, string(output[len(input):]), "In the clear", "/Encrypt 6 0 R")
	refused(t, replace(t, input, "/StmF/Identity", "/StmF/StdCF   "), formats.PDFOptions{}, fault.PasswordRequired, "password")
}

func TestAFileSentAsTextIsRefused(t *testing.T) {
	t.Parallel()
	for _, file := range [][]byte{document(), sample.Invoice{Pages: 3}.PDF()} {
		stripped := strings.NewReplacer("\n", "", "\r", "").Replace(string(file))
		refused(t, []byte(stripped), formats.PDFOptions{}, fault.MalformedDocument, "curl --data-binary")
	}
}

func TestASignaturePolicy(t *testing.T) {
	t.Parallel()
	policy := formats.SignaturePolicy{ID: "urn:oid:2.999.7", Digest: strings.Repeat("AB", 32), URL: "https://example.com/" + strings.Repeat("p", 900)}
	output := signWarned(t, document(), formats.PDFOptions{Policy: policy, Reason: "Issued"}, "reason is not written")
	accepted(t, document(), output, "", 1)
	printed := run(t, "openssl", "cms", "-cmsout", "-print", "-inform", "DER", "-in", save(t, contentsOf(t, output)))
	holds(t, printed, "id-smime-aa-ets-sigPolicyId", ":2.999.7", policy.Digest, "id-smime-spq-ets-sqt-uri", "https://example.com/p")
	refused(t, document(), formats.PDFOptions{Policy: formats.SignaturePolicy{ID: "https://example.com/", Digest: policy.Digest}}, fault.InvalidRequest, "OID")
	refused(t, document(), formats.PDFOptions{Policy: formats.SignaturePolicy{ID: "2.999.7"}}, fault.InvalidRequest, "policy.digest")
}

func TestLZWCrossReferencesAreRead(t *testing.T) {
	t.Parallel()
	file := []byte("%PDF-1.7\n")
	rows := []byte{0, 0, 0}
	for i, body := range []string{catalog(""), "<</Type/Pages/Count 1/Kids[3 0 R]>>", "<</Type/Page/Parent 2 0 R/MediaBox[0 0 400 300]>>"} {
		rows = append(rows, 1, byte(len(file)>>8), byte(len(file)))
		file = fmt.Appendf(file, "%d 0 obj\n%s\nendobj\n", i+1, body)
	}
	var packed bytes.Buffer
	w := lzw.NewWriter(&packed, lzw.MSB, 8)
	must.Get(w.Write(rows))
	must.Do(w.Close())
	xref := stream("/Type/XRef/Size 4/W[1 2 0]/Root 1 0 R/Filter/LZWDecode", packed.String())
	file = fmt.Appendf(file, "4 0 obj\n%s\nendobj\nstartxref\n%d\n%%%%EOF\n", xref, len(file))
	if _, err := verify(t, sign(t, file, formats.PDFOptions{}), ""); err != nil {
		t.Error(err)
	}
}
