package pades_test

import (
	"bytes"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"image"
	"image/color"
	"image/png"
	"math/rand/v2"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/image/font/gofont/gomono"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// render returns a page as poppler shows it, at a pixel for each point.
func render(t *testing.T, file []byte, page int) image.Image {
	t.Helper()
	number := fmt.Sprint(page)
	picture, err := png.Decode(strings.NewReader(run(t, "pdftoppm", "-q", "-png", "-r", "72", "-cropbox", "-f", number, "-l", number, save(t, file))))
	if err != nil {
		t.Fatal(err)
	}
	return picture
}

// extent returns the box around the pixels that match.
func extent(picture image.Image, match func(r, g, b uint32) bool) (box image.Rectangle) {
	for y := range picture.Bounds().Dy() {
		for x := range picture.Bounds().Dx() {
			if r, g, b, _ := picture.At(x, y).RGBA(); match(r>>8, g>>8, b>>8) {
				box = box.Union(image.Rect(x, y, x+1, y+1))
			}
		}
	}
	return box
}

func inked(r, g, b uint32) bool { return min(r, g, b) < 200 }

func red(r, g, b uint32) bool { return r > 200 && g < 80 && b < 80 }

func near(a, b image.Rectangle) bool { return a.In(b.Inset(-2)) && b.In(a.Inset(-2)) }

// logoFile is a square that is red above and clear below.
func logoFile(t *testing.T) string {
	picture := image.NewNRGBA(image.Rect(0, 0, 40, 40))
	for i := range 40 * 20 {
		picture.Set(i%40, i/40, color.NRGBA{R: 255, A: 255})
	}
	var file bytes.Buffer
	if err := png.Encode(&file, picture); err != nil {
		t.Fatal(err)
	}
	return save(t, file.Bytes())
}

func TestASecondSealDoesNotCoverTheFirst(t *testing.T) {
	t.Parallel()
	opts := formats.PDFOptions{Seal: &formats.Seal{}}
	twice := sign(t, sign(t, document(objects{4: stream("", "")}), opts), opts)
	if got, want := extent(render(t, twice, 1), inked), image.Rect(176, 152, 376, 276); !near(got, want) {
		t.Errorf("the seals take %v, want %v", got, want)
	}
}

func TestSealsAreUprightInTheirCorner(t *testing.T) {
	t.Parallel()
	logo, cache := logoFile(t), new(sync.Map)
	for i, rotate := range []int{0, 90, 180, 270, -90} {
		corner := []string{"", "top-left", "bottom-left", "top-right", "bottom-right"}[i]
		input := document(objects{
			2: fmt.Sprintf("<</Type/Pages/Count 2/Kids[3 0 R 6 0 R]/Rotate %d/CropBox[350 280 -50 -20]>>", rotate),
			6: "<</Type/Page/Parent 2 0 R/MediaBox[-100 -100 500 500]>>",
		})
		seal := &formats.Seal{Page: -1, Corner: corner, X: 10, Y: 30, Width: 180, Height: 50}
		picture := render(t, sign(t, input, formats.PDFOptions{Seal: seal, Logo: logo, Cache: cache}), 2)
		at := image.Pt(picture.Bounds().Dx()-190, picture.Bounds().Dy()-80)
		if strings.HasSuffix(corner, "left") {
			at.X = 10
		}
		if strings.HasPrefix(corner, "top") {
			at.Y = 30
		}
		if got, want := extent(picture, inked), image.Rect(0, 0, 180, 50).Add(at); !near(got, want) {
			t.Errorf("turned by %d, the seal is at %v, want %v", rotate, got, want)
		}
		if got, want := extent(picture, red), image.Rect(5, 5, 45, 25).Add(at); !near(got, want) {
			t.Errorf("turned by %d, the logo's top is at %v, want %v", rotate, got, want)
		}
	}
}

func TestSealsShowAnyName(t *testing.T) {
	t.Parallel()
	named := testpki.Root("Root").Issue("Żółć Müller-Ærø Ελλάς Київ", signing.ES256, func(c *x509.Certificate) {
		c.Subject.Organization = []string{"Office (Tiếng Việt)"}
	})
	seal := &formats.Seal{Width: 350, Height: 100, Text: "{name}\nFor {organization}\nWhy: {reason}\n{location}"}
	output, _, err := trySign(t, document(), named.Signer(), formats.Options{PDF: formats.PDFOptions{Seal: seal, Location: "مرحبا שלום"}})
	if err != nil {
		t.Fatal(err)
	}
	text := run(t, "pdftotext", save(t, output), "-")
	holds(t, text, "Żółć Müller-Ærø Ελλάς Київ", "For Office (Tiếng Việt)", "مرحبا", "שלום")
	if strings.Contains(text, "Why") || len(output) > 60_000 {
		t.Errorf("an empty line is shown, or the font is no subset: %d bytes, %q", len(output), text)
	}
}

func TestASealWithManyCharacters(t *testing.T) {
	t.Parallel()
	var words []string
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(120) {
		words = append(words, string([]rune{'x', 0x100 + rune(i)}))
	}
	output := sign(t, document(), formats.PDFOptions{Seal: &formats.Seal{Width: 350, Height: 150, Text: strings.Join(words, " ")}})
	holds(t, run(t, "pdftotext", save(t, output), "-"), words...)
}

func TestSealFonts(t *testing.T) {
	t.Parallel()
	seal := &formats.Seal{Text: "iiiiiiiiii"}
	plain := sign(t, document(), formats.PDFOptions{Seal: seal})
	mono := sign(t, document(), formats.PDFOptions{Seal: seal, Fonts: []string{save(t, gomono.TTF)}})
	if !bytes.Contains(plain, []byte("/Widths [278]")) || !bytes.Contains(mono, []byte("/Widths [600]")) {
		t.Error("the profile's font does not come before the built-in one")
	}
	sign(t, document(), formats.PDFOptions{Seal: &formats.Seal{Text: "a שלום"}, Fonts: []string{save(t, gomono.TTF)}})
	refused(t, document(), formats.PDFOptions{Seal: &formats.Seal{}, Location: "東京"}, fault.InvalidRequest, "U+6771 '東'")
	refused(t, document(), formats.PDFOptions{Seal: seal, Fonts: []string{save(t, []byte("no font"))}}, fault.InvalidConfig, "pdf.fonts")
	refused(t, document(), formats.PDFOptions{Seal: seal, Logo: "missing.png"}, fault.InvalidConfig, "missing.png")
}

func TestAJobCannotNameFiles(t *testing.T) {
	t.Parallel()
	var opts formats.PDFOptions
	err := json.Unmarshal([]byte(`{"fonts":["a"],"logo":"b","password":"c","seal":{"page":2}}`), &opts)
	if err != nil || opts.Fonts != nil || opts.Logo != "" || opts.Password != "" || opts.Seal.Page != 2 {
		t.Errorf("got %+v, %v", opts, err)
	}
}

func TestASealInATaggedDocumentIsTagged(t *testing.T) {
	t.Parallel()
	input := document(objects{
		1: catalog("/StructTreeRoot 6 0 R/MarkInfo<</Marked true>>"), 3: page("/StructParents 4"),
		6: "<</Type/StructTreeRoot/K 7 0 R/ParentTree<</Kids[9 0 R]>>>>", 7: "<</S/Document/P 6 0 R/K 8 0 R>>",
		8: "<</S/P/P 7 0 R/Pg 3 0 R/K 0>>", 9: "<</Limits[4 4]/Nums[4[8 0 R]]>>",
	})
	sealed := formats.PDFOptions{Seal: &formats.Seal{}}
	output := sign(t, input, sealed)
	holds(t, run(t, "pdfinfo", "-struct", save(t, output)), "Document\n  P (block)\n  Form\n    Object 10 0")
	holds(t, latest(t, output, 10), "/StructParent 5", "/TU (Signature)")
	holds(t, latest(t, output, 9), "/Limits [4 5]", "/Nums [4 [8 0 R] 5 ")
	holds(t, latest(t, output, 3), "/Tabs /S")

	twice, receipt, err := trySign(t, output, signer(), formats.Options{PDF: sealed})
	if err != nil {
		t.Fatal(err)
	}
	accepted(t, input, twice, "", 2)
	holds(t, fmt.Sprint(receipt.Warnings), "not tagged")

	// Other signers tag a later seal too. That is allowed, but new words for a screen reader are not.
	tag := objects{7: listing(t, output, 7, "K"), 90: "<</S/Form/P 7 0 R/K<</Type/OBJR/Obj 10 0 R>>>>"}
	if _, err := verify(t, sign(t, revise(output, tag), formats.PDFOptions{}), ""); err != nil {
		t.Error(err)
	}
	if _, err := verify(t, revise(output, objects{8: with(t, output, 8, "/ActualText(Pay 999)")}), ""); fault.CodeOf(err) != fault.ModifiedAfterSigning {
		t.Error(err)
	}
}

func TestALogoKeepsItsTransparency(t *testing.T) {
	t.Parallel()
	claiming := func(claim string) objects {
		return objects{1: catalog("/Metadata 6 0 R/OutputIntents[<</S/GTS_PDFA1>>]"), 6: stream("", claim)}
	}
	opts := formats.PDFOptions{Logo: logoFile(t), Seal: &formats.Seal{LogoOnly: true, Corner: "top-left", X: 10, Y: 10, Width: 100, Height: 60}}
	for name, c := range map[string]struct {
		changes objects
		mask    string
	}{
		"any PDF":     {nil, "/SMask"},
		"PDF/A-3":     {claiming("<pdfaid:part>3</pdfaid:part>"), "/SMask"},
		"PDF/A-1":     {claiming(`<rdf:Description pdfaid:part="1"/>`), "/ImageMask"},
		"no blending": {objects{1: catalog("/Metadata 6 0 R"), 6: stream("", "<pdfaid:part>2</pdfaid:part>")}, "/ImageMask"},
	} {
		// The clear half of the logo lies over a black bar.
		output := sign(t, document(c.changes, objects{4: stream("", "40 240 40 10 re f")}), opts)
		picture := render(t, output, 1)
		black := func(r, g, b uint32) bool { return max(r, g, b) < 40 }
		if got := extent(picture, black); !near(got, image.Rect(40, 50, 80, 60)) {
			t.Errorf("%s: the bar shows at %v", name, got)
		}
		if got := extent(picture, inked); !near(got, image.Rect(30, 10, 90, 60)) {
			t.Errorf("%s: the logo is not alone and in the middle: %v", name, got)
		}
		if masks := regexp.MustCompile(`/SMask|/ImageMask`).FindAllString(string(output), -1); len(masks) != 1 || masks[0] != c.mask {
			t.Errorf("%s: the masks are %q", name, masks)
		}
	}
}

func TestSealDatesAndValues(t *testing.T) {
	t.Parallel()
	for want, seal := range map[string]formats.Seal{
		"01.07.2031 01:30:00 CEST": {Zone: "Europe/Warsaw", DateFormat: "DD.MM.YYYY"},
		"\n30 June 2031 20:30\n":   {Zone: "America/Sao_Paulo", DateFormat: "D MMMM YYYY HH:mm"},
		"No. {name} of 2031-06-30": {Text: "No. {contract} of {date}", Border: new(false)},
	} {
		opts := formats.Options{Time: time.Date(2031, 6, 30, 23, 30, 0, 0, time.UTC)}
		opts.PDF = formats.PDFOptions{Seal: &seal, Values: map[string]string{"contract": "{name}"}}
		output, _, err := trySign(t, document(), signer(), opts)
		if err != nil {
			t.Fatal(err)
		}
		holds(t, run(t, "pdftotext", save(t, output), "-"), want)
		if hasBorder := bytes.Contains(output, []byte("re S")); hasBorder != (seal.Border == nil) {
			t.Errorf("%q: the border is wrong", want)
		}
	}
}
