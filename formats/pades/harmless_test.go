package pades_test

import (
	"bytes"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

// Each test here has a change that common signers make, and a tampered twin that looks like it.

// wantVerdict checks the code of a file's first failure, and that the report or error has some words.
func wantVerdict(t *testing.T, name string, file []byte, code fault.Code, words string) {
	t.Helper()
	report, err := verify(t, file, "")
	if fault.CodeOf(err) != code || !strings.Contains(fmt.Sprint(report, err), words) {
		t.Errorf("%s: got %q, %v; want code %q with %q", name, report, err, code, words)
	}
}

func TestALaterSignerMayReplaceUnusedDefaultResources(t *testing.T) {
	t.Parallel()
	layer := func(data string) string { return stream("/Subtype/Form/BBox[0 0 80 30]/Resources<<>>", data) }
	for name, c := range map[string]struct {
		resources string // of an appearance that paints /FRM
		changes   objects
		code      fault.Code
	}{
		"the appearance has its own": {"/Resources<</XObject<</FRM 13 0 R>>>>", nil, ""},
		"the appearance borrows it":  {"", nil, fault.ModifiedAfterSigning},
		"it borrows only that one":   {"/Resources<</XObject<<>>>>", nil, fault.ModifiedAfterSigning},
		"the layer is redrawn":       {"/Resources<</XObject<</FRM 13 0 R>>>>", objects{13: layer("0 0 80 30 re f")}, fault.ModifiedAfterSigning},
	} {
		file := sign(t, document(objects{
			1: catalog("/AcroForm 6 0 R"), 3: page("/Annots[7 0 R]"), 6: "<</Fields[7 0 R]/DR<</XObject<</FRM 13 0 R>>/Font<</Helv 5 0 R>>>>>>",
			7:  widget("/FT/Sig/T(first)/Rect[20 20 100 50]/AP<</N 12 0 R>>"),
			12: stream("/Subtype/Form/BBox[0 0 80 30]"+c.resources, "/FRM Do"), 13: layer("1 1 50 28 re S"),
		}), formats.PDFOptions{})
		later := objects{6: with(t, file, 6, "/DR<</XObject<</FRM 90 0 R>>>>"), 90: layer("1 1 60 28 re S")}
		for number, body := range c.changes {
			later[number] = body
		}
		wantVerdict(t, name, sign(t, revise(file, later), formats.PDFOptions{}), c.code, "")
	}
}

func TestAVisibleTimestampMayCoverNothing(t *testing.T) {
	t.Parallel()
	input := document(objects{
		1: catalog("/AcroForm 6 0 R"), 6: "<</Fields[]>>",
		3: page("/Annots[<</Subtype/Text/Rect[80 80 90 90]>>]"),
		4: stream("", "1 g 0 0 400 300 re f 0 g 1 1 398 298 re S 10 40 20 20 re f BT /F 12 Tf 10 80 Td (100) Tj ET"),
	})
	for name, c := range map[string]struct {
		entries string
		certify int
		code    fault.Code
	}{
		"on blank paper":     {"/Rect[5 5 99 9]", 0, ""},
		"over an amount":     {"/Rect[5 75 30 90]", 0, fault.ModifiedAfterSigning},
		"over a drawing":     {"/Rect[5 35 30 50]", 0, fault.ModifiedAfterSigning},
		"over a note":        {"/Rect[70 70 99 99]", 0, fault.ModifiedAfterSigning},
		"at its own size":    {"/Rect[5 5 99 9]/F 8", 0, fault.ModifiedAfterSigning},
		"no changes allowed": {"/Rect[5 5 99 9]", 1, fault.ModifiedAfterSigning},
	} {
		file := sign(t, input, formats.PDFOptions{Certify: c.certify})
		// Only the signature's view of the later revision is in question, so the token is a dummy.
		file = revise(file, objects{
			3: listing(t, file, 3, "Annots"), 6: listing(t, file, 6, "Fields"),
			90: widget("/FT/Sig/T(stamp)/V 91 0 R/AP<</N 92 0 R>>" + c.entries),
			91: "<</Type/DocTimeStamp/SubFilter/ETSI.RFC3161/ByteRange[0 0 0 0]/Contents<00>>>", 92: stream("/BBox[0 0 9 9]", "0 0 9 9 re f"),
		})
		changes, err := parse(t, file, "").Signatures[0].Coverage(t.Context())
		if fault.CodeOf(err) != c.code || err == nil && !strings.Contains(fmt.Sprint(changes), "visible stamp") {
			t.Errorf("%s: got %q, %v", name, changes, err)
		}
	}
}

func TestValidationDataMayBeWrittenAgain(t *testing.T) {
	t.Parallel()
	file := sign(t, document(objects{1: catalog("/DSS 6 0 R"), 6: "<</Certs 7 0 R>>", 7: "[]"}), formats.PDFOptions{})
	wantVerdict(t, "the same", revise(file, objects{6: "<</Certs 90 0 R>>", 90: "[]"}), "", "written again")
	wantVerdict(t, "only a list", revise(file, objects{7: "[]"}), "", "written again")
	wantVerdict(t, "with new content", revise(file, objects{7: "[]", 4: otherText}), fault.ModifiedAfterSigning, "page 1")
	wantVerdict(t, "not the store", revise(file, objects{90: otherText}), fault.UnsignedContent, "")
}

func TestTheBytesAfterALongTermSignatureAreNamed(t *testing.T) {
	t.Parallel()
	rig := testtsa.New(t)
	report, err := verify(t, signAt(t, document(), rig.Issue("Signer", signing.ES256), rig.Options(formats.BLT)), "")
	if err != nil || !strings.Contains(report, "bytes hold validation data") || strings.Contains(report, "not signed") {
		t.Errorf("got %q, %v", report, err)
	}
}

func TestAnEmptyReadOnlyFieldMayBeFilledIn(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		field   string
		certify int
		code    fault.Code
	}{
		"no value":           {"/FT/Tx/Ff 1/T(name)", 0, ""},
		"an empty value":     {"/FT/Tx/Ff 1/T(name)/V()/AP<</N 12 0 R>>", 2, ""},
		"a value":            {"/FT/Tx/Ff 1/T(name)/V(First)", 0, fault.ModifiedAfterSigning},
		"a painted value":    {"/FT/Tx/Ff 1/T(name)/AP<</N 13 0 R>>", 0, fault.ModifiedAfterSigning},
		"a button's label":   {"/FT/Btn/Ff 65537/T(name)", 0, fault.ModifiedAfterSigning},
		"locked":             {"/FT/Tx/Ff 1/T(amount)", 0, fault.ModifiedAfterSigning},
		"no changes allowed": {"/FT/Tx/Ff 1/T(name)", 1, fault.ModifiedAfterSigning},
	} {
		input := document(form(), objects{
			7: widget(c.field + "/Rect[40 200 140 220]"), 12: stream("", "/Tx BMC EMC"), 13: stream("", "BT /Helv 9 Tf (First) Tj ET"),
		})
		file := sign(t, input, formats.PDFOptions{Field: "seller", Certify: c.certify})
		wantVerdict(t, name, revise(file, objects{7: with(t, file, 7, "/V(Second)")}), c.code, "field")
	}
}

func TestHousekeepingByALaterSigner(t *testing.T) {
	t.Parallel()
	const link = "<</Subtype/Link/Rect[0 0 9 9]/A<</S/URI/URI(https://example.com/)>>>>"
	signed := sign(t, document(form()), formats.PDFOptions{Field: "seller"})
	inline := sign(t, document(form(), objects{3: page("/Annots[" + link + " 9 0 R]")}), formats.PDFOptions{Field: "seller"})
	emptyField := func(data string) objects {
		return objects{
			3: listing(t, signed, 3, "Annots"), 6: listing(t, signed, 6, "Fields"),
			90: widget("/FT/Sig/T(next)/Rect[0 0 400 300]/MK<<>>/AP<</N 91 0 R>>"), 91: stream("/BBox[0 0 9 9]", data),
		}
	}
	set := func(number int, entries string) objects { return objects{number: with(t, signed, number, entries)} }
	for name, c := range map[string]struct {
		file               []byte
		harmless, tampered objects
	}{
		"private data":   {signed, set(3, "/PieceInfo<</App<</Private 1>>>>/LastModified(D:2030)"), set(3, "/PieceInfo<<>>/UserUnit 9")},
		"default boxes":  {signed, set(3, "/TrimBox[0 0 400 300]"), set(3, "/TrimBox[0 0 400 200]")},
		"a language":     {signed, set(1, "/Lang(de)/Names<<>>"), set(1, "/Names<</JavaScript<</Names[(a)<</JS(1)>>]>>>>")},
		"a locked flag":  {signed, set(8, "/F 132"), set(8, "/F 128")},
		"a blank field":  {signed, emptyField("% blank"), emptyField("0 0 9 9 re f")},
		"an inline link": {inline, objects{3: page("/Annots[90 0 R 9 0 R]"), 90: link}, objects{3: page("/Annots[90 0 R 9 0 R]"), 90: strings.Replace(link, ".com", ".org", 1)}},
	} {
		wantVerdict(t, name, sign(t, revise(c.file, c.harmless), formats.PDFOptions{}), "", "")
		wantVerdict(t, name+", tampered", sign(t, revise(c.file, c.tampered), formats.PDFOptions{}), fault.ModifiedAfterSigning, "")
	}
}

// cut gives a file's last trailer "/Prev 0", without moving a byte.
func cut(t *testing.T, file []byte) []byte {
	found := regexp.MustCompile(`/Prev \d+`).FindAll(file, -1)
	last := string(found[len(found)-1])
	return replace(t, file, last, fmt.Sprintf("%-*s", len(last), "/Prev 0"))
}

func TestAChainThatPrevZeroCuts(t *testing.T) {
	t.Parallel()
	cutSignature := func(file []byte) []byte {
		file = cut(t, sign(t, file, formats.PDFOptions{}))
		return resign(t, file, rangeOf(t, file))
	}
	first := sign(t, document(), formats.PDFOptions{})
	second := cutSignature(first)
	wantVerdict(t, "the only signature", cutSignature(document()), "", "")
	wantVerdict(t, "a later signature", second, "", "Signature2")
	accepted(t, second, sign(t, sign(t, second, formats.PDFOptions{}), formats.PDFOptions{}), "", 4)

	store := objects{1: with(t, first, 1, "/DSS<</Certs[]>>")}
	wantVerdict(t, "new content", cut(t, revise(first, objects{1: store[1], 4: otherText})), fault.ModifiedAfterSigning, "page 1")
	// The table leads back to the signed content, but a viewer that scans takes the later one.
	row := fmt.Sprintf("4 1\n%010d 00000 n \ntrailer", bytes.Index(first, []byte("\n4 0 obj"))+1)
	shadowed := replace(t, revise(revise(first, objects{4: otherText}), store), "trailer", row)
	wantVerdict(t, "content that only a scan finds", cut(t, shadowed), fault.ModifiedAfterSigning, "object 4")
}

func TestBrazilsSubFilter(t *testing.T) {
	t.Parallel()
	file := replace(t, sign(t, document(), formats.PDFOptions{}), "ETSI.CAdES.detached", "PBAD.PAdES         ")
	wantVerdict(t, "signed so", resign(t, file, rangeOf(t, file)), "", "")
	wantVerdict(t, "changed to it", file, fault.InvalidSignature, "")
}
