package content

import (
	"math"

	"github.com/signmill/signmill/formats/internal/pdf"
)

// path is the path under construction, in the page's coordinates (ISO 32000-2 §8.5.2).
type path struct {
	segments []pdf.Rect // the box around each line and curve
	subpaths []pdf.Rect // the box around each run of them
	start    pdf.Rect   // the point at which the subpath began
	current  pdf.Rect   // the point that it has reached
}

func (in *interpreter) pathOperator(operator string, operands pdf.Value) {
	number := func(i int) float64 { return operands.Index(i).Float() }
	point := func(x, y float64) pdf.Rect { return in.ctm.rect(pdf.Between(x, y, x, y)) }
	switch operator {
	case "w":
		in.lineWidth = number(0)
	case "g", "rg":
		in.whiteFill = allAre(operands, 1)
	case "k":
		in.whiteFill = allAre(operands, 0)
	case "sc", "scn": // with one operand, 1 may as well be the full tint of a spot colour
		in.whiteFill = operands.Len() == 3 && allAre(operands, 1)
	case "cs":
		in.whiteFill = false
	case "m":
		in.moveTo(point(number(0), number(1)))
	case "l", "c", "v", "y":
		// A curve stays within the box around its control points.
		var points []pdf.Rect
		for i := 0; i+1 < operands.Len(); i += 2 {
			points = append(points, point(number(i), number(i+1)))
		}
		in.drawThrough(points...)
	case "h":
		in.drawThrough(in.start)
	case "re":
		x, y, width, height := number(0), number(1), number(2), number(3)
		in.moveTo(point(x, y))
		in.drawThrough(point(x+width, y))
		in.drawThrough(point(x+width, y+height))
		in.drawThrough(point(x, y+height))
		in.drawThrough(in.start)
	case "S":
		in.paintPath(false, true)
	case "s":
		in.drawThrough(in.start)
		in.paintPath(false, true)
	case "f", "F", "f*":
		in.paintPath(true, false)
	case "B", "B*", "b", "b*":
		in.drawThrough(in.start)
		in.paintPath(true, true)
	case "n":
		in.paintPath(false, false)
	}
}

func allAre(operands pdf.Value, want float64) bool {
	for operand := range operands.Items() {
		if n, ok := operand.Number(); !ok || n != want {
			return false
		}
	}
	return operands.Len() > 0
}

func (p *path) moveTo(point pdf.Rect) {
	p.start = point
	p.current = point
	if last := len(p.subpaths) - 1; last >= 0 && p.subpaths[last].Empty() {
		p.subpaths = p.subpaths[:last]
	}
	p.subpaths = append(p.subpaths, point)
}

func (p *path) drawThrough(points ...pdf.Rect) {
	last := len(p.subpaths) - 1
	if last < 0 {
		return
	}
	segment := p.current
	for _, point := range points {
		segment = segment.Union(point)
		p.current = point
	}
	p.segments = append(p.segments, segment)
	p.subpaths[last] = p.subpaths[last].Union(segment)
}

// paintPath notes a stroke by its segments, so that a frame does not count for what it encloses.
func (in *interpreter) paintPath(fill, stroke bool) {
	if fill && !in.whiteFill {
		for _, subpath := range in.subpaths {
			in.addGraphic(subpath)
		}
	}
	if stroke {
		const hairline = 0.25
		width := max(hairline, in.lineWidth*math.Hypot(in.ctm[0], in.ctm[1]))
		for _, segment := range in.segments {
			in.addGraphic(segment.Grow(width / 2))
		}
	}
	in.segments = in.segments[:0]
	in.subpaths = in.subpaths[:0]
}
