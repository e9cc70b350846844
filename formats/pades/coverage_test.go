package pades_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/cms"
)

var otherText = stream("", "BT /F 12 Tf 40 250 Td (Pay 999 EUR) Tj ET")

// with returns the latest body of a dictionary, with entries that take the place of its own.
func with(t testing.TB, file []byte, number int, entries string) string {
	return strings.TrimSuffix(latest(t, file, number), ">>") + entries + ">>"
}

// listing returns the latest body of a dictionary, with object 90 added to an array.
func listing(t testing.TB, file []byte, number int, key string) string {
	return regexp.MustCompile(`(/`+key+` ?\[[^\]]*)`).ReplaceAllString(latest(t, file, number), "$1 90 0 R")
}

func TestLaterChangesAreCheckedAgainstWhatTheSignatureAllows(t *testing.T) {
	t.Parallel()
	const never = 4
	note := "<</Type/Annot/Subtype/FreeText/Rect[30 240 200 270]/Contents(Pay 999 EUR)>>"
	input := document(form(), objects{
		3:  page("/Annots[7 0 R 8 0 R 9 0 R 10 0 R 11 0 R 12 0 R 13 0 R]"),
		6:  "<</Fields[7 0 R 8 0 R 9 0 R 10 0 R 12 0 R]/DR<</Font<</Helv 14 0 R>>>>>>",
		11: note, 12: widget("/FT/Tx/Ff 1/T(total)/V(100)/Rect[40 140 140 160]"),
		13: "<</Subtype/Link/Rect[0 0 9 9]/A<</S/URI/URI(https://example.com/pay)>>>>",
		14: "<</Type/Font/Subtype/Type1/BaseFont/Courier>>",
	})
	for certify := range 4 {
		file := sign(t, input, formats.PDFOptions{Field: "seller", Certify: certify})
		set := func(number int, entries string) objects {
			return objects{number: with(t, file, number, entries), 91: otherText}
		}
		newField := func(entries string) objects {
			return objects{3: listing(t, file, 3, "Annots"), 6: listing(t, file, 6, "Fields"), 90: widget(entries), 91: otherText}
		}
		for name, c := range map[string]struct {
			changes objects
			needs   int
			words   string
		}{
			"validation data":       {set(1, "/DSS<</CRLs[91 0 R]>>"), 1, "validation data"},
			"a field filled in":     {set(8, "/V(paid)/AP<</N 91 0 R>>"), 2, `"note" was filled in`},
			"an empty field added":  {newField("/FT/Sig/T(witness)/Rect[0 0 50 50]"), 2, `"witness" was added`},
			"a note added":          {objects{3: listing(t, file, 3, "Annots"), 90: note}, 3, "FreeText annotation on page 1 was added"},
			"a painted sticky note": {objects{3: listing(t, file, 3, "Annots"), 90: "<</Subtype/Text/Rect[0 0 24 24]/AP<</N 91 0 R>>>>", 91: otherText}, 3, "Text annotation"},
			"the page turned":       {set(3, "/Rotate 180"), never, "page 1 changed"},
			"a note changed":        {set(11, "/Contents(Pay 5 EUR)"), 3, "FreeText annotation on page 1 was changed"},
			"a note removed":        {objects{3: strings.Replace(latest(t, file, 3), "11 0 R", "", 1)}, 3, "was removed"},
			"a cover as a field":    {newField("/FT/Sig/T(cover)/Rect[0 0 400 300]/AP<</N 91 0 R>>"), 3, `visible field "cover"`},
			"a cover of odd size":   {newField("/FT/Sig/T(cover)/Rect[0 0 --400 300]/AP<</N 91 0 R>>"), 3, `visible field "cover"`},
			"a note with a script":  {set(11, "/AA<</PO<</S/JavaScript/JS(1)>>>>"), never, "FreeText annotation"},
			"an odd number":         {set(3, "/MediaBox[0 --200 400 300]"), never, "page 1 changed"},
			"a locked field":        {set(7, "/V(999)"), never, `locked field "amount"`},
			"a read-only field":     {set(12, "/V(999)"), never, `read-only field "total"`},
			"an appearance alone":   {set(8, "/AP<</N 91 0 R>>"), never, `"note" changed`},
			"a field moved":         {set(8, "/Rect[0 0 400 300]"), never, `"note" changed`},
			"a field hidden":        {set(7, "/F 6"), never, `"amount" changed`},
			"a field renamed":       {set(7, "/T(free)"), never, `"amount" changed`},
			"a field removed":       {objects{6: strings.Replace(latest(t, file, 6), "7 0 R", "", 1)}, never, "form changed"},
			"a text field added":    {newField("/FT/Tx/T(iban)/V(x)/Rect[0 0 50 50]"), never, `"iban" was added`},
			"a name used again":     {newField("/FT/Sig/T(amount)/Rect[0 0 0 0]"), never, `"amount" was added`},
			"a field with a script": {newField("/FT/Sig/T(s)/Rect[0 0 0 0]/AA<</PO<</S/JavaScript/JS(1)>>>>"), never, `"s" was added`},
			"a signature reused":    {newField("/FT/Sig/T(copy)/Rect[0 0 400 300]" + regexp.MustCompile(`/V \d+ 0 R`).FindString(latest(t, file, 9))), never, `"copy" was added`},
			"the seal redrawn":      {set(9, "/AP<</N 91 0 R>>"), never, `"seller" changed`},
			"the lock lifted":       {set(9, "/Lock null"), never, `"seller" changed`},
			"the form's font":       {set(14, "/BaseFont/Symbol"), never, "form changed"},
			"a link redirected":     {set(13, "/A<</S/URI/URI(https://example.org)>>"), never, "Link annotation"},
			"the content":           {objects{4: otherText}, never, "page 1 changed"},
			"the content freed":     {objects{4: ""}, never, "page 1 changed"},
			"another content":       {set(3, "/Contents[4 0 R 91 0 R]"), never, "page 1 changed"},
			"a wrong generation":    {set(3, "/Contents 4 1 R"), never, "page 1 changed"},
			"the page's font":       {set(5, "/Encoding<</Differences[49/nine]>>"), never, "page 1 changed"},
			"the page cropped":      {set(3, "/CropBox[0 0 400 200]"), never, "page 1 changed"},
			"an inherited crop":     {set(2, "/CropBox[0 0 400 200]"), never, "page"},
			"a page added":          {objects{2: listing(t, file, 2, "Kids"), 90: page("")}, never, "page"},
			"an action on opening":  {set(1, "/OpenAction<</S/JavaScript/JS(1)>>"), never, "/OpenAction"},
			"an attachment":         {set(1, "/Names<</EmbeddedFiles<</Names[(a)<</EF<</F 91 0 R>>>>]>>>>"), never, "/Names"},
		} {
			report, err := verify(t, revise(file, c.changes), "")
			allowed := c.needs <= []int{2, 1, 2, 3}[certify]
			if allowed && (err != nil || !strings.Contains(report, c.words) || !strings.Contains(report, "; the last ")) {
				t.Errorf("certify %d, %s: got %q, %v", certify, name, report, err)
			} else if !allowed && (fault.CodeOf(err) != fault.ModifiedAfterSigning || !strings.Contains(err.Error(), c.words)) {
				t.Errorf("certify %d, %s: got %q, %v", certify, name, report, err)
			}
		}
	}
}

func TestAHighlightMayNotBlackOutText(t *testing.T) {
	t.Parallel()
	file := sign(t, document(), formats.PDFOptions{})
	for colour, allowed := range map[string]bool{
		"/C[1 1 0]": true, "/C[1 0 0]": true, "/C[.8]": true, "/C[0 0 1 0]": true,
		"/C[0 0 0]": false, "/C[0]": false, "/C[0 0 0 1]": false, "/C[0 0 99]": false, "/C[1 1]": false, "": false,
	} {
		highlight := "<</Subtype/Highlight/Rect[0 0 99 99]/QuadPoints[0 99 99 99 0 0 99 0]" + colour + ">>"
		_, err := verify(t, revise(file, objects{3: listing(t, file, 3, "Annots"), 90: highlight}), "")
		if allowed && err != nil || !allowed && fault.CodeOf(err) != fault.ModifiedAfterSigning {
			t.Errorf("%q: got %v", colour, err)
		}
	}
}

func TestAStickyNoteIsAllowedUnlessASignatureForbidsIt(t *testing.T) {
	t.Parallel()
	for certify, allowed := range []bool{true, false, false, true} {
		file := sign(t, document(), formats.PDFOptions{Certify: certify})
		report, err := verify(t, revise(file, objects{3: listing(t, file, 3, "Annots"), 90: "<</Subtype/Text/Rect[0 0 24 24]/Contents(Paid)>>"}), "")
		if allowed && !strings.Contains(report, "annotation: a Text") || !allowed && fault.CodeOf(err) != fault.ModifiedAfterSigning {
			t.Errorf("certify %d: got %q, %v", certify, report, err)
		}
	}
}

func TestALaterSignerMaySpellOutWhatAPageInherits(t *testing.T) {
	t.Parallel()
	const inherited = "/MediaBox[0 0 400 300]/Resources<</Font<</F 5 0 R>>>>"
	file := sign(t, document(objects{
		2: "<</Type/Pages/Count 1/Kids[3 0 R]" + inherited + ">>",
		3: "<</Type/Page/Parent 6 0 R/Contents 4 0 R>>", 6: "<</Type/Pages/Kids[3 0 R]/Resources<<>>>>",
	}), formats.PDFOptions{})
	for entries, code := range map[string]fault.Code{
		inherited + "/CropBox[0 0 400.0 300]/Rotate 0": "",
		"/MediaBox[0 0 400 200]":                       fault.ModifiedAfterSigning,
		"/Resources<<>>":                               fault.ModifiedAfterSigning, // those of a parent that is not in the tree
	} {
		again := revise(file, objects{2: with(t, file, 2, "/ITXT(2.1.7)"), 3: with(t, file, 3, entries)})
		if _, err := verify(t, sign(t, again, formats.PDFOptions{}), ""); fault.CodeOf(err) != code {
			t.Errorf("%s: got %v", entries, err)
		}
	}
}

func TestAWritersSlipsDoNotSpoilALaterRevision(t *testing.T) {
	t.Parallel()
	file := document(objects{5: "<</Type/Font/BaseFont/Times New Roman/Subtype/TrueType>>", 6: "<</Title(a ( b)>>"})
	file = sign(t, replace(t, file, "/Root", "/Info 6 0 R/Root"), formats.PDFOptions{})
	if _, err := verify(t, sign(t, file, formats.PDFOptions{}), ""); err != nil {
		t.Error(err)
	}
}

// The signer of a shadow document sees one thing, and a small update later shows another that
// was prepared in the signed bytes.
func TestShadowDocumentsAreRejected(t *testing.T) {
	t.Parallel()
	stored := func(file []byte) string { return with(t, file, 1, "/DSS<</Certs[]>>") } // a harmless pretext
	for name, c := range map[string]struct {
		prepared objects
		reveal   func(file []byte) []byte
	}{
		"an overlay is freed": {
			objects{3: page("/Contents[4 0 R 20 0 R]"), 20: stream("", "1 g 0 0 400 300 re f")},
			func(file []byte) []byte { return revise(file, objects{1: stored(file), 20: ""}) },
		},
		"a missing object is supplied": {
			objects{3: page("/Contents[4 0 R 99 0 R]")},
			func(file []byte) []byte { return revise(file, objects{1: stored(file), 99: otherText}) },
		},
		"a hidden page tree is swapped in": {
			objects{20: "<</Type/Pages/Count 1/Kids[21 0 R]>>", 21: page("/Contents 22 0 R"), 22: otherText},
			func(file []byte) []byte { return revise(file, objects{1: with(t, file, 1, "/DSS<<>>/Pages 20 0 R")}) },
		},
		"a hidden catalog is swapped in": {
			objects{20: catalog("/AcroForm 6 0 R/Pages 21 0 R"), 21: "<</Type/Pages/Count 1/Kids[22 0 R]>>", 22: page("/Contents 23 0 R"), 23: otherText},
			func(file []byte) []byte { return replace(t, revise(file, objects{99: "null"}), "/Root 1", "/Root 20") },
		},
		"only the cross-references change": {
			objects{20: stream("", "\n4 0 obj\n"+otherText+"\nendobj")},
			func(file []byte) []byte {
				row := fmt.Sprintf("4 1\n%010d 00000 n \ntrailer", bytes.LastIndex(file, []byte("\n4 0 obj"))+1)
				return replace(t, revise(file, objects{1: stored(file)}), "trailer", row)
			},
		},
		"the store doubles as content": {
			objects{1: catalog("/AcroForm 6 0 R/DSS<</Certs[4 0 R]>>")},
			func(file []byte) []byte { return revise(file, objects{4: otherText}) },
		},
		"a field doubles as resources": {
			objects{3: page("/Annots[7 0 R 8 0 R 9 0 R 10 0 R]/Resources<</XObject 8 0 R>>")},
			func(file []byte) []byte {
				return revise(file, objects{8: with(t, file, 8, "/V 99 0 R"), 99: otherText})
			},
		},
		"a note doubles as the page tree": {
			objects{2: "<</Type/Pages/Count 1/Kids[3 0 R]/Subtype/Text/Rect[0 0 0 0]>>", 3: page("/Annots[2 0 R 9 0 R]")},
			func(file []byte) []byte { return revise(file, objects{2: with(t, file, 2, "/CropBox[0 0 400 200]")}) },
		},
		"a hidden widget is put on the page": {
			objects{3: page("/Annots[9 0 R]")},
			func(file []byte) []byte { return revise(file, objects{3: page("/Annots[9 0 R 7 0 R]")}) },
		},
		"a layer is switched on": {
			objects{1: catalog("/AcroForm 6 0 R/OCProperties 20 0 R"), 20: "<</OCGs[21 0 R]/D<</OFF[21 0 R]>>>>", 21: "<</Type/OCG/Name(a)>>"},
			func(file []byte) []byte { return revise(file, objects{20: "<</OCGs[21 0 R]/D<<>>>>"}) },
		},
	} {
		file := sign(t, document(form(), c.prepared), formats.PDFOptions{Field: "seller", Certify: 3})
		if _, err := verify(t, c.reveal(file), ""); fault.CodeOf(err) != fault.ModifiedAfterSigning {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// A viewer may read an object that we cannot, and follow it to one that was changed.
func TestNoChangeHidesBehindDamage(t *testing.T) {
	t.Parallel()
	file := sign(t, document(objects{5: "<</Type/Font/Encoding 6 0 R oops>>", 6: "<<>>"}), formats.PDFOptions{})
	changed := revise(file, objects{1: with(t, file, 1, "/DSS<<>>"), 6: "<</Differences[49/nine]>>"})
	if _, err := verify(t, changed, ""); fault.CodeOf(err) != fault.MalformedDocument {
		t.Errorf("got %v", err)
	}
}

func TestBytesAfterTheLastSignature(t *testing.T) {
	t.Parallel()
	file := sign(t, document(), formats.PDFOptions{})
	add := func(text string) []byte { return append(slices.Clone(file), text...) }
	body, pretext := "4 0 obj\n"+otherText+"\nendobj\n", objects{1: with(t, file, 1, "/DSS<<>>")}
	tail := string(file[bytes.LastIndex(file, []byte("startxref")):])
	for name, c := range map[string]struct {
		file []byte
		code fault.Code
	}{
		"a comment":                    {add("% pay 999\n"), fault.UnsignedContent},
		"a body alone":                 {add(body), fault.UnsignedContent},
		"a body and a trailer":         {add(body + "trailer\n<</Root 1 0 R>>\n"), fault.UnsignedContent},
		"junk and the old startxref":   {add("junk\n" + tail), fault.UnsignedContent},
		"an object that nothing uses":  {revise(file, objects{99: otherText}), fault.UnsignedContent},
		"metadata alone":               {revise(file, objects{1: with(t, file, 1, "/Metadata 99 0 R"), 99: otherText}), fault.UnsignedContent},
		"junk after an allowed change": {append(revise(file, pretext), "junk"...), fault.UnsignedContent},
		"a body and the old startxref": {add(body + tail), fault.ModifiedAfterSigning},
		"a body and a bad startxref":   {add(body + "startxref\n5\n%%EOF\n"), fault.ModifiedAfterSigning},
		"a body outside the table":     {revise(add(body), pretext), fault.ModifiedAfterSigning},
		"a change signed by another":   {sign(t, revise(file, objects{4: otherText}), formats.PDFOptions{}), fault.ModifiedAfterSigning},
	} {
		if _, err := verify(t, c.file, ""); fault.CodeOf(err) != c.code {
			t.Errorf("%s: got %s: %v", name, fault.CodeOf(err), err)
		}
	}
	if report, err := verify(t, add("\r\n"), ""); err != nil || report != "the last 2 bytes are not signed" {
		t.Errorf("a line end gives %q, %v", report, err)
	}
}

// resign gives a file's last signature another byte range, and a value that is right for it.
func resign(t *testing.T, file []byte, r [4]int) []byte {
	old := rangeOf(t, file)
	file = slices.Clone(file)
	copy(file[old[2]:], fmt.Sprintf("/ByteRange [%d %d %d %d]   ", r[0], r[1], r[2], r[3]))
	digest := sha256.Sum256(slices.Concat(file[r[0]:r[0]+r[1]], file[r[2]:min(len(file), r[2]+r[3])]))
	signed, err := cms.Sign(t.Context(), signer(), digest[:], time.Time{})
	if err != nil {
		t.Fatal(err)
	}
	hex.Encode(file[old[1]+1:], signed.Bytes())
	return file
}

func TestByteRangeRules(t *testing.T) {
	t.Parallel()
	file := sign(t, document(), formats.PDFOptions{})
	r := rangeOf(t, file)
	for name, c := range map[string]struct {
		r    [4]int
		code fault.Code
	}{
		"as it was":          {r, ""},
		"a late start":       {[4]int{9, r[1] - 9, r[2], r[3]}, fault.InvalidSignature},
		"a wider gap":        {[4]int{0, r[1] - 300, r[2], r[3]}, fault.InvalidSignature},
		"brackets signed":    {[4]int{0, r[1] + 1, r[2] - 1, r[3] + 1}, fault.InvalidSignature},
		"past the end":       {[4]int{0, r[1], r[2], r[3] + 1}, fault.InvalidSignature},
		"short of the table": {[4]int{0, r[1], r[2], 200}, fault.UnsignedContent},
		"short of the end":   {[4]int{0, r[1], r[2], r[3] - 9}, fault.UnsignedContent},
	} {
		if _, err := verify(t, resign(t, file, c.r), ""); fault.CodeOf(err) != c.code {
			t.Errorf("%s: got %s: %v", name, fault.CodeOf(err), err)
		}
	}
	for _, broken := range [][]byte{
		replace(t, file, "/ByteRange", "/ByteRangy"), replace(t, file, "/ByteRange [0", "/ByteRange[-1"),
		replace(t, file, "/Contents <30", "/Contents <00"), replace(t, file, "ETSI.CAdES.detached", "adbe.pkcs7.sha1    "),
	} {
		if env := parse(t, broken, ""); len(env.Signatures) != 1 {
			t.Errorf("a broken signature is not listed: %+v", env)
		} else if _, err := verify(t, broken, ""); err == nil {
			t.Error("a broken signature is accepted")
		}
	}
}

func TestNoSignedByteCanChange(t *testing.T) {
	t.Parallel()
	file := sign(t, document(), formats.PDFOptions{})
	r := rangeOf(t, file)
	for i := range file {
		if i > r[1] && i < r[2]-1 {
			continue
		}
		changed := slices.Clone(file)
		changed[i] ^= 1
		if _, err := verify(t, changed, ""); err == nil || fault.CodeOf(err) == fault.Internal {
			t.Errorf("changing byte %d gives %v", i, err)
		}
	}
}
