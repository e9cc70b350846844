package seal

import (
	"bytes"
	"compress/zlib"
	"fmt"
	"image"
	_ "image/jpeg" // registers the formats that a logo may have
	_ "image/png"
	"maps"
	"os"
	"regexp"
	"slices"

	"golang.org/x/image/draw"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/pdf"
)

const (
	maxLogoPixels = 50_000_000
	maxLogoSide   = 600 // a larger logo is scaled down, since every document carries it
)

// logo is an image in the forms in which a PDF may need it. Each is compressed.
type logo struct {
	width, height int
	colours       []byte // RGB samples

	// These are nil for an opaque image.
	alpha   []byte // a soft mask, of one byte for each pixel
	stencil []byte // a mask of one bit for each pixel, for documents that allow no transparency
	onWhite []byte // the RGB samples to go with the stencil
}

func loadLogo(path string) (*logo, error) {
	picture, err := decodeImage(path)
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "the seal's logo %s cannot be read: %w", path, err).
			WithHint("name a PNG or JPEG file in the profile's pdf.logo")
	}
	size := picture.Bounds().Size()
	if side := max(size.X, size.Y); side > maxLogoSide {
		size = image.Pt(max(1, size.X*maxLogoSide/side), max(1, size.Y*maxLogoSide/side))
	}
	scaled := image.NewRGBA(image.Rectangle{Max: size})
	draw.BiLinear.Scale(scaled, scaled.Rect, picture, picture.Bounds(), draw.Src, nil)

	var colours, onWhite, alpha []byte
	for pixel := range slices.Chunk(scaled.Pix, 4) {
		opacity := pixel[3]
		alpha = append(alpha, opacity)
		for _, sample := range pixel[:3] { // package image has multiplied these by the opacity
			onWhite = append(onWhite, sample+(255-opacity))
			if opacity == 0 {
				colours = append(colours, 255)
			} else {
				colours = append(colours, byte(min(255, int(sample)*255/int(opacity))))
			}
		}
	}
	l := &logo{width: size.X, height: size.Y, colours: deflate(colours)}
	if !scaled.Opaque() {
		l.alpha = deflate(alpha)
		l.stencil = deflate(stencil(alpha, size.X))
		l.onWhite = deflate(onWhite)
	}
	return l, nil
}

// stencil returns a bit for each pixel, which is set where the page shows through. The threshold
// follows the most opaque pixel, so that a faint logo does not vanish.
func stencil(alpha []byte, width int) (bits []byte) {
	threshold := slices.Max(alpha) / 2
	for row := range slices.Chunk(alpha, width) {
		packed := make([]byte, (width+7)/8)
		for x, opacity := range row {
			if opacity <= threshold {
				packed[x/8] |= 0x80 >> (x % 8)
			}
		}
		bits = append(bits, packed...)
	}
	return bits
}

func deflate(data []byte) []byte {
	var compressed bytes.Buffer
	compressor := zlib.NewWriter(&compressed)
	_, _ = compressor.Write(data) // writing to memory cannot fail
	_ = compressor.Close()
	return compressed.Bytes()
}

func decodeImage(path string) (image.Image, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	config, _, err := image.DecodeConfig(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	if pixels := config.Width * config.Height; pixels == 0 || pixels > maxLogoPixels {
		return nil, fmt.Errorf("it has %d by %d pixels", config.Width, config.Height)
	}
	picture, _, err := image.Decode(bytes.NewReader(data))
	return picture, err
}

// addTo adds the logo to a document as an image XObject (ISO 32000-2 §8.9).
func (l *logo) addTo(doc *pdf.Document) pdf.Ref {
	add := func(data []byte, entries pdf.Dict) pdf.Ref {
		maps.Copy(entries, pdf.Dict{
			"Type": pdf.Name("XObject"), "Subtype": pdf.Name("Image"), "Filter": pdf.Name("FlateDecode"), "Width": l.width, "Height": l.height,
		})
		return doc.Add(&pdf.Stream{Data: data, Dict: entries}).Ref
	}
	picture := pdf.Dict{"BitsPerComponent": 8, "ColorSpace": calibratedRGB()}
	switch {
	case l.alpha == nil:
	case allowsTransparency(doc):
		picture["SMask"] = add(l.alpha, pdf.Dict{"BitsPerComponent": 8, "ColorSpace": pdf.Name("DeviceGray")})
	default:
		picture["Mask"] = add(l.stencil, pdf.Dict{"ImageMask": true})
		return add(l.onWhite, picture)
	}
	return add(l.colours, picture)
}

var (
	// archivalPart finds the part of PDF/A that a document's XMP claims, as an attribute or an element.
	archivalPart = regexp.MustCompile(`pdfaid:part\s*(?:=\s*["']|[^<>]*>\s*)(\d)`)
	flatPrint    = regexp.MustCompile(`PDF/X-[13]`)
)

// allowsTransparency reports whether a soft mask keeps the document to the standards that it
// claims. PDF/A-1, PDF/X-1 and PDF/X-3 forbid one. Later parts of PDF/A need a colour space to
// blend in, which the output intent gives.
func allowsTransparency(doc *pdf.Document) (allowed bool) {
	damage := doc.Probe(func(doc *pdf.Document) {
		xmp := doc.Catalog().Key("Metadata").Data()
		allowed = !flatPrint.Match(xmp)
		if !bytes.Contains(xmp, []byte("pdfaid:part")) {
			return
		}
		part := archivalPart.FindSubmatch(xmp)
		allowed = allowed && part != nil && string(part[1]) != "1" && doc.Catalog().Key("OutputIntents").Len() > 0
	})
	return allowed && damage == nil
}
