package content

import "github.com/signmill/signmill/formats/internal/pdf"

// textState holds the parameters of ISO 32000-2 §9.3.
type textState struct {
	font                     *font
	size                     float64
	charSpacing, wordSpacing float64
	scale                    float64 // horizontal; 1 is normal
	leading, rise            float64
}

// textOperator runs an operator if it is one for text, and reports whether it was.
func (in *interpreter) textOperator(operator string, operands, resources pdf.Value) bool {
	number := func(i int) float64 { return operands.Index(i).Float() }
	switch operator {
	case "BT":
		in.startLine(identity)
	case "Tm":
		in.startLine(matrixOf(operands))
	case "Td":
		in.moveLine(number(0), number(1))
	case "TD":
		in.leading = -number(1)
		in.moveLine(number(0), number(1))
	case "T*":
		in.moveLine(0, -in.leading)
	case "Tc":
		in.charSpacing = number(0)
	case "Tw":
		in.wordSpacing = number(0)
	case "Tz":
		in.scale = number(0) / 100
	case "TL":
		in.leading = number(0)
	case "Ts":
		in.rise = number(0)
	case "Tf":
		in.font = in.reader.font(resources.Key("Font").Key(operands.Index(0).Name()))
		in.size = number(1)
	case "gs":
		if choice := resources.Key("ExtGState").Key(operands.Index(0).Name()).Key("Font"); choice.Len() == 2 {
			in.font = in.reader.font(choice.Index(0))
			in.size = choice.Index(1).Float()
		}
	case "Tj", "TJ":
		in.show(operands.Index(0))
	case "'":
		in.moveLine(0, -in.leading)
		in.show(operands.Index(0))
	case `"`:
		in.wordSpacing = number(0)
		in.charSpacing = number(1)
		in.moveLine(0, -in.leading)
		in.show(operands.Index(2))
	default:
		return false
	}
	return true
}

func (in *interpreter) startLine(m matrix) {
	in.text = m
	in.line = m
}

func (in *interpreter) moveLine(x, y float64) { in.startLine(translation(x, y).then(in.line)) }

// show paints a string, or an array of strings and the adjustments between them (§9.4.4).
func (in *interpreter) show(text pdf.Value) {
	if in.font == nil {
		return
	}
	for item := range text.Items() {
		if adjustment, ok := item.Number(); ok {
			in.advance(-adjustment / 1000 * in.size)
		}
		for codes := item.Bytes(); len(codes) > 0 && len(in.page.Glyphs) <= maxMarks; {
			c := in.font.next(codes)
			codes = codes[c.length:]
			in.paintGlyph(c)
		}
	}
}

func (in *interpreter) paintGlyph(c character) {
	const narrowest = 0.01 // in ems; an accent has no width, and still has a place
	box := pdf.Rect{Y0: in.font.descent, X1: max(c.width, narrowest), Y1: in.font.ascent}
	distance := c.width * in.size
	if in.font.vertical {
		box = pdf.Rect{X0: -c.width / 2, Y0: -1, X1: c.width / 2}
		distance = -in.size
	}
	toText := matrix{in.size * in.scale, 0, 0, in.size, 0, in.rise}
	box = toText.then(in.text).then(in.ctm).rect(box)
	if box.Overlaps(in.clip) {
		in.page.Glyphs = append(in.page.Glyphs, Glyph{c.text, box})
	}
	distance += in.charSpacing
	if c.length == 1 && c.code == ' ' {
		distance += in.wordSpacing
	}
	in.advance(distance)
}

func (in *interpreter) advance(distance float64) {
	if in.font.vertical {
		in.text = translation(0, distance).then(in.text)
	} else {
		in.text = translation(distance*in.scale, 0).then(in.text)
	}
}
