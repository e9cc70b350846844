package pades_test

import (
	"fmt"
	"image"
	"regexp"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

// markerBox returns where Poppler finds "[[SIGN]]", in pixels of the page as it is shown.
func markerBox(t *testing.T, file []byte) (box image.Rectangle) {
	t.Helper()
	text := run(t, "pdftotext", "-bbox", "-cropbox", save(t, file), "-")
	for _, word := range regexp.MustCompile(`<word .*(\[\[|\]\])`).FindAllString(text, -1) { // it may see two words
		var x0, y0, x1, y1 float64
		if _, err := fmt.Sscanf(word, `<word xMin="%f" yMin="%f" xMax="%f" yMax="%f"`, &x0, &y0, &x1, &y1); err != nil {
			t.Fatal(err)
		}
		box = box.Union(image.Rect(int(x0), int(y0), int(x1), int(y1)))
	}
	if box.Empty() {
		t.Fatalf("Poppler does not find the marker in:\n%s", text)
	}
	return box
}

// cidFont maps the codes 1 to 26 to the capital letters, 27 and 28 to brackets, and 29 to a space.
func cidFont() objects {
	return objects{
		5: "<</Type/Font/Subtype/Type0/BaseFont/X/Encoding/Identity-H/DescendantFonts[6 0 R]/ToUnicode 7 0 R>>",
		6: "<</Type/Font/Subtype/CIDFontType2/BaseFont/X/DW 700/W[1[900 400]27 28 300]/CIDSystemInfo<</Registry(Adobe)/Ordering(Identity)/Supplement 0>>" +
			"/FontDescriptor<</FontName/X/Flags 4/Ascent 800/Descent -200>>>>",
		7: stream("", "begincmap 1 begincodespacerange <0000> <FFFF> endcodespacerange 2 beginbfrange <0001> <001A> <0041> "+
			"<001B> <001C> [<005B> <005D>] endbfrange 1 beginbfchar <001D> <0020> endbfchar endcmap"),
		4: stream("", "1 g BT /F 12 Tf 40 100 Td <000100020003001D001D001B001B001300090007000E001C001C> Tj ET"),
	}
}

func TestTheSealSitsAtItsAnchor(t *testing.T) {
	t.Parallel()
	content := func(data string) objects { return objects{4: stream("", "1 g "+data)} } // white, so that only the seal shows
	for name, changes := range map[string]objects{
		"within a line": content("BT /F 12 Tf 40 100 Td (For the seller: [[SIGN]]) Tj ET"),
		"split":         content("BT /F 12 Tf 1 Tc 9 Tw 80 Tz 14 TL 40 114 Td (a b )' [-900([)5([S)]TJ /F 13 Tf (IG) Tj (N]]) Tj ET"),
		"out of order":  content("BT /F 10 Tf 1 0 0 1 105.56 100 Tm (SIGN]]) Tj 1 0 0 1 100 100 Tm ([[) Tj ET"),
		"after an image": content("q 0.1 0 0 0.1 0 0 cm BI /W 4/H 1/BPC 8/CS/G ID \xff\xfe(\xff EI Q " +
			"1 0 0 RG 2 0 0 2 10 10 cm BT /F 6 Tf 40 40 Td ([[SIGN]]) Tj ET"),
		"two streams": {3: page("/Contents[4 0 R 6 0 R]"), 4: stream("", "1 g BT /F 12 Tf 70 90"), 6: stream("", "Td ([[SIGN]]) Tj ET")},
		"in forms": {
			3: page("/Resources<</XObject<</A 6 0 R>>>>"), 4: stream("", "1 g 1 0 0 1 30 20 cm /A Do"),
			6: stream("/Subtype/Form/BBox[0 0 900 900]/Matrix[.5 0 0 .5 9 9]/Resources<</XObject<</B 7 0 R>>/Font<</G 5 0 R>>>>", "/B Do"),
			7: stream("/Subtype/Form/BBox[0 0 900 900]", "BT /G 20 Tf 99 99 Td ([[SIGN]]) Tj ET"),
		},
		"a CID font": cidFont(),
		"glyph names": {
			5: "<</Type/Font/Subtype/Type1/BaseFont/Times-Bold/Encoding<</Differences[1/bracketleft/bracketright/eacute]>>>>",
			4: stream("", `1 g BT /F 12 Tf 40 100 Td (Caf\003 W \001\001SIGN\002\002) Tj ET`),
		},
		"turned right": {3: page("/Rotate 90/CropBox[10 20 400 300]"), 4: stream("", "1 g BT /F 12 Tf 0 1 -1 0 200 60 Tm ([[SIGN]]) Tj ET")},
		"upside down":  {3: page("/Rotate 180"), 4: stream("", "1 g BT /F 12 Tf -1 0 0 -1 300 160 Tm ([[SIGN]]) Tj ET")},
		"turned left":  {3: page("/Rotate 270"), 4: stream("", "1 g BT /F 12 Tf 0 -1 1 0 200 260 Tm ([[SIGN]]) Tj ET")},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			input := document(changes)
			marker := markerBox(t, input)
			output := signWarned(t, input, formats.PDFOptions{Seal: &formats.Seal{Anchor: "[[SIGN]]", Width: 120, Height: 40}}, "")
			want := image.Rect(marker.Min.X, marker.Max.Y-40, marker.Min.X+120, marker.Max.Y)
			if got := extent(render(t, output, 1), inked); !near(got, want) {
				t.Errorf("the seal is at %v, want %v", got, want)
			}
		})
	}
}

// contract has a marker on its second and third pages.
func contract() []byte {
	showing8 := strings.NewReplacer("/Contents 4", "/Contents 8")
	return document(objects{
		2: "<</Type/Pages/Count 3/Kids[3 0 R 6 0 R 7 0 R]>>", 6: showing8.Replace(page("")), 7: showing8.Replace(page("/Rotate 90")),
		8: stream("", "1 g BT /F 10 Tf 100 102 Td (Sign here) Tj ET"),
	})
}

func TestAnchorSettings(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		seal    formats.Seal
		warning string
		want    image.Rectangle // on page 2
	}{
		"the first of two": {formats.Seal{Anchor: "Sign here"}, "occurs 2 times", image.Rect(100, 140, 300, 200)},
		"below, and moved": {formats.Seal{Anchor: "Sign here", Page: 2, Corner: "top-left", X: -20, Y: -10}, "", image.Rect(80, 200, 280, 260)},
		"kept on the page": {formats.Seal{Anchor: "Sign here", Page: -2, X: 900}, "", image.Rect(200, 140, 400, 200)},
		"the fallback":     {formats.Seal{Anchor: "absent", Fallback: &formats.SealPosition{Page: 2, Corner: "top-left", X: 5, Y: 9}}, "fallback", image.Rect(5, 9, 205, 69)},
	} {
		if got := extent(render(t, signWarned(t, contract(), formats.PDFOptions{Seal: &c.seal}, c.warning), 2), inked); !near(got, c.want) {
			t.Errorf("%s: the seal is at %v, want %v", name, got, c.want)
		}
	}
	anchored := func(page int) formats.PDFOptions {
		return formats.PDFOptions{Seal: &formats.Seal{Anchor: "Sign here", Page: page}}
	}
	refused(t, contract(), anchored(1), fault.InvalidRequest, `"Sign here" is not on page 1`)
	refused(t, document(objects{4: stream("", "")}), anchored(0), fault.InvalidRequest, "no text that can be searched")
	selfPainting := document(objects{3: page("/Resources<</XObject<</A 4 0 R>>>>"), 4: stream("/Subtype/Form", "/A Do")})
	refused(t, selfPainting, anchored(0), fault.MalformedDocument, "paints itself")
	signWarned(t, selfPainting, formats.PDFOptions{Seal: &formats.Seal{}}, "may cover text")
	sign(t, rewritten(t, contract(), "--object-streams=generate", "--encrypt", "", "owner", "256", "--"), anchored(0))
}

func TestASealOverText(t *testing.T) {
	t.Parallel()
	input := document(objects{4: stream("", "1 g BT /F 10 Tf 20 30 Td ("+strings.Repeat("Footer ", 11)+") Tj ET")})
	signWarned(t, input, formats.PDFOptions{Seal: &formats.Seal{Y: 24}}, "covers text on page 1")
	signWarned(t, input, formats.PDFOptions{Seal: &formats.Seal{Y: 50}}, "")
	moved := signWarned(t, input, formats.PDFOptions{Seal: &formats.Seal{}}, "was moved")
	if got, want := extent(render(t, moved, 1), inked), image.Rect(176, 192, 376, 252); !near(got, want) {
		t.Errorf("the seal is at %v, want %v", got, want)
	}
}

func TestAMarkOnEveryPage(t *testing.T) {
	t.Parallel()
	opts := formats.PDFOptions{Seal: &formats.Seal{Mark: &formats.PageMark{Corner: "top-left"}}}
	output := signWarned(t, contract(), opts, "")
	holds(t, accepted(t, contract(), output, "", 1), "Total document signed")
	for number := 2; number <= 3; number++ {
		if got, want := extent(render(t, output, number), inked), image.Rect(24, 24, 154, 48); !near(got, want) {
			t.Errorf("the mark of page %d is at %v, want %v", number, got, want)
		}
	}
	wantVerdict(t, "a mark removed", revise(output, objects{6: page("/Contents 8 0 R")}), fault.ModifiedAfterSigning, "Stamp")
	accepted(t, contract(), signWarned(t, output, opts, "not marked"), "", 2)
}

// FuzzPageContent puts any bytes in a page's content and in a font's CMaps.
func FuzzPageContent(f *testing.F) {
	f.Add("BT /F 12 Tf [<0001>5(a)]TJ ET /A Do 0 0 m 1 1 l S BI ID x EI", "1 beginbfrange <0001> <001A> <0041> endbfrange 1 begincidrange <00> <09> 3 endcidrange")
	f.Fuzz(func(t *testing.T, content, cmap string) {
		input := document(cidFont(), objects{
			3: page("/Resources<</Font<</F 5 0 R/G<</Subtype/Type3>>>>/XObject<</A 7 0 R>>>>"), 4: stream("", content), 7: stream("", cmap),
			5: "<</Subtype/Type0/Encoding 7 0 R/DescendantFonts[6 0 R]/ToUnicode 7 0 R>>",
		})
		opts := formats.PDFOptions{Seal: &formats.Seal{Anchor: "A", Text: "a", Fallback: &formats.SealPosition{}}}
		output, _, err := trySign(t, input, signer(), formats.Options{PDF: opts})
		if err != nil {
			t.Fatal(err)
		}
		if rect := regexp.MustCompile(`/Rect \[[^\]]*\]`).Find(output[len(input):]); !regexp.MustCompile(`^/Rect \[[\d. -]+\]$`).Match(rect) {
			t.Fatalf("the seal has %s", rect)
		}
	})
}
